"""A batch goes out as a sheet, and comes back filled in."""

import csv
import subprocess
import sys
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from ax.api.client import Client
from ax.api.configs import (
    ChoiceParameterConfig,
    DerivedParameterConfig,
    RangeParameterConfig,
    StorageConfig,
)
from ax.exceptions.core import AxOptimizationWarning, OptimizationComplete
from ax.service.ax_client import AxClient, ObjectiveProperties
from ax.storage.sqa_store import db

from ax_integration import (
    attach_results,
    best_trial,
    cost_trace,
    gpplus_strategy,
    hooks,
    record_results,
    suggest_batch,
)
from ax_integration.strategy import trial_data_of
from tests.ax_integration.loop import METHOD, SINGLE, X, make_client, measure

pytestmark = pytest.mark.usefixtures("quick_fits")
OVEN = RangeParameterConfig("oven", (100, 200), "int", step_size=25)


def filled(client, count=4, **options):
    sheet = suggest_batch(client, count, **options)
    return sheet.assign(y=[round(measure(row)["y"], 3) for row in sheet.to_dict("records")])


def state(client):
    records = trial_data_of(client).records
    return [(r.state.name, r.parameters, r.measurements.get("y", [None])[0]) for r in records]


def extra(**cells):
    return pd.DataFrame([{"x": 0.5, "metal": "Ni", "method": "lab", "y": 7.0} | cells])


def test_a_first_batch_is_filled_cheaply_and_a_second_may_follow_at_once():
    client = make_client(initial=2)
    sheet = pd.concat([suggest_batch(client, 7), suggest_batch(client, 2)])
    assert list(sheet.trial_index) == list(range(9)) and sheet.y.isna().all()
    assert list(sheet.columns[:5]) == ["trial_index", "x", "metal", "method", "y"]
    assert list(sheet.cost) == [5, 5, *[1] * 7] and not sheet.duplicated(["x", "method"]).any()
    assert len(suggest_batch(make_client([X], **SINGLE), 7)) == 7


def test_a_short_batch_says_why():
    client = make_client([X], **SINGLE, budget=3)
    with pytest.warns(AxOptimizationWarning, match="3 of 5 trials.*budget of 3"):
        assert len(suggest_batch(client, 5)) == 3
    with pytest.raises(OptimizationComplete):
        suggest_batch(client, 1)
    client = make_client([X], **SINGLE, candidates=pd.DataFrame({"x": [0.1, 0.8]}))
    with pytest.warns(AxOptimizationWarning, match="2 of 3 trials.*candidate"):
        suggest_batch(client, 3)


def test_a_shared_setting_is_chosen_for_the_batch_and_rows_are_predicted():
    def bake(table):
        return (table.x - 0.3) ** 2 + ((table.oven - 175) / 50) ** 2

    client = make_client([X, OVEN], **SINGLE)
    past = pd.DataFrame(
        {"x": np.resize([0, 0.55, 1, 0.8], 15), "oven": np.arange(15) % 5 * 25 + 100}
    )
    attach_results(client, past.assign(y=bake(past)))
    sheet = suggest_batch(client, 2, shared=["oven"])
    assert list(sheet.oven) == [175, 175] and sheet.x.nunique() == 2
    assert bake(sheet).between(sheet.y_lower - 0.05, sheet.y_upper + 0.05).all()
    assert (sheet.y_upper - sheet.y_lower < 1).all() and sheet.reason.str.endswith(".").all()
    assert len(hooks.generator_runs(hooks.strategy_of(client))) == 2


def test_initial_batches_try_different_shared_values():
    client = make_client([X, OVEN, METHOD])
    ovens = [set(suggest_batch(client, 6, shared="oven").oven) for _ in range(2)]
    assert [len(values) for values in ovens] == [1, 1] and ovens[0] != ovens[1]


@pytest.mark.parametrize(
    "options, message",
    [
        ({"shared": ["metl"]}, "Did you mean 'metal'"),
        ({"shared": ["x"], "fixed": {"x": 0.5}}, "both shared and fixed"),
        ({"fixed": {"metal": "Zn"}}, "'Zn'"),
        ({"path": "week1.pdf"}, ".csv or .xlsx"),
        ({"path": "no/such/week1.csv"}, "folder"),
    ],
)
def test_a_bad_request_starts_nothing(options, message):
    client = make_client()
    with pytest.raises((ValueError, OSError), match=message):
        suggest_batch(client, 2, **options)
    assert state(client) == []


@pytest.mark.parametrize("suffix", [".csv", ".xlsx"])
def test_labels_and_steps_survive_the_file(tmp_path, suffix):
    labels = ["=2*3", "+ve", "'@x", "010", "10", "None", "é, 1"]
    dose = RangeParameterConfig("dose", (-0.3, 0.3), "float", step_size=0.1)
    client = make_client([dose, ChoiceParameterConfig("kit", labels, "str", False)], **SINGLE)
    steps = [-0.3, -0.2, -0.1, 0.0, 0.1, 0.2, 0.3]
    for label, step in zip(labels, steps, strict=True):
        suggest_batch(client, 1, fixed={"kit": label, "dose": step})
    path, before = tmp_path / f"lost{suffix}", [point for _, point, _ in state(client)]
    assert list(suggest_batch(client, 0, path=path).dose) == steps
    if suffix == ".xlsx":
        book = openpyxl.load_workbook(path)
        _, _, kits, blanks, *_ = book.active.columns
        assert [(c.value, c.data_type) for c in kits] == [(t, "s") for t in ["kit", *labels]]
        for cell in blanks[1:]:
            assert cell.fill.fgColor != kits[1].fill.fgColor
            cell.value = cell.row**2
        book.save(path)
    else:
        header, *rows = csv.reader(path.read_text("utf-8-sig").splitlines())
        assert not any(row[2].startswith(("=", "+", "@")) for row in rows)
        rows = [[*row[:3], i**2, *row[4:]] for i, row in enumerate(rows)]
        pd.DataFrame(rows, columns=header).to_csv(path, index=False)
    with pytest.raises(FileExistsError, match="record_results"):
        suggest_batch(client, 1, path=path)
    account = record_results(client, path)
    assert (account.completed, account.adjusted) == (list(range(7)), [])
    assert [point for _, point, _ in state(client)] == before
    assert suggest_batch(client, 0).empty


def test_a_sheet_is_recorded_once_and_can_be_corrected():
    client = make_client()
    sheet = filled(client).astype({"y": object})
    sheet.loc[0, "x"], sheet.loc[1, "y"], sheet.loc[2, "y"] = 0.25, " FAILED", None
    sheet = pd.concat([extra(), sheet[::-1], extra(y=7.5)], ignore_index=True).assign(note="?")
    assert repr(record_results(client, sheet)).splitlines() == [
        "Completed: trials 0, 3.",
        "Failed: trial 1.",
        "Added as extra runs: trials 4-5.",
        "Run with other settings than suggested: trial 0.",
        "Still running: trial 2.",
    ]
    first = state(client)
    assert [s for s, *_ in first] == ["DONE", "FAILED", "PENDING", "DONE", "DONE", "DONE"]
    assert first[0][1]["x"] == 0.25
    retyped = sheet[::-1].rename(columns={"trial_index": "Trial Index"})
    assert sorted(record_results(client, retyped).unchanged) == [0, 1, 3, 4, 5]
    assert record_results(client, sheet.assign(y=None)).completed == [] and state(client) == first
    sheet["y"], sheet.loc[4, "x"] = [7.0, "failed", None, 0.5, sheet.y[4], 0.75], 0.35
    with pytest.warns(AxOptimizationWarning, match="trial 5: y from 7.5 to 0.75"):
        account = record_results(client, sheet)
    assert sorted(account.corrected) == [0, 1, 3, 5] and "x from 0.25 to 0.35" in repr(account)
    assert [y for *_, y in state(client)] == [first[0][2], 0.5, None, None, 7.0, 0.75]
    assert list(cost_trace(client).status) == ["completed"] * 2 + ["failed"] + ["completed"] * 2


def test_the_same_extra_run_in_another_week_is_a_replicate():
    client = make_client()
    for y in (7.0, 7.5):
        sheet = pd.concat([filled(client, 1), extra(y=y)], ignore_index=True)
        assert len(record_results(client, sheet).added) == 1


def test_a_derived_setting_follows_the_others():
    client = make_client([X, DerivedParameterConfig("rest", "1 - x", "float")], **SINGLE)
    with pytest.raises(ValueError, match="'rest', which can't be set"):
        suggest_batch(client, 1, fixed={"x": 0.3, "rest": 0.5})
    record_results(client, filled(client, 1, fixed={"x": 0.3, "rest": 0.7}).assign(x=0.25))
    assert best_trial(client).parameters == {"x": 0.25, "rest": 0.75}


def test_a_later_metric_and_a_reported_cost():
    client = make_client(limits=["creep <= 1"], cost_metric="cost")
    sheet = filled(client, 2)
    assert sheet.cost.isna().all() and list(sheet.sheet_cost) == [5, 5]
    with pytest.raises(ValueError, match="Row 0 has no 'cost'"):
        record_results(client, sheet)
    record_results(client, sheet.assign(cost=[4, 7], sd=0.1), sem={"y": "sd"})
    account = record_results(client, sheet.assign(creep=[0.5, 2]))
    assert (account.completed, account.corrected) == ([0, 1], [])
    assert list(cost_trace(client).cumulative_cost) == [4, 11]
    assert trial_data_of(client).records[0].measurements["y"][1] == 0.1


def test_a_bad_sheet_records_nothing():
    client, namesake = make_client(), make_client()
    hooks.experiment_of(namesake).name = "another product"
    sheet, foreign = filled(client), filled(make_client(seed=5))
    before = state(client)
    for table, message in [
        (sheet.assign(y=[1, 2, "4O", 3]), r"'y' .*rows 2 \('4O'\)"),
        (sheet.assign(x=[0.1, None, 0.3, 0.9]), "'x' has missing values, in rows 1"),
        (sheet.assign(metal="Feb"), "Did you mean 'Fe'"),
        (sheet.assign(trial_index=[0, 1, 2, 9]), r"names no trial .*rows 3 \(9\)"),
        (sheet.assign(trial_index=[0, 1, 2, 2]), "names a trial twice"),
        (sheet.assign(trial_index=[1, 0, 2, 3]), "not sorted together"),
        (sheet.rename(columns={"metal": "metall"}), "Did you mean 'metall'"),
        (sheet.drop(columns="trial_index"), "attach_results"),
        (sheet.drop(columns="y"), "no column 'y'"),
        (filled(namesake), "another campaign's sheet"),
        (foreign, "another campaign's sheet"),
        (sheet.drop(columns="check").assign(x=(sheet.x + 0.5) % 1), "another campaign's sheet"),
    ]:
        with pytest.raises(ValueError, match=message):
            record_results(client, table)
    assert state(client) == before
    assert record_results(client, sheet.set_index("trial_index")[["y"]]).completed == [0, 1, 2, 3]


def test_attach_results_warns_only_of_rows_that_match_running_trials(recwarn):
    client = make_client()
    sheet = filled(client, 2).drop(columns=["trial_index", "check"])
    attach_results(client, sheet.assign(method="cheap"))
    assert not [warning for warning in recwarn if "record_results" in str(warning.message)]
    with pytest.warns(AxOptimizationWarning, match=r"running trials \[1\].*record_results"):
        assert attach_results(client, sheet[1:].round({"x": 2})) == [4]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", ["json", "sql"])
def test_each_step_may_follow_a_reload(tmp_path, monkeypatch, kind):
    monkeypatch.setattr(db, "SESSION_FACTORY", None)  # Ax's one engine stays with its first URL
    client, config = make_client(seed=None), StorageConfig(url=f"sqlite:///{tmp_path}/lab.db")
    if kind == "sql":
        db.init_engine_and_session_factory(config.url)
        db.create_all_tables(db.get_engine())
        client, plain = Client(config), client
        client.set_experiment(hooks.experiment_of(plain))
        client.set_generation_strategy(hooks.strategy_of(plain))

    def reloaded(client):
        if kind == "sql":
            return Client.load_from_database("test", config)
        client.save_to_json_file(tmp_path / "lab.json")
        return Client.load_from_json_file(tmp_path / "lab.json")

    sheet = pd.concat([filled(client, 2).assign(x=[0.25, 0.5], y=[1 / 3e3, 2]), extra()])
    client = reloaded(client)
    record_results(client, sheet)
    suggest_batch(client, 1)  # this saves the strategy, which has its own copy of each suggestion
    client = reloaded(client)
    assert record_results(client, sheet).unchanged == [0, 1, 2]
    record_results(client, sheet.assign(x=[0.3, 0.5, 0.5], y=[-1, "failed", 7]))
    client = reloaded(client)
    assert [(s, p["x"], y) for s, p, y in state(client)[:3]] == [
        ("DONE", 0.3, -1),
        ("FAILED", 0.5, None),
        ("DONE", 0.5, 7),
    ]
    assert client.summarize().x[0] == 0.3 and list(suggest_batch(client, 0).trial_index) == [3]


@pytest.mark.slow
def test_a_new_process_records_the_sheet(tmp_path):
    client = make_client()
    filled(client).to_excel(tmp_path / "week1.xlsx", index=False)
    client.save_to_json_file(tmp_path / "lab.json")
    script = (
        "import sys; from ax.api.client import Client; from ax_integration import record_results;"
        "print(record_results(Client.load_from_json_file(sys.argv[1]), sys.argv[2]))"
    )
    command = [sys.executable, "-c", script, tmp_path / "lab.json", tmp_path / "week1.xlsx"]
    result = subprocess.run(command, cwd=Path(__file__).parents[3], capture_output=True, text=True)
    assert result.stdout == "Completed: trials 0-3.\n", result.stderr


def test_a_repeated_design_keeps_its_settings_when_its_twin_is_changed():
    client, point = make_client(), {"x": 0.5, "metal": "Fe", "method": "lab"}
    indices = [client.attach_trial(point) for _ in range(2)]
    record_results(client, pd.DataFrame({"trial_index": indices, "x": [0.4, 0.5], "y": [1, 2]}))
    assert list(client.summarize().x) == [0.4, 0.5] and client.summarize().arm_name.is_unique


@pytest.mark.filterwarnings("ignore")
def test_the_older_client():
    client = AxClient(generation_strategy=gpplus_strategy(seed=0), verbose_logging=False)
    client.create_experiment(
        [{"name": "x", "type": "range", "bounds": [0.0, 1.0]}],
        objectives={"y": ObjectiveProperties(minimize=True)},
    )
    sheet = suggest_batch(client, 2).assign(x=[0.2, 0.6], y=[3, 1])
    record_results(client, sheet)
    record_results(client, sheet.assign(y=[0.3, 1]))
    assert (best_trial(client).parameters, best_trial(client).value) == ({"x": 0.2}, 0.3)
