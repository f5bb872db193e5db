"""Every entry point reads its table through the same checks."""

import io

import numpy as np
import pandas as pd
import pytest

from ax_integration import attach_results
from ax_integration.strategy import trial_data_of
from botorch_gpplus import Emulator
from botorch_gpplus.tables import TableWarning
from tests.ax_integration.loop import make_client

pytestmark = pytest.mark.usefixtures("quick_fits")
TABLE = pd.DataFrame(
    {
        "x": np.random.default_rng(0).random(12).round(3),
        "metal": np.resize(["Fe", "Cu", "Ni"], 12),
        "method": np.resize(["cheap", "lab"], 12),
    }
).assign(y=lambda table: table.x**2)
TEXT = TABLE.to_csv(index=False)
ENTRY_POINTS = {
    "Emulator": lambda table: Emulator.fit(table, "y", "method", "lab", seed=0),
    "attach_results": lambda table: attach_results(make_client(), table),
    "candidates": lambda table: make_client(candidates=table).get_next_trials(1),
    "history": lambda table: make_client(history={"old": table}).get_next_trials(1),
}
FILES = {
    "averages": (TEXT + "0.5,Fe,Average,0.3", "Row 12 .*totals or averages"),
    "totals": (TEXT + f"{TABLE.x.sum()},Total,,{TABLE.y.sum()}", "'Total' in column 'metal'"),
    "title": ("March,,,\n" + TEXT, "header seems to be in row 0"),
    "units": (TEXT.replace("\n", "\nmm,,,MPa\n", 1), "'x' has its unit below the header"),
    "separator": (TEXT.replace(",", ";"), "sep=';'"),
    "limit": (TEXT + "<0.1,Fe,lab,1", r"'x' .*rows 12 \('<0.1'\)\. Put a number"),
    "source": (TEXT + "0.1,Fe,lab.,1", r"'method' .*rows 12 \('lab.'\)"),
}


@pytest.mark.filterwarnings("error::botorch_gpplus.tables.TableWarning")
@pytest.mark.parametrize("enter", ENTRY_POINTS.values(), ids=ENTRY_POINTS)
@pytest.mark.parametrize("text, message", FILES.values(), ids=FILES)
def test_the_cause_is_named(enter, text, message):
    with pytest.raises((ValueError, UserWarning), match=message):
        enter(pd.read_csv(io.StringIO(text)))


def test_history_may_hold_other_labels_and_rows_that_are_not_run_yet():
    table = TABLE.assign(metal=["Ni.", *["Zn"] * 11], y=[*TABLE.y[:10], "tbd", None])
    with pytest.warns(TableWarning, match="Left out 2 of the 12 rows of history"):
        history = trial_data_of(make_client(history={"old": table})).history
    assert [row.parameters["metal"] for row in history] == ["Ni", *["Zn"] * 9]


def test_an_emulator_reads_only_its_inputs_and_says_how():
    noted = TABLE.assign(notes=["redo"] + [None] * 11, run=range(12))
    emulator = Emulator.fit(noted, "y", "method", "lab", inputs=["x", "metal"], seed=0)
    assert emulator.predict(noted).equals(ENTRY_POINTS["Emulator"](TABLE).predict(TABLE))
    assert "method  target source  'lab': 6 rows" in repr(emulator)
    assert "3 labels" in emulator._repr_html_()
