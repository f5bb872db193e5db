"""Checkpoints of each format version. Later releases must resume them; never regenerate them.

Each checkpoint was interrupted in its fifth trial, after a failure in its second.
"""

import contextlib
import shutil
import sqlite3
import warnings
from pathlib import Path

import pytest

from ax_integration import cost_trace, edit_parameter, hooks, load_campaign, run_campaign
from ax_integration.storage import database, json_file
from ax_integration.storage.access import open_store
from ax_integration.storage.snapshot import Snapshot
from tests.ax_integration.loop import make_client, measure
from tests.ax_integration.storage.stores import loaded_by_ax, readings

FIXTURES = Path(__file__).parents[2] / "fixtures"


def unpacked(fixture, path):
    if path.suffix == ".json":
        return shutil.copy(FIXTURES / f"{fixture}.json", path)
    with contextlib.closing(sqlite3.connect(path)) as connection:
        connection.executescript((FIXTURES / f"{fixture}.sql").read_text())
    return path


@pytest.mark.parametrize("version", [1, 2, 3])
@pytest.mark.parametrize("file", ["a.json", "a.db"])
def test_it_resumes(tmp_path, version, file):
    path = unpacked(f"checkpoint-{version}", tmp_path / file)
    client = make_client(objective="-2*y", limits=["shell + liner <= 1"], initial=4)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = {"y": 9.0, "shell": 0.1, "liner": 0.1}
        run_campaign(client, lambda _: result, max_trials=6, save_to=path, progress=False)
    # Version 1 kept one metric of the sum, and the script's own limit replaces that.
    assert any("becomes liner + shell <= 1" in str(w.message) for w in caught) == (version == 1)
    saved = loaded_by_ax(path, "test")
    experiment = hooks.experiment_of(saved)
    assert list(experiment.lookup_data().df.query("metric_name == 'y'")["mean"]) == [
        *(1 / 8, 3 / 8, 4 / 8, 9, 9)
    ]
    assert experiment.trials[1].status_reason == "OSError: no licence"
    assert cost_trace(saved).equals(cost_trace(client))
    config = experiment.optimization_config
    assert config.objective.metric_weights == [("y", -2)]
    assert dict(config.outcome_constraints[0].metric_weights) == {"shell": 1, "liner": 1}
    if version >= 2:
        stir = experiment.search_space["stir"]
        assert (stir.backfill_value, stir.default_value) == (200, 300)


@pytest.mark.parametrize("file", ["a.json", "a.db"])
@pytest.mark.parametrize("version", [1, 2, 3])
def test_it_opens_whole_and_takes_a_change(tmp_path, version, file):
    path = unpacked(f"checkpoint-{version}", tmp_path / file)
    before = Snapshot.of(load_campaign(path))
    assert readings(load_campaign(path)) == {0: 1 / 8, 2: 3 / 8, 3: 4 / 8}
    edit_parameter(path, "x", bounds=(0, 2))
    after = Snapshot.of(load_campaign(path))
    assert not after.trials_changed_since(before) and after.settings == before.settings


@pytest.mark.parametrize(
    "fixture, file",
    [("objectives-2", "a.db"), ("own-database-4", "a.db"), ("experiment-4", "a.json")],
)
def test_what_ax_drops_is_there(tmp_path, fixture, file):
    client = load_campaign(unpacked(fixture, tmp_path / file))
    experiment = hooks.experiment_of(client)
    config = experiment.optimization_config
    assert config.objective.expression == "-abs(y - 62), 2*z"
    assert dict(config.outcome_constraints[0].metric_weights) == {"shell": 1, "liner": 1}
    assert experiment.search_space["stir"].backfill_value == 200
    assert readings(client, "z") == {0: 1.2345678901234567e-4}


def test_a_clients_own_database_of_version_3_keeps_its_set_point(tmp_path, no_ax_engine):
    path = unpacked("own-database-3", tmp_path / "a.db")
    for client in (load_campaign(path), loaded_by_ax(path, "test"), load_campaign(path)):
        objective = hooks.experiment_of(client).optimization_config.objective
        assert objective.expression == "-(y - 62)**2" and readings(client) == {0: 61.5, 1: 61.5}


@pytest.mark.parametrize("file", ["a.json", "a.db"])
def test_a_later_format_is_refused(tmp_path, monkeypatch, file):
    with monkeypatch.context() as patch:
        patch.setattr(json_file, "VERSION", 99)
        patch.setattr(database, "VERSION", 99)
        open_store(tmp_path / file).save(make_client())
    with pytest.raises(ValueError, match=r"format 99.*Upgrade"):
        run_campaign(make_client(), measure, max_trials=1, save_to=tmp_path / file)
