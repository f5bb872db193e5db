import contextlib
import subprocess
import sys
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from ax.adapter.cross_validation import cross_validate
from ax.api.client import Client
from ax.api.configs import ChoiceParameterConfig, DerivedParameterConfig, RangeParameterConfig
from ax.core.parameter_constraint import ParameterConstraint
from ax.exceptions.core import (
    AxOptimizationWarning,
    AxStorageWarning,
    DataRequiredError,
    OptimizationComplete,
    SearchSpaceExhausted,
    UnsupportedError,
)
from ax.service.ax_client import AxClient, ObjectiveProperties
from botorch.exceptions import ModelFittingError
from botorch.models.cost import AffineFidelityCostModel

from ax_integration import (
    CostTracePlot,
    SourceHistoryPlot,
    add_source,
    attach_results,
    best_trial,
    cost_trace,
    gpplus_strategy,
    hooks,
    load_campaign,
    pareto_front,
    save_campaign,
)
from ax_integration.strategy import trial_data_of
from botorch_gpplus.acquisition.cost_aware import ImprovementPerCost
from botorch_gpplus.fit import sampler
from botorch_gpplus.policy import models
from tests.ax_integration.loop import COSTS, METAL, METHOD, X, make_client, measure, run

pytestmark = pytest.mark.usefixtures("quick_fits")
ROOT = Path(__file__).parents[2]


def keys(points):
    return [tuple(point.values()) for point in points]


@pytest.mark.parametrize("objective, acquisition", [("-y", "ei"), ("y", "ei"), ("-y", "composite")])
def test_a_campaign_finds_the_optimum_on_the_target(objective, acquisition):
    sign = -1 if objective == "y" else 1
    client = make_client(
        objective=objective, acquisition=acquisition, budget=55, initial={"lab": 4, "cheap": 9}
    )
    points = run(client, 40, lambda p: {"y": sign * measure(p)["y"]})
    best, trace = best_trial(client), cost_trace(client)
    assert Counter(p["method"] for p in points[:13]) == {"lab": 4, "cheap": 9}
    assert best.parameters["method"] == "lab" and 0 <= sign * best.value < 0.01
    assert len(set(keys(points))) == len(points) == len(trace)
    assert trace.cumulative_cost.iloc[-1] == sum(COSTS[p["method"]] for p in points) <= 55
    assert trace.best_value.iloc[-1] == best.value
    assert client.get_best_parameterization()[2] == best.trial_index
    assert acquisition == "composite" or points[-1]["method"] == "lab"


def test_every_kind_of_parameter():
    parameters = [
        X,
        RangeParameterConfig("rate", (1e-4, 1), "float", scaling="log"),
        RangeParameterConfig("count", (1, 50), "int"),
        RangeParameterConfig("huge", (1, 10**9), "int", scaling="log"),
        RangeParameterConfig("step", (0.1, 0.5), "float", step_size=0.1),
        ChoiceParameterConfig("size", ["S", "M", "L"], "str", is_ordered=True),
        ChoiceParameterConfig("die", [7, 11, 20], "int", is_ordered=False),
        ChoiceParameterConfig("stir", [True, False], "bool"),
        ChoiceParameterConfig("lab", ["B2"], "str"),
        DerivedParameterConfig("twice", "2 * x", "float"),
        ChoiceParameterConfig("method", [30, 10, 20], "int", is_ordered=False),
    ]
    client = make_client(
        parameters, rules=["10 * x + count <= 12"], target_source=20, costs={10: 1, 20: 9, 30: 2}
    )
    points = run(client, 4, lambda p: {"y": -p["x"] - p["count"] + p["die"] + p["method"]}, batch=3)
    space = hooks.experiment_of(client).search_space
    assert len(points) == 12 and all(space.check_membership(p, raise_error=True) for p in points)
    assert min(p["rate"] for p in points) < 0.01 and best_trial(client).parameters["method"] == 20


def test_thin_and_equality_constraints():
    parameters = [X, *(RangeParameterConfig(name, (0, 1), "float") for name in "ab"), METHOD]
    client = make_client(parameters, rules=["a <= 0.01"])
    total = ParameterConstraint(equality="x + a + b == 1")
    hooks.experiment_of(client).search_space.add_parameter_constraints([total])
    points = run(client, 8)
    assert [p["x"] + p["a"] + p["b"] for p in points] == pytest.approx([1] * 8)
    assert max(p["a"] for p in points) <= 0.01 + 1e-8


def test_no_source():
    client = make_client(
        [X, METAL], source=None, target_source=None, costs=None, initial=None, budget=14
    )
    assert len(run(client, 20)) == 14 and best_trial(client).value < 0.01
    assert list(cost_trace(client).cumulative_cost) == list(range(1, 15))


def test_the_service_api():
    client = AxClient(
        gpplus_strategy("method", "lab", COSTS, initial=2, budget=24), verbose_logging=False
    )
    client.create_experiment(
        [
            {"name": "x", "type": "range", "bounds": [0.0, 1.0]},
            {"name": "method", "type": "choice", "values": ["cheap", "lab"]},
        ],
        objectives={"y": ObjectiveProperties(minimize=True)},
    )
    done = False
    while not done:
        trials, done = client.get_next_trials(2)
        for index, point in trials.items():
            client.complete_trial(index, measure(point))
        client = AxClient.from_json_snapshot(client.to_json_snapshot(), verbose_logging=False)
    assert client.get_best_parameters()[0] == best_trial(client).parameters
    assert 19 < cost_trace(client).cumulative_cost.iloc[-1] <= 24


def candidate_rows():
    rows = [(x / 7, metal, "lab") for x in range(3) for metal in ("Fe", "Cu")]
    return pd.DataFrame(
        [*rows, (1 / 7, "Cu", "cheap"), (0.9, "Ni", "cheap")], columns=["x", "metal", "method"]
    )


def test_candidates_are_suggested_once_each(tmp_path):
    table = candidate_rows()
    client = make_client(candidates=pd.concat([table, table]).assign(note=pd.Timestamp(0)))
    points = run(client, 2, batch=3)
    client.save_to_json_file(tmp_path / "a.json")
    client = Client.load_from_json_file(tmp_path / "a.json")
    points += run(client, 5, batch=3)
    assert sorted(keys(points)) == sorted(table.itertuples(index=False, name=None))
    with pytest.raises(SearchSpaceExhausted):
        client.get_next_trials(1)


def test_a_small_discrete_space_runs_out():
    points = run(make_client([METAL, METHOD], initial=1), 9, lambda p: measure(p | {"x": 0}))
    assert len(set(keys(points))) == len(points) == 6


def test_attached_results_count_and_a_cheap_one_is_never_best():
    client = make_client()
    table = candidate_rows().iloc[[0, 1, 6]].assign(y=[2.0, 1.0, -9.0], error=[0.1, None, None])
    with pytest.raises(
        ValueError, match=r"'metal' has unknown labels, in rows 6 .*Did you mean 'Cu'"
    ):
        attach_results(client, table.assign(metal=["Fe", "Cu", "Cuu"]))
    with pytest.raises(DataRequiredError):
        best_trial(client)
    assert attach_results(client, table, sem={"y": "error"}) == [0, 1, 2]
    assert client.get_best_parameterization()[2] == best_trial(client).trial_index == 1
    assert [p["method"] for p in client.get_next_trials(3).values()] == ["lab", "cheap", "cheap"]
    assert len(client.get_next_trials(1)) == 1


@pytest.mark.slow
def test_the_experiment_continues_in_a_new_process(tmp_path):
    client = make_client(budget=40)
    run(client, 7)
    client.save_to_json_file(tmp_path / "a.json")
    script = f"""
from tests.ax_integration.loop import *
from ax_integration import cost_trace
client = Client.load_from_json_file({str(tmp_path / "a.json")!r})
assert client.get_best_parameterization()[0]["method"] == "lab"
run(client, 2)
print(len(cost_trace(client)))
"""
    result = subprocess.run(
        [sys.executable, "-c", script], cwd=ROOT, capture_output=True, text=True
    )
    assert result.stdout.strip() == "9", result.stderr


def test_a_seed_repeats_and_later_fits_are_warm(monkeypatch):
    cold, initialize = [], sampler.initialize
    monkeypatch.setattr(sampler, "initialize", lambda *a: cold.append(1) or initialize(*a))
    assert run(make_client(), 9) == run(make_client(), 9) and len(cold) == 2


@pytest.mark.slow
def test_pending_and_failed_trials():
    client = make_client(budget=60)
    first = client.get_next_trials(9)
    assert len(first) == 6
    with pytest.raises(DataRequiredError):
        client.get_next_trials(1)
    for index, point in first.items():
        client.complete_trial(index, measure(point))
    ((index, failed),) = client.get_next_trials(1).items()
    client.mark_trial_failed(index)
    points = [*client.get_next_trials(2).values(), *client.get_next_trials(50).values()]
    with contextlib.suppress(OptimizationComplete):  # the last target trial may have been held back
        points += client.get_next_trials(50).values()
    assert len(set(keys(points))) == len(points)
    twins = [p for p in points if (p["metal"], p["method"]) == (failed["metal"], failed["method"])]
    assert all(abs(p["x"] - failed["x"]) > 0.1 for p in twins)
    assert 55 < 18 + sum(COSTS[p["method"]] for p in [failed, *points]) <= 60
    with pytest.raises(OptimizationComplete, match="budget"):
        client.get_next_trials(1)


def test_patience():
    client = make_client(patience=3)
    assert len(run(client, 30, lambda p: {"y": 1.0})) == 9


@pytest.mark.parametrize("sem", [{"cheap": 0.0, "lab": 0.1}, {"lab": 0.1}])
def test_standard_errors(sem):
    client = make_client()
    points = run(client, 10, lambda p: {"y": (measure(p)["y"], sem.get(p["method"], np.nan))})
    ((mean, error),) = client.predict([points[0]])[0].values()
    assert mean == pytest.approx(measure(points[0])["y"], abs=0.25) and 0 < error < 0.2


@pytest.mark.slow
def test_outcome_constraints():
    client = make_client(limits=["w >= 0.6", "w <= 0.9"], budget=70)
    run(client, 40, lambda p: measure(p) | {"w": p["x"]})
    assert 0.6 <= best_trial(client).parameters["x"] < 0.7
    assert client.get_best_parameterization()[2] == best_trial(client).trial_index


def test_several_objectives():
    client = make_client([X, METHOD], objective="-y, w", limits=["y <= 0.3"], budget=45)
    points = run(client, 30, lambda p: measure(p) | {"w": p["x"]})
    front = pareto_front(client)
    assert set(front.method) == {"lab"} and len(front) >= 4 and front.x.min() > 0.2
    assert set(front.x) >= {p["x"] for p in points if p["method"] == "lab" and 0.3 <= p["x"] < 0.84}
    assert cost_trace(client).best_value.dropna().is_monotonic_increasing
    with pytest.raises(UnsupportedError, match="pareto_front"):
        best_trial(client)


def test_a_weighted_objective():
    client = make_client([X, METHOD], objective="0.4 * w - y", budget=45)
    run(client, 30, lambda p: measure(p) | {"w": p["x"]})
    assert best_trial(client).parameters["x"] == pytest.approx(0.5, abs=0.05)


def price(point):
    return 0.5 + 2 * point["x"] + 4 * (point["method"] == "lab")


@pytest.mark.parametrize(
    "options",
    [{"cost_metric": "hours"}, {"cost_model": AffineFidelityCostModel({0: 2.0, 2: 4.0}, 0.5)}],
)
def test_costs_that_depend_on_the_design(options, tmp_path):
    client = make_client(budget=42, **options)
    points = run(client, 7, lambda p: measure(p) | {"hours": price(p)})
    client.save_to_json_file(tmp_path / "a.json")
    client = Client.load_from_json_file(tmp_path / "a.json")
    points += run(client, 40, lambda p: measure(p) | {"hours": price(p)})
    assert cost_trace(client).cumulative_cost.iloc[-1] == pytest.approx(sum(map(price, points)))
    assert 30 < sum(map(price, points)) <= 42


def test_a_custom_cost_model_is_asked_for_after_loading(tmp_path):
    client = make_client(cost_model=lambda X: 1 + X[..., :1])
    points = run(client, 2)
    with pytest.warns(AxStorageWarning, match="cost_model"):
        client.save_to_json_file(tmp_path / "a.json")
    client = Client.load_from_json_file(tmp_path / "a.json")
    assert cost_trace(client).cumulative_cost[0] == 1 + points[0]["x"]
    with pytest.raises(ValueError, match="Give it to load_campaign"):
        client.get_next_trials(1)


@pytest.mark.filterwarnings("ignore:A cost_model of your own", "error:The campaign was loaded")
@pytest.mark.parametrize("location", ["c.json", "c.db"])
def test_the_costs_of_a_custom_model_outlast_it(location, tmp_path):
    def cost_model(X):
        return (1 + X[..., :1]) * (2 + 8 * X[..., 1:])

    def costs_of(client):
        trial_data = trial_data_of(client)
        return [record.cost for record in trial_data.records], trial_data.costs.usual

    location = tmp_path / location
    client = make_client([X, METHOD], costs=None, cost_model=cost_model, budget=90)
    attach_results(client, pd.DataFrame({"x": [0.25, 1], "method": ["lab", "cheap"], "y": [1, 2]}))
    save_campaign(client, location)
    assert costs_of(load_campaign(location)) == ([12.5, 4], {"cheap": 3, "lab": 15})
    with pytest.warns(AxOptimizationWarning, match="count at their source's usual cost"):
        attach_results(location, pd.DataFrame({"x": [0.75], "method": "lab", "y": 3}))
        assert costs_of(load_campaign(location))[0] == [12.5, 4, 15]
    client = load_campaign(location, cost_model=cost_model)
    (point,) = run(client, 1)
    save_campaign(client, location)
    last = (1 + point["x"]) * (10 if point["method"] == "lab" else 2)
    assert costs_of(load_campaign(location))[0] == pytest.approx([12.5, 4, 17.5, last])


def test_a_missing_cost_metric_is_named_and_does_not_block_saving(tmp_path):
    client = make_client(cost_metric="hours")
    run(client, 1, lambda p: measure(p) | {"hour": 1.0})
    with pytest.raises(ValueError, match="Did you mean 'hour'"):
        client.get_next_trials(1)
    client.save_to_json_file(tmp_path / "a.json")
    assert len(Client.load_from_json_file(tmp_path / "a.json").summarize()) == 1


def test_forcing_and_adding_a_source():
    client = make_client()
    run(client, 7)
    forced = run(client, 8, fixed_parameters={"method": "cheap", "metal": "Ni"})
    assert [(p["method"], p["metal"]) for p in forced] == [("cheap", "Ni")] * 8
    add_source(client, "new", 2, initial=2)
    assert [p["method"] for p in run(client, 3)] == ["new", "new", "lab"]
    assert cost_trace(client).cumulative_cost.diff().iloc[-2] == 2
    with pytest.raises(ValueError, match="fixed_parameters has 'method'"):
        client.get_next_trials(1, {"method": "labb"})


def test_a_far_cheaper_source_does_not_stall_the_campaign():
    client = make_client(costs={"lab": 1e4, "cheap": 1}, budget=5.5e4)
    points = run(client, 60)
    assert sum(p["method"] == "lab" for p in points) == 5 and len(points) <= 6 + 2 * 21


@pytest.fixture
def cheap_samples_always_help(monkeypatch, trusting):
    """Leaves the limits on cheap trials in a row as the only reason to use the target."""

    def value(self, X):
        return X[:, 0] - self.cost(X).log() * 100

    monkeypatch.setattr(ImprovementPerCost, "value", value)


@pytest.mark.usefixtures("cheap_samples_always_help")
@pytest.mark.parametrize("batch", [1, 50])
@pytest.mark.parametrize(
    "cost, options, streaks",
    [
        (1e4, {}, [3, 6]),  # the design's three cheap trials count
        (1e4, {"budget": 1e6, "patience": 99}, [3, 6]),
        (1e4, {"budget": 1e6}, [17]),
        (2, {}, [3, 6]),
        (5, {"budget": 38}, [15]),  # the design costs 18, and nothing is left over
    ],
)
def test_when_the_target_is_due(cost, options, streaks, batch):
    client = make_client(costs={"lab": cost, "cheap": 1}, **options)
    run(client, 6)
    expected = [method for length in streaks for method in ["cheap"] * length + ["lab"]]
    batch = min(batch, len(expected))
    points = run(client, len(expected) // batch, batch=batch)
    if batch > 1 and options.get("budget") == 38:  # the last target trial waits for the results
        assert points[-1]["method"] == "cheap"
        points += run(client, 1)
    assert [point["method"] for point in points] == expected


@pytest.mark.usefixtures("cheap_samples_always_help")
def test_a_cheap_source_that_starts_to_fail_does_not_stall_the_campaign():
    client = make_client(costs={"lab": 1e4, "cheap": 1})
    run(client, 6)
    methods = []
    for _ in range(5):
        ((index, point),) = client.get_next_trials(1).items()
        client.mark_trial_failed(index)
        methods.append(point["method"])
    assert methods == ["cheap"] * 3 + ["lab"] * 2


@pytest.mark.parametrize("failures, message", [(1, "retrying"), (99, "random point")])
@pytest.mark.filterwarnings("ignore:The model fit failed")
def test_a_failed_fit_does_not_end_the_campaign(monkeypatch, failures, message):
    client, calls, fit = make_client(), [], models.fit_gpytorch_mll
    run(client, 6)

    def flaky(*args, **kwargs):
        calls.append(1)
        if len(calls) <= failures:
            raise ModelFittingError("not positive definite")
        return fit(*args, **kwargs)

    monkeypatch.setattr(models, "fit_gpytorch_mll", flaky)
    with pytest.warns(AxOptimizationWarning, match=message):
        assert len(run(client, 1)) == 1


def test_analyses_and_cross_validation():
    client = make_client()
    run(client, 8)
    cards = client.compute_analyses([CostTracePlot(), SourceHistoryPlot()], display=False)
    assert [len(card.df) for card in cards] == [8, 8] and all(c.get_figure().data for c in cards)
    folds = cross_validate(hooks.strategy_of(client).adapter)
    assert np.mean([abs(f.observed.data.means - f.predicted.means) for f in folds]) < 0.5


@pytest.mark.parametrize(
    "options, message",
    [
        ({"source": "methd"}, "source 'methd' is not a parameter. Did you mean 'method'"),
        ({"source": "x"}, "'lab' is not a number"),
        ({"target_source": "lba"}, "target_source 'lba'.*Did you mean 'lab'"),
        ({"target_source": None}, "target_source must name"),
        ({"costs": {"lab": 5}}, r"costs has no entry for the sources \['cheap'\]"),
        ({"costs": COSTS | {"chep": 1}}, "costs names 'chep'"),
        ({"costs": COSTS | {"lab": 0}}, r"costs\['lab'\] must be a positive"),
        ({"costs": COSTS | {"lab": np.nan}}, "finite"),
        ({"costs": [1, 5]}, "costs must be a dict"),
        ({"initial": {"lab": 1.5}}, "initial.*integer"),
        ({"initial": {"Lab": 1}}, "initial names 'Lab'"),
        ({"source": None}, "need source"),
        ({"budget": -1}, "budget must be"),
        ({"acquisition": "ucb"}, "choose from"),
        ({"device": "cuda:99"}, "not available"),
        (
            {"candidates": candidate_rows().drop(columns="metal")},
            "candidates has no column 'metal'",
        ),
        ({"candidates": candidate_rows().replace(0.9, 1.9)}, "'x' lies outside the bounds.*rows 7"),
        (
            {"candidates": candidate_rows().replace(0.9, np.nan)},
            "'x' has missing values, in rows 7",
        ),
        ({"candidates": candidate_rows().tail(2)}, "no row of 'lab'"),
    ],
)
def test_bad_settings(options, message):
    with pytest.raises(ValueError, match=message):
        make_client(**options).get_next_trials(1)


def test_what_is_not_supported_is_refused():
    nested = ChoiceParameterConfig("on", ["a", "b"], "str", True, {"a": ["method"]})
    for client in (
        make_client([nested, X, METHOD]),
        make_client(limits=["w >= 0"], acquisition="composite"),
    ):
        with pytest.raises(UnsupportedError):
            client.get_next_trials(1)
