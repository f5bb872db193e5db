"""Objectives that are not linear. Ax reads `-(size - 62)**2` as `-size`, and says nothing."""

import re
from functools import lru_cache
from typing import NamedTuple

import sympy
from ax.core.experiment import Experiment
from ax.core.objective import Objective
from ax.exceptions.core import UnsupportedError

from ax_integration import hooks

# The experiment's property that holds the expression of an objective with a set point.
STORED_OBJECTIVE = "gpplus_objective"


class SetPoint(NamedTuple):
    """The objective −|metric − value|^power."""

    value: float
    power: int


def set_points(objective: Objective) -> dict[str, SetPoint]:
    """The set point of each metric that has one, by name. Any other nonlinear term is refused."""
    return _read(objective.expression, tuple(objective.metric_names))


def keep_in_database(experiment: Experiment, was_loaded: bool) -> None:
    """Store a set point beside the objective in Ax's own database, or restore it from there.

    Ax's row for an objective has only a metric and a direction.
    """
    if experiment.db_id is None or (config := experiment.optimization_config) is None:
        return
    objective, properties = config.objective, hooks.properties(experiment)
    stored = properties.get(STORED_OBJECTIVE)
    if was_loaded and stored and not set_points(objective):
        signatures = {name: metric.signature for name, metric in experiment.metrics.items()}
        restored = Objective(expression=stored, metric_name_to_signature=signatures)
        if _directions(restored) == _directions(objective):
            objective = config.objective = restored
    if (expression := objective.expression if set_points(objective) else None) != stored:
        from ax.storage.sqa_store.save import update_properties_on_experiment  # needs SQLAlchemy

        properties[STORED_OBJECTIVE] = expression
        update_properties_on_experiment(experiment)


def _directions(objective: Objective) -> dict[str, bool]:
    return {signature: weight > 0 for signature, weight in objective.metric_weights}


@lru_cache
def _read(expression: str, names: tuple[str, ...]) -> dict[str, SetPoint]:
    # A metric's name may hold brackets or a minus sign, so SymPy is shown symbols in their place.
    spelt = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    plain = re.sub(rf"(?<!\w)({spelt})(?!\w)", lambda m: f"m{names.index(m[0])}", expression)
    if re.fullmatch(r"\s*-?m\d+\s*(,\s*-?m\d+\s*)*", plain):
        return {}
    found = {}
    for part in sympy.sympify(f"{plain},"):
        if _is_linear(part):
            continue
        factor, term = part.as_coeff_Mul()
        gap, power = (term.args[0], 1) if isinstance(term, sympy.Abs) else term.as_base_exp()
        is_distance = power == 2 or isinstance(term, sympy.Abs)
        if not (factor < 0 and is_distance and _is_linear(gap) and len(gap.free_symbols) == 1):
            raise UnsupportedError(
                f"Ax would misread the objective {expression!r}. It may be a weighted sum of "
                "metrics, or seek a set point, as in '-(size - 62)**2' or '-abs(size - 62)'. For "
                "anything else, report the objective's value as a metric of its own."
            )
        (symbol,) = gap.free_symbols
        name, value = names[int(symbol.name[1:])], float(-gap.subs(symbol, 0) / gap.diff(symbol))
        if not value and re.search(r"-[\d.]+$", name):
            raise UnsupportedError(
                f"Ax reads {name!r} in {expression!r} as a metric's name. Put spaces around the "
                "minus sign."
            )
        found[name] = SetPoint(value, int(power))
    return found


def _is_linear(expression: sympy.Expr) -> bool:
    return all(term.is_Symbol or term.is_number for term in expression.as_coefficients_dict())
