"""Noise, replicates, penalties, and trials that fail or are abandoned."""

import numpy as np
import pandas as pd
import pytest
import torch
from ax.api.configs import ChoiceParameterConfig, RangeParameterConfig
from ax.exceptions.core import AxOptimizationWarning, OptimizationComplete, SearchSpaceExhausted
from ax.exceptions.model import ModelError
from botorch.exceptions import ModelFittingError

from ax_integration import attach_results, best_trial, cost_trace, pareto_front
from ax_integration.data.penalties import penalties
from botorch_gpplus.policy import models
from tests.ax_integration.loop import METAL, METHOD, SINGLE, X, make_client, measure, run, tell


def both_name(client):
    best = best_trial(client)
    assert client.get_best_parameterization()[2] == best.trial_index
    return best


@pytest.mark.filterwarnings("ignore::botorch_gpplus.fit.OutlierWarning")
def test_replicates_outvote_a_fluke():
    client = make_client([METAL, METHOD])
    readings = {"Fe": [9.0, 1.0, 8.0, 9.5], "Cu": [4.0, 4.4, 3.9, 4.1], "Ni": [7.0, 7.5]}
    for metal, values in readings.items():
        tell(client, {"metal": metal, "method": "cheap"}, y=values[0] - 20)
        for value in values:
            tell(client, {"metal": metal, "method": "lab"}, y=value)
    best = both_name(client)
    assert best.parameters == {"metal": "Cu", "method": "lab"} and best.value == pytest.approx(4.1)


@pytest.mark.parametrize("error, expected", [(None, 0.3), (0.03, 0.3), (0.0, 0.55)])
@pytest.mark.filterwarnings("ignore:The other results contradict 'y' in trial 22")
def test_a_lucky_reading_is_best_only_if_it_is_exact(error, expected):
    x = np.linspace(0, 1, 41)
    y = (x - 0.3) ** 2 + 0.03 * np.random.default_rng(0).normal(size=41)
    y[22] = y.min() - 0.005
    client = make_client([X], **SINGLE)
    attach_results(client, pd.DataFrame({"x": x, "y": y, "error": error}), {"y": "error"})
    assert both_name(client).parameters["x"] == pytest.approx(expected, abs=0.11)


@pytest.mark.parametrize(
    "response",
    [
        lambda x: np.abs(x - 0.42),
        lambda x: np.sin(25 * x) + x,
        lambda x: 1e-3 * x - np.exp(-(((x - 0.8) / 0.03) ** 2)) + (x - 0.2) ** 2,
    ],
)
def test_exact_results_keep_their_best(response):
    x = np.random.default_rng(1).permutation(np.linspace(0, 1, 26))
    client = make_client([X], **SINGLE)
    attach_results(client, pd.DataFrame({"x": x, "y": response(x)}))
    assert both_name(client).trial_index == response(x).argmin()


@pytest.mark.slow
def test_looking_at_the_best_does_not_change_the_campaign(quick_fits):
    def curious(point):
        if len(client.summarize()) > 10:
            client.predict([point])
        return measure(point)

    client = make_client(initial=6)
    assert run(client, 14, curious) == run(make_client(initial=6), 14)


def test_the_front_pools_replicates_and_respects_thresholds(quick_fits):
    client = make_client([X, METHOD], "-y, w", limits=["y <= 5", "w >= 2"])
    for x, y, w in [(0.1, 1, 1), (0.2, 3, 4), (0.3, 0, 9), (0.3, 8, -3), (0.4, 6, 9), (0.5, 5, 7)]:
        tell(client, {"x": x, "method": "lab"}, y=float(y), w=float(w))
    tell(client, {"x": 0.9, "method": "cheap"}, y=-9.0, w=99.0)
    assert list(pareto_front(client).x) == [0.2, 0.5]


def test_a_design_is_repeated_on_request_within_the_budget(quick_fits):
    client = make_client(budget=33)
    first = run(client, 6)[0]
    design = {"x": first["x"], "metal": first["metal"]}
    assert run(client, 1, batch=2, fixed_parameters=first) == [first] * 2
    assert run(client, 9, fixed_parameters=design) == [first]
    assert cost_trace(client).cumulative_cost.iloc[-1] == 33


def test_a_request_that_breaks_a_constraint_is_named():
    client = make_client([X], rules=["x <= 0.5"], **SINGLE)
    with pytest.raises(ValueError, match="break a parameter constraint"):
        client.get_next_trials(1, {"x": 0.9})


@pytest.mark.parametrize("options, error", [({}, 1.0), ({"budget": 60}, np.nan)])
def test_noise_makes_the_strategy_repeat_the_close_rivals(options, error):
    means, rng = {"Fe": 0.0, "Cu": 0.3, "Ni": 12.0}, np.random.default_rng(0)
    client = make_client([METAL], **SINGLE | options)
    points = run(client, 14, lambda p: {"y": (means[p["metal"]] + rng.normal(), error)})
    repeats = [point["metal"] for point in points[3:]]
    assert len(repeats) >= 4 and {"Fe", "Cu"} <= set(repeats) and repeats.count("Ni") <= 2


@pytest.mark.parametrize("error, count", [(0.0, 3), (np.nan, 4)])
def test_exact_results_are_repeated_only_to_find_that_out(error, count, quick_fits):
    client = make_client([METAL], **SINGLE | {"budget": 9})
    assert len(run(client, 9, lambda p: {"y": (measure(p | {"x": 0})["y"], error)})) == count
    with pytest.raises(SearchSpaceExhausted):
        client.get_next_trials(1)


def test_an_abandoned_trial_is_free_unless_it_has_data(quick_fits):
    client = make_client(budget=28)
    run(client, 6)
    ((index, first),) = client.get_next_trials(1, {"method": "lab"}).items()
    client.mark_trial_abandoned(index)
    ((index, second),) = client.get_next_trials(1, {"method": "lab"}).items()
    assert second != first and cost_trace(client).cumulative_cost.iloc[-1] == 18
    client.attach_data(index, {"y": -99.0}, progression=1)
    client.mark_trial_abandoned(index)
    assert cost_trace(client).cumulative_cost.iloc[-1] == 23 and best_trial(client).value >= 0
    assert len(run(client, 5, fixed_parameters={"method": "lab"})) == 1
    with pytest.raises(OptimizationComplete, match="28 of the budget"):
        client.get_next_trials(1)


@pytest.mark.parametrize("values", [[8, 32, 128], [128, 32, 8]])
@pytest.mark.filterwarnings("ignore:Ax sorts numeric choices")
def test_a_cost_model_sees_numeric_sources_as_they_were_listed(values):
    def cost(X):
        return X.new_tensor(values)[X[..., 1:].long()]

    cells = ChoiceParameterConfig("method", values, "int", is_ordered=False)
    client = make_client([X, cells], target_source=128, costs=None, cost_model=cost)
    for count in (32, 8, 128):
        tell(client, {"x": 0.5, "method": count}, y=1.0)
    assert list(cost_trace(client).cumulative_cost) == [32, 40, 168]


@pytest.mark.parametrize(
    "losses, expected",
    [
        ([0.1, 0.5, 0.3, 1e6], [3]),
        ([0.1, 999, 0.5, 0.3, 999], [1, 4]),
        ([3, 0, 1, 2, 60, 60, 60], []),  # counts may well repeat
        ([-80, -75, -60, 1e5, 1e5, 1e9, np.nan], [3, 4, 5]),
        ([2, 1e6, 1e6], [1, 2]),
        ([-80, -81, -82, 0, 0], []),  # a yield of nothing is a result
        ([1e-3, 1e-2, 0.5, 40, 3e3, 8e5], []),
        ([1e-9, 2e-9, 4e-9, 0.2, 0.7], []),  # a campaign that has converged
        ([1e-6, 5], []),
        ([0, 0, 1, 1], []),
    ],
)
def test_what_counts_as_a_penalty(losses, expected):
    assert list(np.flatnonzero(penalties(losses, range(len(losses))))) == expected


@pytest.mark.parametrize("report", ["failed", "nan", "penalty"])
@pytest.mark.filterwarnings("ignore:Trials .* each reports a huge penalty")
def test_however_a_broken_run_is_reported_its_region_is_avoided(report, quick_fits):
    client = make_client([X, RangeParameterConfig("z", (0, 1), "float")], "y", **SINGLE)
    for x, z in torch.quasirandom.SobolEngine(2, True, 0).draw(24).tolist():
        if x > 0.6 and report == "failed":
            client.mark_trial_failed(client.attach_trial({"x": x, "z": z}))
        else:
            broken = np.nan if report == "nan" else -1e9
            tell(client, {"x": x, "z": z}, y=broken if x > 0.6 else x - (z - 0.5) ** 2)
    (point,) = client.get_next_trials(1).values()
    assert 0.48 < point["x"] < 0.63
    assert client.predict([{"x": 0.5, "z": 0.5}])[0]["y"][0] == pytest.approx(0.5, abs=0.05)


@pytest.mark.parametrize("batch", [1, 9])
@pytest.mark.filterwarnings("ignore:The model fit failed")
@pytest.mark.filterwarnings("ignore:The model could not be used")
def test_a_broken_model_stops_the_campaign_after_three_random_trials(monkeypatch, batch):
    def broken(*args, **kwargs):
        raise ModelFittingError("not positive definite")

    client = make_client()
    run(client, 6)
    monkeypatch.setattr(models, "fit_gpytorch_mll", broken)
    with pytest.warns(AxOptimizationWarning), pytest.raises(ModelError, match="positive definite"):
        run(client, 9, batch=batch)
    assert len(cost_trace(client)) == 9


def test_running_out_of_memory_is_not_taken_for_a_numerical_failure(monkeypatch):
    def broken(*args, **kwargs):
        raise torch.OutOfMemoryError("out of memory")

    client = make_client()
    run(client, 6)
    monkeypatch.setattr(models, "fit_gpytorch_mll", broken)
    with pytest.raises(torch.OutOfMemoryError):
        client.get_next_trials(1)


def test_an_ordinary_result_beside_nearly_perfect_ones_is_no_penalty():
    losses = [1e-6, 2e-5, 4e-5, 0.3]
    assert penalties(losses, range(4)).any() and not penalties(losses, range(4), [0.1]).any()


def test_another_source_in_larger_units_hides_no_penalty():
    assert list(penalties([1, 2, 1.5, 1e6], range(4), [9e3, 2e4, np.nan])) == [0, 0, 0, 1]
