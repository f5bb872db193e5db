"""Telling the same campaign, an edited one and a different one apart."""

import warnings

import pandas as pd
import pytest
from ax.api.configs import ChoiceParameterConfig, RangeParameterConfig
from ax.core.parameter import ParameterType, RangeParameter

from ax_integration import (
    add_source,
    attach_results,
    cost_trace,
    hooks,
    load_campaign,
    record_results,
    run_campaign,
)
from ax_integration.storage.access import open_store
from tests.ax_integration.loop import METAL, METHOD, SINGLE, X, make_client, measure
from tests.ax_integration.storage.stores import loaded_by_ax, named

Z = RangeParameterConfig("z", (0, 1), "float")
FIRST = {"parameters": [X, Z, METAL, METHOD], "limits": ["a + b <= 1", "c<=5"]}
FIRST |= {"rules": ["x + z <= 1.5"], "initial": 9}
STIR = RangeParameter("stir", ParameterType.FLOAT, 100, 500, backfill_value=200.0)


def evaluate(point):
    return {"y": point["x"], "mass": 2.0, "a": 0.1, "b": 0.2, "c": 0.3}


def script(store, name, trials, edit=None, function=evaluate, **changes):
    client = named(make_client(**FIRST | changes), name)
    if edit is not None:
        edit(hooks.experiment_of(client))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        run_campaign(client, function, max_trials=trials, save_to=store, progress=False)
    return client, " ".join(str(w.message) for w in caught if "edits" in str(w.message))


def replaced(config):
    return {"parameters": [config if p.name == config.name else p for p in FIRST["parameters"]]}


def labels(name, *values):
    return replaced(ChoiceParameterConfig(name, list(values), "str", is_ordered=False))


def add_stir(experiment):
    experiment.add_parameters_to_search_space([STIR.clone()])


@pytest.fixture(params=["state.json", pytest.param("state.db", marks=pytest.mark.slow)])
def file(request, tmp_path):
    return tmp_path / request.param


def test_spelling_is_no_difference(store, name):
    script(store, name, 1)
    client, notice = script(
        store,
        name,
        2,
        objective="-3*y",
        limits=["5.0 >= c", "-2*b - 2*a >= -2"],
        rules=["3 >= 2*z + 2*x"],
        parameters=[METHOD, labels("metal", "Ni", "Fe", "Cu")["parameters"][2], Z, X],
    )
    assert not notice and len(cost_trace(client)) == 2


@pytest.mark.parametrize(
    "changes, named_as",
    [
        (replaced(RangeParameterConfig("x", (0, 0.01), "float")), "range [0.0, 0.01]"),
        (replaced(RangeParameterConfig("x", (-1, 1), "float")), "range [-1.0, 1.0]"),
        (labels("metal", "Fe", "Zn"), "choice ['Fe', 'Zn']"),
        ({"edit": add_stir}, "'stir': float range [100.0, 500.0], backfill 200.0 is added"),
        ({"edit": lambda e: e.disable_parameters_in_search_space({"z": 0.5})}, "disabled at 0.5"),
        ({"objective": "y"}, "objective: -y becomes y"),
        ({"objective": "-y, -mass"}, "objective: -mass is added"),
        ({"limits": ["a + 2*b <= 1", "c <= 5"]}, "a + b <= 1 becomes a + 2*b <= 1"),
        ({"rules": []}, "x + z <= 1.5 is dropped"),
    ],
)
def test_an_edit_is_named_and_then_saved(file, changes, named_as):
    before = cost_trace(script(file, "test", 2)[0])
    client, notice = script(file, "test", 3, **changes)
    assert named_as in notice
    assert list(cost_trace(client).cumulative_cost[:2]) == list(before.cumulative_cost)
    client, notice = script(file, "test", 3, **changes)
    assert not notice and len(cost_trace(client)) == 3


def test_a_retired_source_stays_in_the_cost_trace(store, name):
    first, _ = script(store, name, 4, initial={"lab": 2, "cheap": 2})
    changes = labels("method", "new", "lab") | {"costs": {"new": 2, "lab": 5}}
    client, notice = script(store, name, 5, **changes)
    assert "'method'" in notice and "cheap" in set(cost_trace(first).source)
    for campaign in (client, loaded_by_ax(store, name)):
        assert list(cost_trace(campaign).cumulative_cost)[3] == 12


@pytest.mark.parametrize(
    "changes, named_as",
    [
        ({"parameters": [X, Z, METHOD]}, "lacks its parameter 'metal'"),
        (replaced(RangeParameterConfig("z", (0, 1), "int")), "'z' is float, not int"),
        (replaced(RangeParameterConfig("z", (-2, -1), "float")), r"not range \[-2.0, -1.0\]"),
        (labels("metal", "oak", "ash"), "'metal' is choice"),
        (
            {"parameters": [*FIRST["parameters"], RangeParameterConfig("w", (0, 1), "float")]},
            "no parameter 'w'",
        ),
        ({"objective": "profit"}, "never measured 'profit'"),
        (
            {
                "edit": lambda e: e.attach_trial(
                    [{"x": 0.5, "z": 0.5, "metal": "Fe", "method": "lab"}]
                )
            },
            "its trial 0 is",
        ),
    ],
)
def test_a_different_campaign_is_refused(file, changes, named_as):
    script(file, "test", 1)
    content = file.read_bytes()
    with pytest.raises(ValueError, match=named_as):
        script(file, "test", 2, **changes)
    assert file.read_bytes() == content


def test_another_name_resumes_only_the_same_problem(tmp_path):
    script(tmp_path / "a.json", "monday", 1)
    with pytest.raises(ValueError, match="named 'monday', not 'friday', and objective"):
        script(tmp_path / "a.json", "friday", 2, objective="y")
    assert len(cost_trace(script(tmp_path / "a.json", "friday", 1, function=print)[0])) == 1


def test_a_script_that_edits_halfway_runs_again(file, name):
    calls = []

    def counted(point):
        calls.append(point)
        return evaluate(point)

    for total in (3, 4):
        client, _ = script(file, name, 2, function=counted)
        add_stir(hooks.experiment_of(client))
        add_source(client, "new", 2)
        run_campaign(client, counted, max_trials=total, save_to=file, progress=False)
    assert len(calls) == 4 and "stir" in calls[3]
    assert cost_trace(loaded_by_ax(file, name)).cumulative_cost.equals(
        cost_trace(client).cumulative_cost
    )


def test_a_baseline_and_a_corrected_result(file):
    design = {"x": 0.5, "z": 0.5, "metal": "Fe", "method": "lab"}

    def start(value, trials):
        client = make_client(**FIRST)
        client.complete_trial(client.attach_baseline(design), evaluate(design) | {"y": value})
        run_campaign(client, evaluate, max_trials=trials, save_to=file, progress=False)

    start(12.0, 2)
    with pytest.warns(UserWarning, match="'y' of trial 0: 12 becomes 1.2"):
        start(1.2, 3)
    experiment = hooks.experiment_of(script(file, "test", 3, edit=add_stir)[0])
    assert experiment.status_quo.name == "baseline"
    saved = hooks.experiment_of(loaded_by_ax(file, "test"))
    assert saved.lookup_data().df.query("metric_name == 'y'")["mean"].iloc[0] == 1.2


def test_an_interrupted_trial_meets_todays_space(file):
    client = make_client(**FIRST)
    (first, second), calls = client.get_next_trials(2).values(), []
    open_store(file).save(client)
    low, high = sorted([first["x"], second["x"]])
    narrowed = replaced(RangeParameterConfig("x", (0, (low + high) / 2), "float"))
    function = lambda point: calls.append(point) or evaluate(point)  # noqa: E731
    client, _ = script(file, "test", 2, add_stir, function, **narrowed)
    assert [(point["x"], point["stir"]) for point in calls] == [(low, 200)]
    trials = hooks.experiment_of(client).trials.values()
    assert {trial.status.name for trial in trials} == {"ABANDONED", "COMPLETED"}


def test_a_path_is_not_read_as_a_url(tmp_path):
    (folder := tmp_path / "why?").mkdir()
    script(folder / "50%25 #2?mode=ro.db", "odd", 1)
    client, _ = script(folder / "50%25 #2?mode=ro.db", "odd", 1, function=pytest.fail)
    assert len(hooks.experiment_of(client).trials) == 1
    assert [p.name for p in tmp_path.rglob("[!.]*") if p.is_file()] == ["50%25 #2?mode=ro.db"]


@pytest.mark.filterwarnings("ignore:Corrected trial")
def test_a_script_undoes_no_correction(tmp_path):
    def script(y):
        client = make_client([X], **SINGLE)
        attach_results(client, pd.DataFrame({"x": [0.2], "y": [y]}))
        run_campaign(client, measure, max_trials=2, save_to=location, progress=False)

    location = tmp_path / "c.json"
    script(680)
    record_results(location, pd.DataFrame({"trial_index": [0], "y": [68]}))
    with pytest.raises(ValueError, match="still has the old value 680"):
        script(680)
    script(68)
    assert load_campaign(location).summarize().y[0] == 68
