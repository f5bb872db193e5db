"""What an experiment's problem means, however it was spelt."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from ax.core.objective import Objective
from ax.core.optimization_config import OptimizationConfig
from ax.core.outcome_constraint import OutcomeConstraint
from ax.core.parameter import (
    ChoiceParameter,
    DerivedParameter,
    FixedParameter,
    Parameter,
    RangeParameter,
)
from ax.core.search_space import SearchSpace
from ax.core.types import ComparisonOp
from ax.utils.common.sympy import (
    extract_metric_weights_from_objective_expr,
    parse_objective_expression,
)

from ax_integration.data.set_points import set_points

Problem = tuple[SearchSpace, OptimizationConfig | None]


@dataclass(frozen=True)
class Statement:
    """One part of a problem: its `text` for people, and its `value` for comparing."""

    text: str
    value: Any


def differences(before: Problem, after: Problem) -> list[str]:
    """A phrase for each thing that `after` means and `before` doesn't, or the other way round."""
    old = _statements(*before)
    new = _statements(*after)
    phrases = []
    for topic in old | new:
        gone = _unmatched(old.get(topic, []), new.get(topic, []))
        added = _unmatched(new.get(topic, []), old.get(topic, []))
        if gone and added:
            phrases.append(f"{topic}: {gone} becomes {added}")
        elif gone or added:
            phrases.append(f"{topic}: {gone or added} is {'dropped' if gone else 'added'}")
    return phrases


def domain(parameter: Parameter) -> Statement:
    """The values that a parameter can take."""
    if isinstance(parameter, RangeParameter):
        bounds = [parameter.lower, parameter.upper]
        scale = "log " if parameter.log_scale else "logit " if parameter.logit_scale else ""
        digits = "" if parameter.digits is None else f" to {parameter.digits} digits"
        return Statement(f"{scale}range {bounds}{digits}", (scale, digits, bounds))
    if isinstance(parameter, ChoiceParameter):
        ordered = parameter.is_ordered and len(parameter.values) > 2
        kind = ("log " if parameter.log_scale else "") + ("ordered " if ordered else "")
        values = parameter.values if ordered else set(parameter.values)
        return Statement(f"{kind}choice {parameter.values}", (kind, values))
    if isinstance(parameter, FixedParameter):
        return Statement(f"fixed at {parameter.value!r}", parameter.value)
    assert isinstance(parameter, DerivedParameter)
    formula = (parameter.parameter_names_to_weights, parameter.intercept)
    return Statement(f"derived as {parameter.expression_str}", formula)


def same(first: Any, second: Any) -> bool:
    """Equal, but for the rounding that parsing an expression brings."""
    if isinstance(first, Mapping) and isinstance(second, Mapping):
        return first.keys() == second.keys() and all(same(v, second[k]) for k, v in first.items())
    if isinstance(first, list | tuple) and isinstance(second, list | tuple):
        return len(first) == len(second) and all(map(same, first, second))
    if isinstance(first, float) and isinstance(second, float):
        return math.isclose(first, second, rel_tol=1e-14)
    return first == second


def _unmatched(statements: list[Statement], others: list[Statement]) -> str:
    return " and ".join(
        s.text for s in statements if not any(same(s.value, other.value) for other in others)
    )


def _statements(
    space: SearchSpace, config: OptimizationConfig | None
) -> dict[str, list[Statement]]:
    topics = {f"parameter {name!r}": [_parameter(p)] for name, p in space.parameters.items()}
    topics["parameter constraint"] = [
        _relation(c.constraint_dict.items(), "==" if c.is_equality else "<=", c.bound)
        for c in space.parameter_constraints
    ]
    if config is not None:
        thresholds = getattr(config, "objective_thresholds", [])
        topics["objective"] = _objectives(config.objective)
        topics["objective threshold"] = [_limit(threshold) for threshold in thresholds]
        topics["outcome constraint"] = [_limit(limit) for limit in config.outcome_constraints]
    return topics


def _parameter(parameter: Parameter) -> Statement:
    values = domain(parameter)
    kind = parameter.parameter_type.name.lower()
    extras: dict[str, Any] = {"target": parameter.target_value}
    if not isinstance(parameter, DerivedParameter):
        extras |= {"backfill": parameter.backfill_value, "disabled at": parameter.default_value}
    if parameter.is_hierarchical:
        extras["dependents"] = parameter.dependents
    notes = "".join(f", {name} {value!r}" for name, value in extras.items() if value is not None)
    return Statement(f"{kind} {values.text}{notes}", (kind, values.value, extras))


def _objectives(objective: Objective) -> list[Statement]:
    """A positive factor on an objective moves no optimum and no front."""
    weights = [w for _, w in objective.metric_weights]
    terms = list(zip(objective.metric_names, weights, strict=True))
    if not objective.is_multi_objective:
        sums = [terms]
    elif len(terms) == objective.expression.count(",") + 1:
        sums = [[term] for term in terms]
    else:
        parts: Any = parse_objective_expression(objective.expression)
        sums = [extract_metric_weights_from_objective_expr(part) for part in parts]
    sought = {name: point.value for name, point in set_points(objective).items()}
    return [
        Statement(f"{name} at {sought[name]:.15g}", (name, sought[name]))
        if (name := terms[0][0]) in sought
        else Statement(_written(terms), _scaled(terms, 0.0))
        for terms in sums
    ]


def _limit(limit: OutcomeConstraint) -> Statement:
    terms = zip(limit.metric_names, (w for _, w in limit.metric_weights), strict=True)
    relation = _relation(terms, "<=" if limit.op is ComparisonOp.LEQ else ">=", limit.bound)
    suffix = "% from the baseline" if limit.relative else ""
    return Statement(relation.text + suffix, (relation.value, suffix))


def _relation(terms: Iterable[tuple[str, float]], operator: str, bound: float) -> Statement:
    terms = sorted(terms)
    sign = -1 if operator == ">=" or (operator == "==" and terms[0][1] < 0) else 1
    value = _scaled([(name, sign * weight) for name, weight in terms], sign * bound)
    return Statement(f"{_written(terms)} {operator} {bound + 0.0:.15g}", (operator == "==", value))


def _scaled(terms: list[tuple[str, float]], bound: float) -> tuple[dict[str, float], float]:
    size = max(abs(weight) for _, weight in terms) or 1.0
    return {name: weight / size for name, weight in terms}, bound / size


def _written(terms: list[tuple[str, float]]) -> str:
    factors = {1.0: "", -1.0: "-"}
    parts = (factors.get(w, f"{w:.15g}*") + name for name, w in terms)
    return " + ".join(parts).replace("+ -", "- ")
