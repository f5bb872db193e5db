"""Set points, and limits that are relative to the baseline."""

import pytest
from ax.api.client import Client
from ax.api.configs import StorageConfig
from ax.core.objective import Objective
from ax.exceptions.core import DataRequiredError, UnsupportedError
from ax.storage.sqa_store.db import create_all_tables, get_engine, init_engine_and_session_factory

from ax_integration import (
    best_trial,
    cost_trace,
    gpplus_strategy,
    hooks,
    pareto_front,
    run_campaign,
)
from ax_integration.data.set_points import set_points
from ax_integration.storage.access import open_store
from ax_integration.strategy import trial_data_of
from tests.ax_integration.loop import METHOD, SINGLE, X, make_client, run, tell

pytestmark = pytest.mark.usefixtures("quick_fits")


def objective(expression):
    return hooks.experiment_of(make_client(objective=expression)).optimization_config.objective


@pytest.mark.parametrize(
    "expression, expected",
    [
        ("-(ph - 7.4)**2", {"ph": (7.4, 2)}),
        ("-0.5*(3 + 2*gap.mm)**2, -cost", {"gap.mm": (-1.5, 2)}),
        ("m1, -abs(5 - m0)", {"m0": (5, 1)}),
        ("-drift**2", {"drift": (0, 2)}),
        ("2*(a - 1e-3*e) - f(x)/4", {}),
    ],
)
def test_set_points_are_read(expression, expected):
    found = set_points(objective(expression))
    assert found == {name: pytest.approx(point, rel=1e-12) for name, point in expected.items()}


def test_a_name_that_looks_like_a_formula_is_a_name():
    name = "(a - 1)**2, b"
    parsed = ([name], [[(name, -1.0)]])
    assert not set_points(Objective(f"-{name}", metric_name_to_signature={}, _parsed=parsed))


@pytest.mark.parametrize(
    "expression",
    ["(y - 1)**2", "-(y - 1)**3", "-1/y", "sqrt(y + 1)", "-(y - 1)**2 - w", "-(y**2 - 4)**2"],
)
def test_what_ax_would_misread_is_refused(expression):
    with pytest.raises(UnsupportedError, match="would misread"):
        make_client(objective=expression).get_next_trials(1)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"objective": "-(ph-7)**2"}, "Put spaces"),
        ({"objective": "-(ph - 7)**2, w", "limits": ["ph <= 9"]}, "no threshold"),
        ({"objective": "-(ph - 7)**2", "acquisition": "composite"}, "no set point"),
    ],
)
def test_what_a_set_point_does_not_combine_with(options, message):
    with pytest.raises(UnsupportedError, match=message):
        make_client(**options).get_next_trials(1)


def test_a_set_point_is_sought_on_the_target_and_named_best():
    def evaluate(point):
        return {"ph": 3 + 8 * point["x"] + 2 * (point["method"] == "cheap")}

    client = make_client([X, METHOD], "-(ph - 7.4)**2", initial=None, budget=40)
    run(client, 20, evaluate)
    best = best_trial(client)
    assert best.parameters == {"x": pytest.approx(0.55, abs=0.01), "method": "lab"}
    assert best.value == pytest.approx((evaluate(best.parameters)["ph"] - 7.4) ** 2)
    assert cost_trace(client).best_value.iloc[-1] == best.value
    assert client.get_best_parameterization()[0] == best.parameters


def test_a_far_miss_is_no_penalty_and_the_front_is_of_distances():
    client = make_client([X], "-abs(ph - 7), -w", **SINGLE)
    for x, ph, w in [(0, 7.001, 4), (0.2, 6.998, 3), (0.4, 7.003, 5), (0.6, 1, 9), (0.8, 13, 1)]:
        tell(client, {"x": float(x)}, ph=ph, w=w)
    assert list(pareto_front(client).index) == [0, 1, 4]
    with pytest.raises(UnsupportedError, match="Use pareto_front"):
        client.get_pareto_frontier()


@pytest.mark.parametrize("file, more", [("a.json", ""), ("a.db", ""), ("a.db", ", w")])
def test_a_checkpoint_keeps_a_set_point_and_names_its_edit(tmp_path, file, more):
    def script(value):
        client = make_client(objective=f"-(ph - {value})**2{more}")
        run_campaign(client, lambda _: 5.0, max_trials=1, save_to=tmp_path / file, progress=False)

    script(7)
    assert trial_data_of(open_store(tmp_path / file).load("test")).opt_config.set_points == {0: 7}
    with pytest.warns(Warning, match="ph at 7 becomes ph at 8"):
        script(8)


def with_baseline(objective, limits, method):
    """w is x - 2 on the target, and far higher on the cheap source."""

    def evaluate(point):
        return {"y": point["x"], "w": point["x"] - 2 + 5 * (point["method"] == "cheap")}

    client, design = make_client([X, METHOD], objective, limits), {"x": 0.4, "method": method}
    client.complete_trial(client.attach_baseline(design), evaluate(design))
    return client, evaluate


def test_a_relative_limit_is_measured_on_the_target():
    client, evaluate = with_baseline("y", ["w <= 1.1 * baseline"], "cheap")
    with pytest.raises(DataRequiredError, match="baseline's result on the target"):
        run(client, 9, evaluate)
    assert len(hooks.experiment_of(client).trials) == 6  # the initial design did not wait
    tell(client, design := {"x": 0.4, "method": "lab"}, **evaluate(design))
    # As in Ax, this allows a tenth more than the baseline's -1.6, which is -1.44.
    run(client, 3, evaluate, fixed_parameters={"method": "lab"})
    assert 0.5 < best_trial(client).parameters["x"] <= 0.56


@pytest.mark.parametrize("method", ["lab", "cheap"])
def test_a_relative_threshold_cuts_both_fronts(method):
    client, evaluate = with_baseline("y, -w", ["w <= 1.1 * baseline", "y >= 0"], method)
    for x in (0.1, 0.4, 0.5, 0.6, 0.9):
        tell(client, point := {"x": x, "method": "lab"}, **evaluate(point))
    assert sorted(pareto_front(client).x) == [0.1, 0.4, 0.5]
    assert {point["x"] for point, *_ in client.get_pareto_frontier()} == {0.1, 0.4, 0.5}


@pytest.mark.parametrize(
    "first, later, sought",
    [
        ("-(y - 62)**2", None, {"y": (62, 2)}),
        ("-abs(y - 62), z", None, {"y": (62, 1)}),
        ("-(3*y - 62)**2", "-y", {}),
        ("-(y - 62)**2", "-(y - 50)**2", {"y": (50, 2)}),
    ],
)
def test_the_clients_own_database_keeps_a_set_point(first, later, sought, tmp_path):
    init_engine_and_session_factory(url := f"sqlite:///{tmp_path / 'own.db'}", force_init=True)
    create_all_tables(get_engine())
    client = Client(StorageConfig(url=url))
    client.configure_experiment([X], name="own")
    client.configure_optimization(first)
    client.set_generation_strategy(gpplus_strategy(seed=0))
    if later:
        client.configure_optimization(later)
        client.get_next_trials(1)
    for _ in range(2):
        client = Client.load_from_database("own", StorageConfig(url=url))
        assert set_points(hooks.experiment_of(client).optimization_config.objective) == sought
        run(client, 1, lambda point: {"y": 100 * point["x"], "z": 1.0})
        client.configure_tracking_metrics(["w"])  # which saves the whole experiment again
