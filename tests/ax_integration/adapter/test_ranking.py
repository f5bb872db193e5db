"""Ax's own comparisons of trials, against stock Ax on the readings that may be compared."""

import pytest
from ax.analysis.best_trials import BestTrials
from ax.analysis.healthcheck.baseline_improvement import BaselineImprovementAnalysis
from ax.analysis.plotly.scatter import ScatterPlot
from ax.analysis.plotly.utility_progression import UtilityProgressionAnalysis
from ax.api.client import Client
from ax.core.analysis_card import ErrorAnalysisCard
from ax.early_stopping.strategies import PercentileEarlyStoppingStrategy
from ax.exceptions.core import OptimizationShouldStop, UnsupportedError, UserInputError
from ax.global_stopping.strategies import ImprovementGlobalStoppingStrategy
from ax.service.ax_client import AxClient, ObjectiveProperties
from ax.service.utils.best_point_mixin import BestPointMixin

from ax_integration import gpplus_strategy, hooks, pareto_front
from tests.ax_integration.loop import COSTS, METHOD, SINGLE, X, make_client, tell

pytestmark = [
    pytest.mark.usefixtures("quick_fits"),
    pytest.mark.filterwarnings("ignore:MultiObjective is deprecated"),
]


def stock_client(objective):
    client = Client()
    client.configure_experiment([X])
    client.configure_optimization(objective)
    return client


def ax_client(results, thresholds=(None,), **options):
    """Each result is a source, and its readings of the objectives, which are minimised."""
    client = AxClient(gpplus_strategy("method", "lab", COSTS), verbose_logging=False, **options)
    objectives = dict(zip("yw", (ObjectiveProperties(True, t) for t in thresholds), strict=False))
    parameters = [
        {"name": "x", "type": "range", "bounds": [0.0, 1.0]},
        {"name": "method", "type": "choice", "values": ["cheap", "lab"], "is_ordered": False},
    ]
    client.create_experiment(parameters, objectives=objectives)
    for i, (method, *values) in enumerate(results):
        _, index = client.attach_trial({"x": i / 10, "method": method})
        client.complete_trial(index, dict(zip(objectives, map(float, values), strict=True)))
    return client


@pytest.mark.parametrize("objective, power", [("-y", 0), ("-abs(y - 4)", 1), ("-(4 - y)**2", 2)])
def test_global_stopping_goes_by_the_targets_objective(objective, power):
    client, stock = make_client([X, METHOD], objective), stock_client("-y")
    rule = ImprovementGlobalStoppingStrategy(min_trials=3, window_size=3)
    verdicts = []
    for i, y in enumerate([9.0, 7.0, 4.5, 1.0, 6.0, 8.0]):
        tell(client, {"x": i / 10, "method": "cheap"}, y=4.0 if power else -20.0)
        tell(client, {"x": i / 10, "method": "lab"}, y=y)
        tell(stock, {"x": i / 10}, y=abs(y - 4) ** power if power else y)
        verdict = rule.should_stop_optimization(hooks.experiment_of(client))
        assert verdict == rule.should_stop_optimization(hooks.experiment_of(stock))
        verdicts.append(verdict[0])
    assert verdicts == [False] * 4 + [bool(power), True]
    client.attach_trial({"x": 0.9, "method": "cheap"})
    assert "pending" in rule.should_stop_optimization(hooks.experiment_of(client))[1]


def test_an_ax_client_stops_when_the_target_stalls():
    rule = ImprovementGlobalStoppingStrategy(min_trials=3, window_size=3)
    results = [r for i in range(3) for r in (("lab", 2 + i), ("cheap", -9 * i))]
    with pytest.raises(OptimizationShouldStop):
        ax_client(results, global_stopping_strategy=rule).get_next_trial()
    with pytest.raises(UnsupportedError, match="patience"):
        ax_client([], (5, 5), global_stopping_strategy=rule).get_next_trial()


def test_the_observed_hypervolume_is_the_targets():
    client = ax_client([("lab", 1, 3), ("cheap", -9, -9), ("lab", 3, 1)], (5, 5))
    assert client.get_hypervolume(use_model_predictions=False) == 12


def test_no_improvement_is_measured_from_a_cheap_baseline():
    client = ax_client([("cheap", 9), ("lab", 4), ("cheap", -9), ("lab", 1)])
    campaign = (client.experiment, client.generation_strategy)
    assert client.get_improvement_over_baseline(*campaign, "1_0") == 75
    with pytest.raises(UserInputError, match="baseline arm"):
        client.get_improvement_over_baseline(*campaign)


def with_curves(objective, results):
    """The last two trials are still running."""
    client = make_client([X, METHOD], objective)
    for i, (method, y) in enumerate(results):
        index = client.attach_trial({"x": i / 10, "method": method})
        for step in (1, 2):
            client.attach_data(index, {"y": float(y)}, step)
        if i < len(results) - 2:
            client.complete_trial(index)
    rule = PercentileEarlyStoppingStrategy(percentile_threshold=50, min_progression=1, min_curves=3)
    client.set_early_stopping_strategy(rule)
    return client


def test_a_curve_is_compared_with_those_of_its_source():
    done = [("lab", 5), ("lab", 6), *[("cheap", y) for y in (-9, -8, -7)]]
    client = with_curves("-y", [*done, ("lab", 4), ("cheap", -7.5)])
    assert not client.should_stop_trial_early(5) and client.should_stop_trial_early(6)
    trace, _ = BestPointMixin._get_trace_by_progression(hooks.experiment_of(client))
    assert set(trace) == {5, 4}


def test_a_curve_is_judged_by_its_distance_from_a_set_point():
    client = with_curves("-abs(y - 8)", [("lab", y) for y in (5, 6, 7, 8, 1)])
    assert not client.should_stop_trial_early(3) and client.should_stop_trial_early(4)


@pytest.mark.parametrize("objective", ["-abs(y - 62)", "-(62 - y)**2"])
@pytest.mark.parametrize("has_sources", [True, False])
def test_axs_best_trial_is_the_nearest_to_a_set_point(objective, has_sources):
    options = {} if has_sources else SINGLE
    client = make_client([X, METHOD], objective, ["w <= 1"], **options)
    for i, (y, w) in enumerate([(50, 0), (62.1, 2), (63, 0), (70, 0)]):
        tell(client, {"x": i / 10, "method": "lab"}, y=float(y), w=float(w))
    tell(client, {"x": 0.9, "method": "cheap"}, y=62.0, w=0.0)
    index, reading = (2, 63) if has_sources else (4, 62)
    analyses = [BestTrials(), UtilityProgressionAnalysis(), BaselineImprovementAnalysis()]
    best, trace, baseline = client.compute_analyses(analyses, display=False)
    assert best.df[["trial_index", "y"]].to_numpy().tolist() == [[index, reading]]
    assert "know no set point" in trace.subtitle and "Not Available" in baseline.title
    _, readings, named, _ = client.get_best_parameterization(use_model_predictions=False)
    assert (named, readings["y"][0]) == (index, reading)
    assert list(client.summarize().y) == [50, 62.1, 63, 70, 62]


@pytest.mark.slow
def test_axs_default_page_takes_a_set_point():
    client = make_client([X], "-abs(y - 62)", ["w <= 1.1 * baseline"], **SINGLE)
    client.complete_trial(client.attach_baseline({"x": 0.65}), {"y": 63.0, "w": 0.65})
    for x in (0.0, 0.2, 0.4, 0.6, 0.8, 1.0):
        tell(client, {"x": x}, y=50 + 20 * x, w=x)
    (page,) = client.compute_analyses(display=False)
    cards = {card.name: card for card in page.flatten()}
    refused = {card.name for card in page.flatten() if isinstance(card, ErrorAnalysisCard)}
    assert list(cards["BestTrials"].df.y) == [62] and refused == {"UtilityProgressionAnalysis"}


def trade_off(objective, limits=None):
    client = make_client([X, METHOD], objective, limits)
    for i, (y, w) in enumerate([(1, 4), (2, 2), (3, 3), (4, 1)]):
        tell(client, {"x": i / 4, "method": "lab"}, y=float(y), w=float(w))
    tell(client, {"x": 0.5, "method": "cheap"}, y=-9.0, w=-9.0)
    return client


@pytest.mark.parametrize("modelled", [True, False])
def test_a_plotted_front_is_the_targets(modelled):
    plots = [ScatterPlot("y", "w", modelled, show_pareto_frontier=front) for front in (True, False)]
    front, scatter = trade_off("-y, -w").compute_analyses(plots, display=False)
    assert list(front.df.trial_index) == [0, 1, 2, 3] and len(scatter.df) == 5
    (refused,) = trade_off("-abs(y - 3), -w").compute_analyses(plots[:1], display=False)
    assert "know no set point" in refused.subtitle


@pytest.mark.parametrize("limit, expected", [("y <= 3.5", {0, 1}), ("w <= 3.5", {1, 3})])
def test_axs_front_takes_a_threshold_on_only_some_objectives(limit, expected):
    client = trade_off("-y, -w", [limit])
    front = client.get_pareto_frontier(use_model_predictions=False)
    assert {index for *_, index, _ in front} == set(pareto_front(client).index) == expected
