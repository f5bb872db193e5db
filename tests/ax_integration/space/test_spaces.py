"""Forbidden designs and dependent parameters, with the rest of the strategy."""

import numpy as np
import pandas as pd
import pytest
from ax.api.client import Client
from ax.api.configs import ChoiceParameterConfig, DerivedParameterConfig, RangeParameterConfig
from ax.exceptions.core import UnsupportedError

from ax_integration import CampaignOverview, attach_results, best_trial, gpplus_strategy
from ax_integration.strategy import trial_data_of
from tests.ax_integration.loop import METAL, METHOD, SINGLE, X, make_client, run, tell

pytestmark = pytest.mark.usefixtures("quick_fits")
HEAT = RangeParameterConfig("heat", (20, 100), "float")
STIRRER = ChoiceParameterConfig(
    "stirrer", ["none", "paddle"], "str", dependent_parameters={"paddle": ["blade", "rpm"]}
)
BLADE = ChoiceParameterConfig(
    "blade", ["flat", "pitched"], "str", dependent_parameters={"pitched": ["angle"]}
)
TREE = (
    RangeParameterConfig("angle", (10, 60), "int"),
    BLADE,
    STIRRER,
    RangeParameterConfig("rpm", (50, 500), "float", scaling="log"),
    X,
)


def reloaded(client, tmp_path):
    client.save_to_json_file(str(tmp_path / "saved.json"))
    return Client.load_from_json_file(str(tmp_path / "saved.json"))


def mixing(point):
    own = 100 / point.get("rpm", 40) + abs(point.get("angle", 0) - 45) / 100
    return {"y": (point["x"] - 0.3) ** 2 + own - (point.get("method") == "cheap"), "z": point["x"]}


def test_the_optimum_on_an_edge_is_reached_and_never_passed(tmp_path):
    def rate(point):
        return {"y": point["heat"] * (4 if point["metal"] == "Cu" else 1)}

    client = make_client((HEAT, METAL), "y", forbid=["metal == 'Cu' and heat > 35"], **SINGLE)
    tell(client, {"heat": 90.0, "metal": "Cu"}, y=360.0)
    points = run(client, 3, rate, batch=2)
    client = reloaded(client, tmp_path)
    points += run(client, 3, rate)
    assert max(point["heat"] for point in points if point["metal"] == "Cu") <= 35
    assert 139.9 < best_trial(client).value <= 140


def test_rules_read_sources_integers_logs_and_derived_parameters():
    parameters = (
        RangeParameterConfig("x", (1e-3, 10), "float", scaling="log"),
        RangeParameterConfig("n", (1, 9), "int"),
        DerivedParameterConfig("total", "x + 2 * n", "float"),
        METHOD,
    )
    rules = ["method == 'lab' and total > 12", "n % 2 == 0", "method == 'cheap' and x * n < 0.1"]
    client = make_client(parameters, "y, z", forbid=rules)
    points = run(client, 5, lambda p: {"y": p["total"], "z": -p["x"]}, batch=2)
    assert len(points) == 10 and {point["method"] for point in points} == {"lab", "cheap"}
    assert not any(eval(rule, {}, point) for rule in rules for point in points)
    assert max(point["total"] for point in points) <= 12  # no cheap trial where the lab can't go


def test_a_value_on_the_edge_is_judged_to_the_last_digit():
    table = pd.DataFrame({"x": np.linspace(0, 1, 11)})
    client = make_client((X,), forbid="x > 0.6 or x <= 0.2", candidates=table, **SINGLE)
    assert sorted(p["x"] for p in run(client, 9)) == [x for x in table.x if 0.2 < x <= 0.6]
    odd = RangeParameterConfig("x", (0.1, 0.7), "float")
    for edge in (0.15, 0.3, 0.45, 0.55):
        client = make_client((odd,), forbid=[f"x > {edge}", f"x < {edge}"], **SINGLE)
        tell(client, {"x": edge}, y=1.0)
        assert best_trial(client).parameters == {"x": edge}


@pytest.mark.parametrize(
    "rule, fixed, message",
    [
        ("x >= 0", None, "forbid leaves nothing"),
        ("method == 'lab'", None, "on the target source"),
        ("metal == 'Cu'", {"metal": "Cu"}, "With fixed_parameters"),
        ("metal == 'cu'", None, "Did you mean 'Cu'"),
        ("metl == 'Cu'", None, "Did you mean 'metal'"),
    ],
)
def test_rules_that_cannot_be_meant_are_refused(rule, fixed, message):
    with pytest.raises(ValueError, match=message):
        make_client(forbid=[rule]).get_next_trials(1, fixed)


def test_a_saved_rule_is_parsed_again(tmp_path):
    path = tmp_path / "saved.json"
    make_client(forbid=["x > 0.5"]).save_to_json_file(str(path))
    path.write_text(path.read_text().replace("x > 0.5", "print(x)"))
    with pytest.raises(ValueError, match="the call of 'print'"):
        Client.load_from_json_file(str(path))
    with pytest.raises(ValueError, match="the call of 'print'"):
        gpplus_strategy(forbid=["print(x)"])


def test_a_source_may_be_forbidden_and_a_rules_label_retired():
    client = make_client(forbid=["metal == 'Ni'", "method == 'cheap'"])
    points = run(client, 3)
    client._experiment.search_space["metal"].set_values(["Fe", "Cu"])
    points += run(client, 1)
    assert len(points) == 4 and {point["method"] for point in points} == {"lab"}


@pytest.mark.slow
def test_suggestions_hold_only_active_parameters(tmp_path):
    rules = ["rpm > 400", "not angle >= 20"]
    client = make_client((*TREE, METHOD), limits=["z <= 0.9"], forbid=rules, initial=4, budget=60)
    points = run(client, 5, mixing, batch=2)
    client = reloaded(client, tmp_path)
    points += run(client, 1, mixing)
    for point in points:
        client._experiment.search_space.check_membership(point, raise_error=True)
        assert point.get("rpm", 0) <= 400 and point.get("angle", 20) >= 20
    assert {point.get("blade") for point in points} == {None, "flat", "pitched"}
    assert client.get_best_parameterization()[0] == best_trial(client).parameters
    (prediction,) = client.predict([{"stirrer": "none", "x": 0.3, "method": "lab"}])
    assert prediction["y"][0] == pytest.approx(2.95, abs=0.7)
    (page,) = client.compute_analyses([CampaignOverview()], display=False)
    assert "ErrorAnalysisCard" not in {type(card).__name__ for card in page.flatten()}


def test_fixing_a_dependent_parameter_asks_for_its_branch():
    client = make_client(TREE, **SINGLE)
    (point,) = run(client, 1, mixing, fixed_parameters={"angle": 30})
    assert (point["stirrer"], point["blade"], point["angle"]) == ("paddle", "pitched", 30)
    for _ in range(7):
        (point,) = run(client, 1, mixing, fixed_parameters={"stirrer": "none", "x": 0.5})
        assert point == {"stirrer": "none", "x": 0.5}
    with pytest.raises(ValueError, match="needs 'stirrer' to be 'paddle'"):
        client.get_next_trials(1, {"stirrer": "none", "rpm": 60.0})


def test_tables_may_leave_inactive_cells_blank_or_fill_them():
    table = pd.DataFrame(
        {
            "stirrer": ["none", "none", "paddle", "paddle"],
            "blade": [None, "flat", "flat", "pitched"],
            "rpm": [None, 0, 100, 200],
            "angle": [None, None, None, 30],
            "x": [0.2, 0.2, 0.4, 0.6],
        }
    )
    history = {"old": table.assign(y=[3, 3.1, 1, 0.6])}
    client = make_client(TREE, candidates=table, history=history, **SINGLE)
    assert sorted(map(len, run(client, 5, mixing))) == [2, 4, 5]
    attach_results(client, table.assign(y=1.0))
    assert all(record.allowed for record in trial_data_of(client).records)
    with pytest.raises(ValueError, match="rpm"):
        attach_results(client, table.assign(y=1.0, rpm=np.nan))


def test_a_source_may_have_parameters_of_its_own():
    method = ChoiceParameterConfig("method", METHOD.values, "str", False, {"cheap": ["metal"]})
    points = run(make_client((X, METAL, method)), 8)
    assert len(points) == 8 and all(("metal" in p) == (p["method"] == "cheap") for p in points)


def test_a_constraint_on_a_dependent_parameter_is_refused():
    with pytest.raises(UnsupportedError, match="as a rule in forbid"):
        make_client(TREE, rules=["angle + x <= 50"], **SINGLE).get_next_trials(1)
