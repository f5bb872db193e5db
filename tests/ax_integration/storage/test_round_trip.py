"""What is stored is the same problem."""

import uuid

import pytest
from ax.api.configs import ChoiceParameterConfig, DerivedParameterConfig, RangeParameterConfig
from ax.core.parameter import ChoiceParameter, FixedParameter, ParameterType, RangeParameter
from ax.core.parameter_constraint import ParameterConstraint
from ax.core.types import ComparisonOp
from ax.storage.json_store.encoders import outcome_constraint_to_dict
from ax.storage.sqa_store.encoder import Encoder
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from ax_integration import hooks, run_campaign
from ax_integration.storage import json_file, notes
from ax_integration.storage.access import open_store
from ax_integration.storage.rows import ExactEncoder
from tests.ax_integration.loop import METAL, METHOD, X, make_client, measure
from tests.ax_integration.storage.stores import loaded_by_ax, named

WEIGHTS = st.sampled_from([1, -1, 2, -0.5, 1 / 3, -7e-9, 1.5e7])
BOUNDS = st.sampled_from([0, 5, -1.25, 0.1 + 0.2, 3e-12, -4e15])
SPACE = [
    X,
    RangeParameterConfig("dose", (1e-7, 1 / 3), "float", scaling="log"),
    RangeParameterConfig("turns", (1, 9), "int"),
    RangeParameterConfig("z", (0, 1), "float"),
    ChoiceParameterConfig("grade", ["low", "mid", "high"], "str", is_ordered=True),
    DerivedParameterConfig("rest", "1 - x", "float"),
    METAL,
    METHOD,
]
DESIGN = {"x": 0.75, "dose": 0.1, "turns": 2, "z": 0.25, "grade": "mid", "rest": 0.25}
DESIGN |= {"metal": "Ni", "method": "lab"}
ADDED = [
    RangeParameter("stir", ParameterType.FLOAT, 0, 500, backfill_value=0.0),
    ChoiceParameter(
        "gas", ParameterType.STRING, ["N2", "Ar"], True, sort_values=False, backfill_value="Ar"
    ),
    FixedParameter("lid", ParameterType.BOOL, False, backfill_value=False),
]
EDITS = [
    lambda e: e.search_space["x"].update_range(upper=0.5),
    lambda e: e.search_space["metal"].set_values(["Fe", "Cu"]),
    lambda e: e.add_parameters_to_search_space([parameter.clone() for parameter in ADDED]),
    lambda e: e.disable_parameters_in_search_space({"turns": 3, "grade": "low"}),
    lambda e: e.search_space.add_parameter_constraints(
        [ParameterConstraint(equality="x + 0.3 * z == 0.5")]
    ),
]


@st.composite
def sums(draw, names):
    chosen = draw(st.lists(st.sampled_from(names), min_size=1, unique=True))
    return [(draw(WEIGHTS), name) for name in chosen]


@st.composite
def aims(draw):
    """An objective, and its thresholds and constraints, in various spellings."""
    gap = draw(st.sampled_from(["", " "]))

    def written(terms, between=" + "):
        return between.join(f"{weight!r}{gap}*{gap}{name}" for weight, name in terms)

    objectives, is_sum = draw(sums(["y", "val.loss", "mass"])), draw(st.booleans())
    limits = [
        f"{name}{gap}{'>=' if weight > 0 else '<='}{gap}{draw(BOUNDS)}"
        for weight, name in objectives
        if len(objectives) > 1 and not is_sum and draw(st.booleans())
    ]
    for names in draw(st.sets(st.sampled_from([("shell", "liner", "cap"), ("heat",), ("a", "b")]))):
        operator = draw(st.sampled_from(["<=", ">="]))
        limits.append(f"{written(draw(sums(names)))}{gap}{operator}{gap}{draw(BOUNDS)}")
    return written(objectives, " + " if is_sum else ", "), limits


def numbers_of(client, directions_only=False):
    """Every weight and bound, read without the code that the stores check themselves with."""
    config = hooks.experiment_of(client).optimization_config
    multi = config.objective.is_multi_objective
    numbers = {"is multi": multi}
    for name, weight in config.objective.metric_weights:
        numbers[name] = weight / abs(weight) if multi and directions_only else weight
    for kind in ("objective_thresholds", "outcome_constraints"):
        for limit in getattr(config, kind, []):
            sign, key = 1 if limit.op is ComparisonOp.LEQ else -1, (kind, min(limit.metric_names))
            numbers[key] = sign * limit.bound
            numbers |= {(*key, name): sign * weight for name, weight in limit.metric_weights}
    return numbers


def space_and_trials_of(client):
    experiment = hooks.experiment_of(client)
    space = experiment.search_space
    samples = ["lower", "upper", "log_scale", "values", "value", "expression_str"]
    samples += ["parameter_type", "backfill_value", "default_value"]
    return (
        {name: [getattr(p, m, None) for m in samples] for name, p in space.parameters.items()},
        sorted(map(repr, space.parameter_constraints)),
        {i: (t.arm.name, t.arm.parameters, t.status) for i, t in experiment.trials.items()},
    )


def test_a_problem_with_every_edit_comes_back(store):
    limits = ["y >= 3e-12", "mass<=5", "0.25*shell + -7e-09*liner >= -1.25", "2*heat <= 0"]
    check_round_trip(store, ("2*y, -0.5*mass", limits), range(len(EDITS)))
    check_round_trip(store, ("y + -0.5*val.loss", []), [])


@pytest.mark.slow
@settings(
    max_examples=10,
    derandomize=True,
    deadline=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
@given(opt_config=aims(), edits=st.sets(st.sampled_from(range(len(EDITS)))))
def test_any_problem_comes_back(store, opt_config, edits):
    check_round_trip(store, opt_config, edits)


def check_round_trip(store, opt_config, edits):
    name = uuid.uuid4().hex
    client = named(make_client(SPACE, *opt_config, rules=["x + 2*z <= 1.75"]), name)
    results = [1.2345678901e-13, -2.5]
    for value in results:  # one design twice, which the edits may rule out
        client.complete_trial(client.attach_trial(DESIGN), {"y": (value, 0.5)})
    for edit in sorted(edits):
        EDITS[edit](hooks.experiment_of(client))
    open_store(store).save(client)
    for loaded, by_ax in ((open_store(store).load(name), False), (loaded_by_ax(store, name), True)):
        loose = by_ax and not str(store).endswith(".json")
        expected = pytest.approx(numbers_of(client, loose), rel=1e-15, abs=0)
        assert numbers_of(loaded, loose) == expected
        assert space_and_trials_of(loaded) == space_and_trials_of(client)
        data = hooks.experiment_of(loaded).lookup_data().df
        assert list(data["mean"]) == pytest.approx(results, rel=1e-14, abs=0)


def test_what_sql_cannot_keep_is_refused_before_any_trial(tmp_path):
    client = make_client()
    logit = RangeParameter("x", ParameterType.FLOAT, 0.1, 0.9, logit_scale=True)
    hooks.experiment_of(client).search_space.update_parameter(logit)
    with pytest.raises(ValueError, match=r"can't keep this problem.*logit"):
        run_campaign(client, measure, max_trials=1, save_to=tmp_path / "a.db")
    assert not hooks.experiment_of(client).trials
    assert open_store(tmp_path / "a.db").load("test") is None


def test_a_store_that_would_change_the_problem_says_how(store, name, monkeypatch):
    """Here the stores are given Ax's own encoders, which keep one metric of a sum."""
    monkeypatch.setattr(notes, "of_aims", lambda _: {})
    monkeypatch.setattr(json_file, "_limit_to_dict", outcome_constraint_to_dict)
    monkeypatch.setattr(
        ExactEncoder, "outcome_constraint_to_sqa", Encoder.outcome_constraint_to_sqa
    )
    client = named(make_client(limits=["a + 3*b <= 2"]), name)
    with pytest.raises(ValueError, match=r"a \+ 3\*b <= 2 becomes [ab] <= 2"):
        run_campaign(client, measure, max_trials=1, save_to=store)
    assert not hooks.experiment_of(client).trials and open_store(store).load(name) is None


def test_json_encodes_only_the_trial_that_changed(tmp_path, monkeypatch):
    client, store = make_client(), open_store(tmp_path / "a.json")
    for x in (0.1, 0.2, 0.3):
        client.attach_trial({"x": x, "metal": "Cu", "method": "lab"})
    store.save(client)
    encoded, text = [], json_file._text
    monkeypatch.setattr(json_file, "_text", lambda value: encoded.append(value) or text(value))
    client.complete_trial(1, {"y": 4.0})
    client.get_next_trials(1)
    store.save(client)
    assert [value.index for value in encoded if hasattr(value, "arm")] == [1, 3]
    assert not any(hasattr(value, "current_node") for value in encoded)
    assert space_and_trials_of(store.load(None)) == space_and_trials_of(client)
