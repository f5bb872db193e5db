"""Input past a limit is refused before any work is done on it."""

import numpy as np
import pandas as pd
import pytest
import torch

from botorch_gpplus import (
    CostAwareExpectedImprovement,
    Emulator,
    limits,
    optimize_acqf_multi_source,
    tables,
)
from botorch_gpplus.tables import grids
from tests.ax_integration.loop import make_client

pytestmark = pytest.mark.usefixtures("quick_fits")


def unreadable(rows):
    """Any reading of its cells would raise another error."""
    return pd.DataFrame({"x": np.full(rows, np.inf), "y": np.inf})


@pytest.mark.parametrize(
    "enter, rows",
    [
        (Emulator.fit, limits.MAX_ROWS),
        (lambda table: Emulator.fit(table[:3], descriptors={"x": table}), limits.MAX_ROWS),
        (lambda table: make_client(history={"old": table}), limits.MAX_ROWS),
        (lambda table: make_client(candidates=table), limits.MAX_CANDIDATES),
    ],
)
def test_too_many_rows(enter, rows):
    with pytest.raises(ValueError, match=f"has {rows + 1:,} .* the limit is {rows:,}"):
        enter(unreadable(rows + 1))


def test_the_tables_of_a_history_count_together():
    half = unreadable(limits.MAX_ROWS // 2 + 1)
    with pytest.raises(ValueError, match="history has 100,002 rows"):
        make_client(history={"a": half, "b": half}).get_next_trials(1)


def test_a_long_file_is_not_read_to_its_end(tmp_path, monkeypatch):
    monkeypatch.setitem(limits._REASONS, "rows", (50, ""))
    path = tmp_path / "runs.csv"
    path.write_text("Title\nx,y\n" + "1,2\n" * 50)
    assert len(tables.read_table(path, names="xy")) == 50
    path.write_text("x,y\n" + "1,2\n" * 51)
    with pytest.raises(ValueError, match="has 51 rows"):
        tables.read_table(path)
    path.write_text("x,y\n" + "1,2\n" * 500 + '"never closed')
    with pytest.raises(ValueError, match="has at least 51 rows"):
        tables.read_table(path)


@pytest.mark.parametrize(
    "text, message",
    [
        ("a," * 20_000, "20,001 columns"),
        ("\n" * 2000, "1,000 empty rows"),
        ("a," * 999 + "\n" + "1\n" * 50, "30,000 cells"),
    ],
    ids=["wide", "empty", "ragged"],
)
def test_the_shape_of_a_file(tmp_path, monkeypatch, text, message):
    monkeypatch.setattr(grids, "MAX_EMPTY_ROWS", 1000)
    monkeypatch.setattr(grids, "MAX_CELLS", 30_000)
    (tmp_path / "runs.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        tables.read_table(tmp_path / "runs.csv")


def test_counts():
    emulator = Emulator.fit(pd.DataFrame({"x": [0.1, 0.5, 0.7], "y": [1, 3, 2]}), seed=0)
    acquisition = CostAwareExpectedImprovement(emulator.model, costs=[1.0])
    bounds = torch.tensor([[0.0], [1.0]], dtype=torch.double)
    for call in (
        lambda: emulator.sobol(num_samples=2**40),
        lambda: optimize_acqf_multi_source(acquisition, bounds, raw_samples=2**40),
        lambda: optimize_acqf_multi_source(acquisition, bounds, q=2001),
        lambda: make_client().get_next_trials(2001),
    ):
        with pytest.raises(ValueError, match="and the limit is"):
            call()
