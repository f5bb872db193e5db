"""Changing a parameter's bounds or labels."""

import pytest
from ax.api.configs import ChoiceParameterConfig, RangeParameterConfig
from ax.core.parameter import ParameterType, RangeParameter

from ax_integration import best_trial, edit_parameter, hooks, load_campaign, save_campaign
from ax_integration.storage.snapshot import Snapshot
from tests.ax_integration.loop import METAL, METHOD, X, make_client, tell

SPACE = [
    X,
    METAL,
    METHOD,
    RangeParameterConfig("turns", (1, 9), "int", scaling="log"),
    RangeParameterConfig("gap", (0, 0.5), "float", step_size=0.1),
    ChoiceParameterConfig("gas", ["N2", "Ar"], "str", is_ordered=False),
]


def parameter(client, name):
    return hooks.experiment_of(client).search_space[name]


def test_only_what_is_still_allowed_is_best():
    client = make_client()
    for x, metal, y in [(0.9, "Fe", 1), (0.2, "Ni", 2), (0.3, "Cu", 3)]:
        tell(client, {"x": x, "metal": metal, "method": "lab"}, y=y)
    edit_parameter(client, "x", bounds=(0, 0.5))
    assert best_trial(client).value == 2
    edit_parameter(client, "metal", values=["Cu"])
    assert best_trial(client).value == 3
    edit_parameter(client, "metal", values=["Cu", "Ni", "Zn"])
    assert best_trial(client).value == 2 and not parameter(client, "metal").is_ordered


@pytest.mark.parametrize("file", ["a.json", "a.db"])
def test_all_else_about_a_parameter_stays(tmp_path, file):
    client = make_client(SPACE)
    stir = RangeParameter("stir", ParameterType.FLOAT, 0, 500, backfill_value=100.0)
    hooks.experiment_of(client).add_parameters_to_search_space([stir])
    save_campaign(client, path := tmp_path / file)
    edit_parameter(path, "turns", bounds=(20, 50))
    edit_parameter(path, "gap", bounds=(0.3, 0.7))
    edit_parameter(path, "gas", values=["N2", "Ar", "He"])
    edit_parameter(path, "stir", bounds=(200, 300))
    loaded = load_campaign(path)
    turns = parameter(loaded, "turns")
    assert (turns.lower, turns.upper, turns.log_scale) == (20, 50, True)
    assert parameter(loaded, "gap").values == [*parameter(client, "gap").values[3:], 0.6, 0.7]
    assert not parameter(loaded, "gas").is_ordered
    assert parameter(loaded, "stir").backfill_value == 100


@pytest.mark.parametrize(
    "name, edit, message",
    [
        ("x", {}, "either bounds or values"),
        ("trns", {"bounds": (1, 2)}, "turns"),
        ("x", {"bounds": (1, 0)}, "the lower first"),
        ("x", {"bounds": (0, float("inf"))}, "finite"),
        ("x", {"bounds": 3}, "two finite"),
        ("x", {"values": [0, 1]}, "takes bounds"),
        ("turns", {"bounds": (1, 2.5)}, "2.5 is not of its type"),
        ("turns", {"bounds": (0, 2)}, "log"),
        ("gap", {"bounds": (0, 1e9)}, "steps of 0.1"),
        ("metal", {"bounds": (0, 1)}, "takes values"),
        ("metal", {"values": "Fe"}, "a list"),
        ("metal", {"values": ["Fe", "Fe"]}, "different"),
        ("metal", {"values": ["Fe", 3]}, "3 is not of its type"),
        ("method", {"values": ["lab", "rig"]}, "add_source"),
        ("method", {"values": ["cheap"]}, "target_source"),
    ],
)
def test_a_bad_edit_changes_nothing(name, edit, message):
    client = make_client(SPACE)
    edit_parameter(client, "x", bounds=(0, 1))
    before = Snapshot.of(client)
    with pytest.raises(ValueError, match=message):
        edit_parameter(client, name, **edit)
    assert Snapshot.of(client) == before
