"""Rules against Python's own reading of them, and the search around them."""

import itertools
import math
import re

import pytest
import torch
from botorch.fit import fit_gpytorch_mll
from gpytorch.mlls import ExactMarginalLogLikelihood
from hypothesis import example, given, settings
from hypothesis import strategies as st

from botorch_gpplus import (
    CostAwareExpectedImprovement,
    Forbidden,
    LatentVariableGP,
    optimize_acqf_multi_source,
)
from botorch_gpplus.modules.dependents import Dependents
from botorch_gpplus.optim.edges import along_edges
from botorch_gpplus.space.search_space import Space

NAMES = ["a", "b", "anode", "cathode", "stirred"]
LABELS = {"anode": ["Na", "K", "Li"], "cathode": ["Li", "Na"], "stirred": [False, True]}
GRID = list(itertools.product([-2, 0, 0.5, 3], [-1, 0, 2], range(3), range(2), range(2)))
ROWS = torch.tensor(GRID, dtype=torch.double)
POINTS = [
    {n: LABELS[n][v] if n in LABELS else float(v) for n, v in zip(NAMES, row, strict=True)}
    for row in GRID
]
SEEDED = settings(max_examples=150, derandomize=True, deadline=None, database=None)


def spaced(*parts):
    choices = (st.sampled_from(part) if isinstance(part, list) else part for part in parts)
    return st.tuples(*choices).map(" ".join)


def listed(items):
    return st.lists(st.sampled_from(items), min_size=1, max_size=3).map(
        lambda chosen: f"({', '.join(chosen)},)"
    )


numbers = st.recursive(
    st.sampled_from(["a", "b", "0", "2", ".5", "3.", "1e1"]),
    lambda inner: (
        spaced(inner, ["+", "-", "*"], inner)
        | spaced(inner, ["/", "//", "%"], ["2", "-4", "(a * a + 1)"])
        | spaced(["-", "+"], inner)
        | spaced(["("], inner, [")"])
        | spaced(["a", "b", "(a - b)"], ["** 2", "** 2 ** 1", "** 3"])
    ),
    max_leaves=4,
)
ORDERS = ["<", "<=", ">", ">=", "==", "!="]
rules = st.recursive(
    spaced(numbers, ORDERS, numbers)
    | spaced(numbers, ORDERS, numbers, ORDERS, numbers)
    | spaced(numbers, ["in", "not in"], listed(["0", "-2", "0.5", "4"]))
    | spaced(["anode", "'Na'"], ["==", "!="], ["cathode", "anode"])
    | spaced(["anode"], ["in", "not in"], listed(["'Na'", '"K"', "'Li'"]))
    | st.sampled_from(["stirred", "stirred == False"]),
    lambda inner: (
        spaced(inner, ["and", "or"], inner) | spaced(["not"], inner) | spaced(["("], inner, [")"])
    ),
    max_leaves=5,
)


counts = spaced(
    st.lists(rules, min_size=1, max_size=4).map(lambda parts: f"count({', '.join(parts)})"),
    ORDERS,
    ["0", "1", "1.5", "2", "9"],
)


@SEEDED
@given(rules | counts | spaced(["not"], counts) | spaced(counts, ["and", "or"], rules))
@example("1 <= count(a > 0, b > 0, stirred) < 3")
@example("-a ** 2 < -1 or not b > 0 and stirred")
@example("not -1 < a <= b")
def test_a_rule_means_what_python_means(rule):
    forbidden, code = Forbidden([rule], NAMES, LABELS), compile(rule, "rule", "eval")
    expected = [bool(eval(code, {"count": lambda *holds: sum(holds)}, point)) for point in POINTS]
    assert forbidden(ROWS).tolist() == expected
    assert (forbidden.margins(ROWS, free=[0, 1]) > 0).any(-1).tolist() == expected


PIECES = [*NAMES, *ORDERS, *"()[],.'`+-*%:", "**", "not", "in", "and", "or", "1", "'K'", "True"]
PIECES += ["count(", "\\", "\n", "#", "\0"]


@SEEDED
@given(st.text(max_size=12) | st.lists(st.sampled_from(PIECES), max_size=7).map(" ".join))
def test_any_text_is_a_rule_or_a_value_error(text):
    try:
        forbidden = Forbidden([text], NAMES, LABELS)
    except ValueError as error:
        assert "In the forbid rule" in str(error)
    else:
        assert forbidden(ROWS).shape == (len(ROWS),)


@pytest.mark.parametrize(
    "rule, message",
    [
        ("abs(a) > 1", "the call of 'abs'"),
        ("a.real > 1", "'.real' is not allowed"),
        ("a[0] > 1", "'[' is not allowed"),
        ("a if b else 1", "'if' is not allowed"),
        ("a = 1", "'=' is not allowed"),
        ("a << 2 > 1", "'<<' is not allowed"),
        ("a > 1 & b > 1", "'&' is not allowed"),
        ("a >", "ends too early"),
        ("(a > 1", "ends too early"),
        ("", "ends too early"),
        ("a > 1) or (b > 1", "')' is not allowed"),
        ("a in b", "'b' in place of a list"),
        ("a in (1, b)", "'b' in a list"),
        ("a > 1, b > 1", "'a > 1, b > 1' is not allowed"),
        ("count(a, b) > 1", "'a' is not a condition"),
        ("count(a > 0, b > 0)", "is not a condition"),
        ("count(a > 0) > b", "must be compared with a number"),
        ("count(count(a > 0) > 0) > 0", "outside any other count"),
        ("count(*a) > 0", "'*a' is not allowed"),
        ("a + 1", "'a + 1' is not a condition"),
        ("(a > 1) + 1 > 0", "'a > 1' is a condition"),
        ("anod == 'K'", "Did you mean 'anode'?"),
        ("anode in ('K', 'Naa')", "Did you mean 'Na'?"),
        ("anode == Li", "Did you mean the label 'Li', in quotes?"),
        ("anode > 'K'", "have no order"),
        ("a == 'K'", "a label and a number"),
        ("anode * 2 > 1", "can't be used in arithmetic"),
        ("(" * 500 + "a > 1" + ")" * 500, "nested too deeply"),
        ("(" * 11 + "not " * 10 + "a > 1" + ")" * 11, "nested too deeply"),
        ("-" * 1990 + "a > 1", "nested too deeply"),
        ("-" * 500 + "a > 1", "nested too deeply"),
        ("a > 1 or " * 500 + "a > 1", "too long"),
        (print, "must be text"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_errors_name_the_part(rule, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        Forbidden([rule], NAMES, LABELS)


def test_odd_names_huge_powers_long_sums_and_missing_values():
    X = torch.tensor([[1.0, 5.0], [3.0, math.nan]], dtype=torch.double)

    def holds(rule):
        return Forbidden(rule, ["lambda", "Temp (°C)"])(X).tolist()

    assert holds("lambda < 9 ** 9 ** 9 ** 9") == [True, True]
    assert holds("1+" * 900 + "lambda > 902") == [False, True]
    assert holds("not `Temp (°C)` > 9") == holds("`Temp (°C)` != 1") == [True, False]
    assert holds("`Temp (°C)` > 9 or lambda > 2") == [False, True]


def test_what_python_would_refuse_or_alter_is_read_as_it_was_written():
    X = torch.tensor([[8.0, 0, 1], [9, 1, 2]], dtype=torch.double)
    names, labels = ["µ", "path", "count"], {"path": ["C:\\new", "a`b"]}
    for rule in [
        "µ == 08",
        "  µ > 7\nand\tµ in (8)",
        "path == 'C:\\new'",
        "not`path`in['a`b']",
        "count(count < 2) > 0",
        "(" * 10 + "not " * 10 + "µ in [+8, - 1]" + ")" * 10,
    ]:
        assert Forbidden(rule, names, labels)(X).tolist() == [True, False], rule


def test_a_count_forbids_only_what_holds_whatever_is_missing():
    X = torch.tensor([[1.0, math.nan, 0]], dtype=torch.double)
    verdicts = {"> 0": True, "> 1": False, "< 2": False, "< 3": True, "== 1": False, "!= 3": True}
    for ending, expected in verdicts.items():
        assert Forbidden(f"count(a > 0, b > 0, c > 0) {ending}", list("abc"))(X) == expected


def square(*rules):
    bounds = torch.tensor([[0.0, 0.0], [1.0, 100.0]], dtype=torch.double)
    return Space(bounds, forbidden=Forbidden(rules, ["a", "b"]))


@pytest.mark.parametrize("rule", ["not 0.5 < a + b / 100 < 0.50001", "a > 0", "b != 20"])
def test_a_sliver_is_sampled(rule):
    X = square(rule).sample(32, seed=0)
    assert len(X) > 8 and not any(eval(rule, {}, {"a": a, "b": b}) for a, b in X.tolist())


def test_a_climb_follows_a_curved_edge():
    space = square("a ** 2 + (b / 100) ** 2 > 1")
    start = torch.tensor([0.9, 5.0], dtype=torch.double)
    end = space.mended(along_edges(lambda X: 3 * X[:, 0] + X[:, 1] / 25, start, space)[None])
    assert space.contains(end) and end[0].tolist() == pytest.approx([0.6, 80], rel=5e-3)


def fitted(X, Y, **options):
    model = LatentVariableGP(X, Y, **options)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model), seed=0)
    return model


def test_the_optimiser_improves_on_the_best_allowed_point(quick_fits):
    X = torch.rand(12, 2, dtype=torch.double) * torch.tensor([1, 100])
    acquisition = CostAwareExpectedImprovement(fitted(X, X[:, :1] + X[:, 1:] / 100), [1])
    space = square("a ** 2 + (b / 100) ** 2 > 0.5")
    found, _ = optimize_acqf_multi_source(acquisition, space.bounds, 2, forbid=space.forbidden)
    assert space.contains(found).all()
    assert found[0, 0] + found[0, 1] / 100 > 0.98
    with pytest.raises(ValueError, match="No point was found that the forbid rules allow"):
        optimize_acqf_multi_source(acquisition, space.bounds, forbid=square("a >= 0").forbidden)


def test_an_inactive_column_has_no_effect_and_is_not_searched(quick_fits):
    X = torch.rand(12, 3, dtype=torch.double)
    X[:, 0] = torch.arange(12) % 2
    Y = (X[:, 1] - X[:, 0] * (1 + X[:, 2])).unsqueeze(-1)
    model = fitted(X, Y, cat_dims=[0], input_transform=Dependents({0: {1: [2]}}, {2: 0.5}))
    rows = X.new_tensor([[0, 0.3, 0.1], [0, 0.3, 0.9], [1, 0.3, 0.1], [1, 0.3, 0.9]])
    mean = model.posterior(rows).mean.flatten()
    assert mean[0] == pytest.approx(float(mean[1]), abs=1e-9) and mean[2] > mean[3] + 0.4
    bounds = X.new_tensor([[0, 0, 0], [1, 1, 1]])
    found, _ = optimize_acqf_multi_source(
        CostAwareExpectedImprovement(model, [1]), bounds, fixed_features={0: 0}
    )
    assert found[0, 2] == 0.5
    with pytest.raises(ValueError, match="depend on each other"):
        Dependents({0: {1: [1]}, 1: {1: [0]}}, {0: 0, 1: 0})
