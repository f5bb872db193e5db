"""Campaigns whose search space, objective or data change under way."""

import numpy as np
import pandas as pd
import pytest
from ax.api.client import Client
from ax.api.configs import ChoiceParameterConfig, RangeParameterConfig, StorageConfig
from ax.core.parameter import ChoiceParameter, FixedParameter, ParameterType, RangeParameter
from ax.exceptions.core import AxOptimizationWarning, DataRequiredError
from ax.service.ax_client import AxClient, ObjectiveProperties
from ax.storage.sqa_store import db

from ax_integration import add_source, attach_results, best_trial, cost_trace, gpplus_strategy
from ax_integration.hooks import experiment_of
from tests.ax_integration.loop import (
    COSTS,
    METAL,
    METHOD,
    SINGLE,
    X,
    make_client,
    measure,
    run,
    tell,
)

pytestmark = pytest.mark.usefixtures("quick_fits")


def grid_table():
    rows = [
        {"x": x, "metal": metal, "method": method}
        for x in (0.0, 0.3, 0.6, 0.8, 1.0)
        for metal in METAL.values
        for method in METHOD.values
    ]
    return pd.DataFrame([row | measure(row) for row in rows])


def started(**options):
    client = make_client(**options)
    attach_results(client, grid_table())
    return client, experiment_of(client)


def narrow(experiment):
    experiment.search_space["x"].update_range(lower=0.5)


def retire(experiment):
    experiment.search_space["metal"].set_values(["Ni", "Fe"])


def disable(experiment):
    experiment.disable_parameters_in_search_space({"metal": "Ni"})


def fix(experiment):
    experiment.search_space.update_parameter(FixedParameter("metal", ParameterType.STRING, "Ni"))


def drop_the_cheap_source(experiment):
    experiment.search_space.update_parameter(FixedParameter("method", ParameterType.STRING, "lab"))


def add(experiment):
    stir = RangeParameter("stir", ParameterType.FLOAT, 1, 9, backfill_value=2.0)
    experiment.add_parameters_to_search_space([stir])


@pytest.mark.parametrize(
    "edit, allowed, best",
    [
        (narrow, lambda p: p["x"] >= 0.5, {"x": 0.6, "metal": "Cu"}),
        (retire, lambda p: p["metal"] != "Cu", {"x": 0.3, "metal": "Fe"}),
        (disable, lambda p: p["metal"] == "Ni", {"x": 0.3, "metal": "Ni"}),
        (fix, lambda p: p["metal"] == "Ni", {"x": 0.3, "metal": "Ni"}),
        (drop_the_cheap_source, lambda p: p["method"] == "lab", {"x": 0.3, "metal": "Cu"}),
        (add, lambda p: 1 <= p["stir"] <= 9, {"x": 0.3, "metal": "Cu", "stir": 2.0}),
    ],
)
def test_an_edit_changes_what_is_allowed_but_loses_nothing(edit, allowed, best, tmp_path):
    client, experiment = started()
    edit(experiment)
    client.save_to_json_file(tmp_path / "a.json")
    client = Client.load_from_json_file(tmp_path / "a.json")
    assert best_trial(client).parameters == best | {"method": "lab"}
    assert client.get_best_parameterization()[2] == best_trial(client).trial_index
    assert cost_trace(client).cumulative_cost.iloc[-1] == 15 * 6
    assert len(client._generation_strategy.adapter.model("y").train_targets) == 30
    points = run(client, 1, batch=2)
    assert len(points) == 2 and all(map(allowed, points))


def test_improvement_is_measured_inside_the_narrowed_space():
    client, experiment = started()
    narrow(experiment)
    (point,) = run(client, 1, fixed_parameters={"method": "lab"})
    assert point["metal"] == "Cu" and point["x"] < 0.53


def test_a_widened_bound_and_a_new_label_are_searched(monkeypatch):
    monkeypatch.undo()  # exact results need the full fit
    client = make_client([X, METAL], "y", **SINGLE)
    run(client, 6, lambda p: {"y": p["x"]})
    experiment_of(client).search_space["x"].update_range(upper=3)
    experiment_of(client).search_space["metal"].add_values(["Zn"])
    assert max(p["x"] for p in run(client, 2, lambda p: {"y": p["x"]})) > 1
    assert run(client, 1, lambda p: {"y": 0.0}, fixed_parameters={"metal": "Zn"})


def test_a_retired_rank_and_a_retired_step_still_teach():
    size = ChoiceParameterConfig("size", ["S", "M", "L", "XL"], "str", is_ordered=True)
    client = make_client([size, RangeParameterConfig("n", (1, 4), "int", 1)], **SINGLE)
    for i, label in enumerate(size.values * 2):
        tell(client, {"size": label, "n": 1 + i // 2}, y=float(i))
    experiment_of(client).search_space["size"].set_values(["M", "L", "XL"])
    experiment_of(client).search_space["n"].set_values([2, 3, 4])
    (point,) = run(client, 1, lambda p: {"y": 9.0})
    assert point["size"] != "S" and point["n"] > 1
    assert best_trial(client).parameters == {"size": "L", "n": 2}


def test_a_retired_source_keeps_its_cost_and_can_come_back():
    client = make_client(initial=2)
    add_source(client, "mesh", 3)
    run(client, 6)
    experiment_of(client).search_space["method"].set_values(["cheap", "lab"])
    client.set_generation_strategy(gpplus_strategy("method", "lab", COSTS, initial=2))
    assert cost_trace(client).cumulative_cost.iloc[-1] == 2 * (5 + 1 + 3)
    assert run(client, 1)[0]["method"] != "mesh"
    add_source(client, "mesh", 3)
    assert run(client, 1, fixed_parameters={"method": "mesh"})[0]["method"] == "mesh"


def test_an_edit_renews_patience_but_loading_does_not(tmp_path):
    client = make_client(patience=1, rules=["x <= 0.95"])
    assert len(run(client, 20, lambda p: {"y": 1.0})) == 7
    client.save_to_json_file(tmp_path / "a.json")
    client = Client.load_from_json_file(tmp_path / "a.json")
    assert run(client, 1) == []
    experiment_of(client).search_space["x"].update_range(lower=-1)
    assert len(run(client, 20, lambda p: {"y": 1.0})) == 1


def test_a_cost_model_never_meets_a_retired_label():
    client, experiment = started(cost_model=lambda X: X.new_tensor([1, 2, 3])[X[..., 1:2].long()])
    run(client, 1, fixed_parameters={"method": "cheap", "metal": "Cu"})
    experiment.search_space["metal"].set_values(["Fe", "Ni", "Zn"])
    assert run(client, 1, lambda p: {"y": 1.0})[0]["metal"] != "Cu"


@pytest.mark.filterwarnings("ignore:.* no place on")
def test_the_ends_of_a_logit_scale_are_left_out():
    client = make_client([X], **SINGLE)
    share = RangeParameter("x", ParameterType.FLOAT, 0.1, 0.9, logit_scale=True)
    experiment_of(client).search_space.update_parameter(share)
    attach_results(client, pd.DataFrame({"x": np.linspace(0, 1, 9), "y": np.arange(9)}))
    assert best_trial(client).value == 1 and 0.1 <= run(client, 1)[0]["x"] <= 0.9


def test_candidates_follow_the_search_space():
    client = make_client(candidates=grid_table(), initial=1)
    run(client, 2)
    narrow(experiment_of(client))
    retire(experiment_of(client))
    with pytest.warns(AxOptimizationWarning, match="18 of the candidates lie outside"):
        points = run(client, 1, batch=30)
    assert len(points) >= 10 and all(p["x"] > 0.5 and p["metal"] != "Cu" for p in points)


@pytest.mark.parametrize("objective", ["w", "-y, w"])
@pytest.mark.filterwarnings("ignore:No trial has reported")
def test_an_objective_that_old_trials_lack(objective):
    client, _ = started(initial=2)
    client.configure_optimization(objective)
    points = run(client, 6, lambda p: measure(p) | {"w": p["x"]})
    assert len(points) == 6 and len(cost_trace(client)) == 36
    assert experiment_of(client).trials[35].generator_run.gen_metadata["phase"] == "model"


@pytest.mark.filterwarnings("ignore:table has no column")
@pytest.mark.filterwarnings("ignore:No trial has reported")
def test_a_metric_that_is_never_reported_stops_the_campaign():
    client, _ = started(limits=["mas <= 1"])
    with pytest.raises(DataRequiredError, match=r"No trial has reported \['mas'\]"):
        run(client, 9, lambda p: measure(p) | {"mass": 0.5})
    assert len(cost_trace(client)) == 33


def test_a_simulator_that_reports_one_of_two_objectives():
    client = make_client([X, METHOD], "-y, w", initial=0)
    lab = pd.DataFrame({"x": [0, 0.1, 0.2, 1], "method": "lab"}).assign(w=lambda t: t.x)
    cheap = pd.DataFrame({"x": np.linspace(0, 1, 15), "method": "cheap"})
    attach_results(client, lab.assign(y=np.sin(8 * lab.x)))
    with pytest.warns(AxOptimizationWarning, match="no column 'w'"):
        attach_results(client, cheap.assign(y=np.sin(8 * cheap.x) + 2))
    predicted = client.predict([{"x": 0.6, "method": "lab"}])[0]
    assert predicted["y"][0] == pytest.approx(np.sin(4.8), abs=0.5)
    assert len(run(client, 1, lambda p: {"y": 0.0})) == 1


@pytest.mark.parametrize("kind, total", [("float", 1), ("float", 100), ("int", 100)])
@pytest.mark.slow
def test_parts_that_add_up_to_a_total(kind, total):
    parts = [RangeParameterConfig(name, (0, total), kind) for name in "abc"]
    rules = [f"a + b + c <= {total}", f"2 * a + 2 * b + 2 * c >= {2 * total}"]
    client = make_client([*parts, METHOD], rules=rules, initial=4)

    def evaluate(p):
        return {"y": (p["a"] / total - 0.2) ** 2 + (p["b"] / total - 0.5) ** 2}

    points = run(client, 8, evaluate) + run(client, 7, evaluate, fixed_parameters={"method": "lab"})
    assert len(points) == 15 and best_trial(client).value < 0.005
    assert all(experiment_of(client).search_space.check_membership(p) for p in points)


def test_old_results_outside_the_space():
    rate = RangeParameterConfig("rate", (0.1, 1), "float", scaling="log")
    client = make_client([rate, X, METHOD], rules=["x <= 0.5"])
    table = pd.DataFrame(
        {"rate": [0.5, 0.5, 7, 0, 0.2], "x": [0.1, 0.9, 0.1, 0.1, 0.4], "y": [5, 1, 2, 0, 4]}
    ).assign(method="lab")
    with pytest.warns(AxOptimizationWarning) as caught:
        assert attach_results(client, table) == [0, 1, 2, 3, 4]
    assert [str(w.message)[:12] for w in caught if w.category is AxOptimizationWarning] == [
        "Rows [1, 2] ",
        "Rows [3] hav",
    ]
    assert best_trial(client).value == 4 and cost_trace(client).cumulative_cost.iloc[-1] == 25
    assert len(client._generation_strategy.adapter.model("y").train_targets) == 4
    with pytest.warns(AxOptimizationWarning, match=r"Trials \[3\] are left out"):
        run(client, 1)


@pytest.mark.parametrize(
    "spoil, message",
    [
        (lambda t: t.assign(x=[*t.x[:-1], None]), "'x' has missing values, in rows 29"),
        (lambda t: t.assign(x=[*t.x[:-1], "n/a"]), "'x' should hold numbers"),
        (lambda t: t.assign(method=[*t.method[:-1], "lba"]), "Did you mean 'lab'"),
        (lambda t: t.rename(columns={"y": "yy"}), "Did you mean 'yy'"),
    ],
)
def test_one_bad_row_attaches_nothing(spoil, message):
    client = make_client()
    with pytest.raises(ValueError, match=message):
        attach_results(client, spoil(grid_table()))
    assert not experiment_of(client).trials and experiment_of(client).lookup_data().empty


def test_attached_results_reach_the_clients_own_database(tmp_path):
    config = StorageConfig(url=f"sqlite:///{tmp_path}/own.db")
    db.init_engine_and_session_factory(url=config.url, force_init=True)
    db.create_all_tables(db.get_engine())
    client = Client(storage_config=config)
    client.configure_experiment([X, METAL, METHOD], name="own")
    client.configure_optimization("-y")
    client.set_generation_strategy(gpplus_strategy("method", "lab", COSTS))
    attach_results(client, grid_table())
    loaded = Client.load_from_database("own", config)
    assert list(loaded.summarize().y) == pytest.approx(list(grid_table().y))
    assert set(loaded.summarize().trial_status) == {"COMPLETED"}


def test_the_service_api_takes_a_table_that_lacks_a_later_parameter():
    client = AxClient(gpplus_strategy(cost_metric="hours"), verbose_logging=False)
    client.create_experiment(
        [{"name": "x", "type": "range", "bounds": [0.0, 1.0]}],
        objectives={"y": ObjectiveProperties(minimize=True)},
    )
    gas = ChoiceParameter("gas", ParameterType.STRING, ["air", "N2"], True, backfill_value="air")
    client.experiment.add_parameters_to_search_space([gas])
    attach_results(client, pd.DataFrame({"x": [0.2, 0.4], "y": [2, 1], "hours": [3, 4]}))
    assert best_trial(client).parameters == {"x": 0.4, "gas": "air"}
    assert list(cost_trace(client).cumulative_cost) == [3, 7]
