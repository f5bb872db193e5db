"""The default initial design, which screens the cheap sources."""

import math
import statistics

import pandas as pd
import pytest
from ax.api.configs import ChoiceParameterConfig, RangeParameterConfig
from botorch.exceptions import ModelFittingError

from ax_integration.strategy import trial_data_of
from botorch_gpplus.policy import models
from botorch_gpplus.policy.allowed import Allowed
from botorch_gpplus.policy.screening import next_steps
from botorch_gpplus.policy.turn import Turn
from tests.ax_integration.loop import METHOD, SINGLE, X, make_client, run, tell

Z = RangeParameterConfig("z", (0, 1), "float")
OPTIONS = {"costs": {"cheap": 1, "lab": 10}, "initial": None}


def bowl(point):
    return (point["x"] - 0.8) ** 2 + (point["z"] - 0.25) ** 2


def measure(point):
    return {"y": bowl(point) - 5 * (point["method"] != "lab"), "load": point["x"]}


def initial_steps_left(client):
    trial_data = trial_data_of(client)
    allowed = Allowed(trial_data.encoder.space())
    return next_steps(Turn(trial_data.campaign, allowed, models.Models()))


def design(client):
    trials = client._experiment.trials.values()
    initial = [t for t in trials if t.generator_runs[0].gen_metadata["phase"] == "initial"]
    return [trial.arm.parameters for trial in initial]


@pytest.mark.slow
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("listed", [False, True])
def test_the_cheap_source_is_searched_before_the_target_is_asked_again(sign, listed):
    steps = [i / 20 for i in range(21)]
    rows = pd.MultiIndex.from_product([steps, steps, METHOD.values], names=["x", "z", "method"])
    table = rows.to_frame(index=False) if listed else None
    objective, third_nearest = "-y" if sign > 0 else "y", []
    for seed in range(3):
        client = make_client((X, Z, METHOD), objective, candidates=table, seed=seed, **OPTIONS)
        run(client, 13, lambda point: {"y": sign * measure(point)["y"]})
        points = design(client)
        assert [point["method"] for point in points] == ["lab"] + ["cheap"] * 10
        third_nearest.append(sorted(map(bowl, points[1:]))[2])
    # At random, one design in eight has three points this near.
    assert statistics.median(third_nearest) < 0.2**2


def test_screening_keeps_to_outcome_constraints_and_fixed_parameters():
    client = make_client((X, Z, METHOD), limits=["load <= 0.5"], **OPTIONS)
    points = run(client, 12, measure, fixed_parameters={"z": 0.4})
    assert {point["z"] for point in points} == {0.4}
    assert min(abs(point["x"] - 0.5) for point in points[6:]) < 0.01


def test_the_whole_design_can_be_run_at_once():
    client = make_client((X, Z, METHOD), **OPTIONS)
    points = client.get_next_trials(11).values()
    assert len({tuple(point.values()) for point in points}) == 11


def test_every_source_has_its_spread_points_before_any_is_screened():
    method = ChoiceParameterConfig("method", ["a", "b", "lab"], "str", is_ordered=False)
    client = make_client((X, Z, method), costs={"a": 1, "b": 1, "lab": 8}, initial=None)
    order = [point["method"] for point in client.get_next_trials(13).values()]
    assert order == ["lab"] + [*"aaabbb"] * 2


@pytest.mark.parametrize(
    ("options", "size"),
    [({"initial": 5}, 5), ({"initial": {"cheap": 8}}, 3), ({"acquisition": "learn"}, 3)],
)
def test_a_given_design_or_another_rule_is_not_screened(options, size, monkeypatch):
    monkeypatch.setattr(models, "fit", lambda *_: pytest.fail("no model is needed"))
    points = run(make_client((X, Z, METHOD), **OPTIONS | options), size + 5, measure)
    assert [point["method"] for point in points] == ["lab"] * size + ["cheap"] * 5


@pytest.mark.filterwarnings("ignore:The model fit failed")
def test_the_design_goes_on_without_a_model(monkeypatch):
    def fail(*_):
        raise ModelFittingError("no fit")

    monkeypatch.setattr(models, "fit", fail)
    client = make_client((X, Z, METHOD), **OPTIONS)
    assert run(client, 11, measure) == design(client) and len(design(client)) == 11


@pytest.mark.usefixtures("quick_fits")
def test_a_cheap_source_that_never_works_is_given_up():
    client, methods = make_client((X, Z, METHOD), **OPTIONS | {"initial": {"cheap": 9}}), []
    for _ in range(9):
        ((index, point),) = client.get_next_trials(1).items()
        methods.append(point["method"])
        if point["method"] == "cheap":
            client.mark_trial_failed(index)
        else:
            client.complete_trial(index, measure(point))
    assert methods.count("cheap") == 3


@pytest.mark.parametrize("batch", [1, 4])
def test_with_a_budget_the_targets_first_trial_collects_what_screening_has_found(batch):
    client = make_client((X, Z, METHOD), **OPTIONS | {"budget": 80})
    run(client, math.ceil(17 / batch), measure, batch)
    points = design(client)
    assert [point["method"] for point in points] == ["cheap"] * 15 + ["lab"] * 2
    assert bowl(points[15]) < 0.05**2
    assert [points[16]["x"], points[16]["z"]] == pytest.approx([0.5, 0.5], abs=0.01)


def compared(best=(0.9, 0.05), **options):
    """The target's second trial, after cheap results that point to `best`."""
    options = {"parameters": (X, Z, METHOD), "costs": {"cheap": 1, "lab": 4}} | options
    client = make_client(**OPTIONS | options, budget=40)
    points = run(client, 8, lambda p: {"y": math.dist((p["x"], p["z"]), best) ** 2})
    assert [point["method"] for point in points[5:]] == ["cheap", "lab", "lab"]
    return points[-1]


@pytest.mark.usefixtures("quick_fits")
def test_the_target_compares_at_the_centre_of_what_is_allowed():
    point = compared(rules=["x + z <= 1"])
    assert [point["x"], point["z"]] == pytest.approx([1 / 3, 1 / 3], abs=0.04)
    point = compared(forbid=["x > 0.4 and x < 0.6"])
    assert 0.1 <= abs(point["x"] - 0.5) < 0.2 and abs(point["z"] - 0.5) < 0.15
    steps = [0.0, 0.1, 0.3, 0.4, 0.7]
    rows = pd.MultiIndex.from_product([steps, steps, METHOD.values], names=["x", "z", "method"])
    assert compared(candidates=rows.to_frame(index=False)) == {"x": 0.3, "z": 0.3, "method": "lab"}


def test_the_target_compares_elsewhere_if_it_has_collected_at_the_centre():
    point = compared(best=(0.5, 0.5))
    assert math.dist((point["x"], point["z"]), (0.5, 0.5)) > 0.1


@pytest.mark.parametrize(
    "options, expected",
    [
        ({"budget": 40}, ["cheap"] * 10 + ["lab"]),  # a quarter of the budget
        ({"budget": 900, "costs": {"cheap": 1, "lab": 100}}, ["cheap"] * 20 + ["lab"]),
        ({"budget": 80, "patience": 9}, ["lab"] + ["cheap"] * 10),
        ({"budget": 80, "initial": {"lab": 3}}, ["lab"] * 3 + ["cheap"] * 10),
    ],
)
def test_the_target_waits_only_if_the_campaign_is_sure_to_reach_it(options, expected):
    points = make_client((X, Z, METHOD), **OPTIONS | options).get_next_trials(40).values()
    assert [point["method"] for point in points] == expected


@pytest.mark.usefixtures("quick_fits")
@pytest.mark.parametrize("budget, batch", [(50, 1), (80, 16)])
def test_no_trial_compares_if_the_budget_is_small_or_the_first_was_spread(budget, batch):
    client = make_client((X, Z, METHOD), **OPTIONS | {"budget": budget})
    run(client, 16 // batch, measure, batch)
    assert [point["method"] for point in design(client)].count("lab") == 1
    assert not initial_steps_left(client)


def test_one_source_starts_with_five_trials_unless_more_are_asked_for_at_once(quick_fits):
    parameters = [RangeParameterConfig(name, (0, 1), "float") for name in "xabcdefg"]
    assert len(make_client(parameters, **SINGLE).get_next_trials(12)) == 9
    client = make_client(parameters, **SINGLE)
    run(client, 6, lambda point: {"y": point["x"]})
    assert len(design(client)) == 5


@pytest.mark.usefixtures("quick_fits")
def test_the_first_target_trial_is_one_of_the_targets_own_candidates():
    cheap = pd.DataFrame({"x": [i / 20 for i in range(21)], "method": "cheap"})
    table = pd.concat([cheap, pd.DataFrame({"x": [0.0, 0.25, 0.9, 0.33], "method": "lab"})])
    client = make_client((X, METHOD), candidates=table, **OPTIONS | {"budget": 60})
    points = run(client, 16, lambda point: {"y": (point["x"] - 0.3) ** 2})
    assert points[-1] == {"x": 0.33, "method": "lab"}  # which the cheap source lacks


def test_an_attached_target_trial_takes_the_place_of_the_spread_one():
    client = make_client((X, Z, METHOD), **OPTIONS | {"budget": 80})
    tell(client, {"x": 0.1, "z": 0.9, "method": "lab"}, y=1.0)
    assert {point["method"] for point in client.get_next_trials(10).values()} == {"cheap"}
    assert not initial_steps_left(client)


@pytest.mark.usefixtures("quick_fits")
def test_each_new_result_is_fitted_once(monkeypatch):
    fits, fit = [], models.fit
    monkeypatch.setattr(models, "fit", lambda *a: fits.append(1) or fit(*a))
    client = make_client((X,), **SINGLE)
    for i in range(20):
        tell(client, {"x": i / 20}, y=math.sin(i / 4))
    run(client, 3, lambda point: {"y": math.sin(5 * point["x"])}, batch=2)
    assert len(fits) == 3


def test_the_reason_says_when_a_source_has_lost_the_models_trust():
    client = make_client((X, METHOD), **OPTIONS)
    for x in (i / 15 for i in range(16)):
        tell(client, {"x": x, "method": "cheap"}, y=math.cos(9 * x))
        tell(client, {"x": x, "method": "lab"}, y=math.sin(13 * x))
    ((index, point),) = client.get_next_trials(1).items()
    reason = client._experiment.trials[index].generator_runs[0].gen_metadata["reason"]
    assert point["method"] == "lab" and "no cheap source seems to explain more than" in reason


@pytest.mark.usefixtures("quick_fits")
def test_each_suggestion_says_why_it_has_its_source():
    client = make_client((X, Z, METHOD), **OPTIONS | {"budget": 46})
    points = run(client, 40, measure)
    trials = client._experiment.trials.values()
    reasons = [trial.generator_runs[0].gen_metadata["reason"] for trial in trials]
    assert "initial design" in reasons[0] and "own best result" in reasons[10]
    assert "the target's first trial" in reasons[11]
    for point, reason in zip(points[12:], reasons[12:], strict=True):
        start = (
            "The target is expected" if point["method"] == "lab" else "A trial of method 'cheap'"
        )
        assert reason.startswith(start) and ("%" in reason or point["method"] == "lab")
    assert points[-1]["method"] == "lab" and len(points) > 12


STIRRED = ChoiceParameterConfig("method", ["cheap", "lab"], "str", None, {"lab": ["z"]})
OLD = pd.DataFrame({"x": [0.1, 0.4, 0.6, 0.9], "z": [0.9, 0.2, 0.5, 0.3], "y": [3.0, 1, 2, 0]})


@pytest.mark.usefixtures("quick_fits")
@pytest.mark.parametrize(
    "options",
    [
        {"objective": "-y, load"},
        {"forbid": ["x > 0.6 and z < 0.5"]},
        {"history": {"old": OLD}},
        {"cost_metric": "hours"},
        {"parameters": (X, Z, STIRRED)},
        {"budget": 100},
    ],
    ids=lambda options: next(iter(options)),
)
def test_screening_works_in_batches_with(options):
    def evaluate(point):
        hours = OPTIONS["costs"][point["method"]] * (1 + point["x"] / 10)
        return measure({"z": 0.5} | point) | {"hours": hours}

    client = make_client(**{"parameters": (X, Z, METHOD)} | OPTIONS | options)
    run(client, 9 if "budget" in options else 7, evaluate, batch=2)
    points = design(client)
    assert len({tuple(point.values()) for point in points}) == len(points) >= 10
    assert "forbid" not in options or not any(p["x"] > 0.6 and p["z"] < 0.5 for p in points)
    *_, last = client._experiment.trials.values()
    assert last.generator_runs[0].gen_metadata["phase"] == "model"


@pytest.mark.usefixtures("quick_fits")
@pytest.mark.parametrize(
    "options",
    [
        {"objective": "-y, load"},
        {"limits": ["load <= 0.5"]},
        {"forbid": ["method == 'lab' and x > 0.6"]},
        {"parameters": (X, Z, STIRRED)},
        {"fixed_parameters": {"z": 0.4}},
    ],
    ids=lambda options: next(iter(options)),
)
@pytest.mark.parametrize("asked", [{}, {"method": "lab"}], ids=["chosen", "asked for"])
def test_the_target_collects_with(options, asked):
    options = {"parameters": (X, Z, METHOD), "costs": {"cheap": 1, "lab": 4}} | options
    fixed = options.pop("fixed_parameters", {})
    client = make_client(**OPTIONS | options, budget=40)
    run(client, 6, lambda point: measure({"z": 0.5} | point), fixed_parameters=fixed)
    ((index, point),) = client.get_next_trials(1, fixed_parameters=fixed | asked).items()
    notes = client._experiment.trials[index].generator_runs[0].gen_metadata
    assert point["method"] == "lab" and "the target's first trial" in notes["reason"]
    assert point.items() >= fixed.items() and "z" in point
    assert point["x"] <= 0.6 or not options.keys() & {"forbid", "limits"}
