"""Objectives that are not linear. Ax reads `-(size - 62)**2` as `-size`, and says nothing."""

import re
from functools import lru_cache
from typing import NamedTuple

import sympy
from ax.core.objective import Objective
from ax.exceptions.core import UnsupportedError

from ax_integration.formulas import is_formula


class SetPoint(NamedTuple):
    """The objective −|metric − value|^power."""

    value: float
    power: int


def set_points(objective: Objective) -> dict[str, SetPoint]:
    """The set point of each metric that has one, by name. Any other nonlinear term is refused."""
    return _read(objective.expression, tuple(objective.metric_names))


@lru_cache
def _read(expression: str, names: tuple[str, ...]) -> dict[str, SetPoint]:
    # A metric's name may hold brackets or a minus sign, so SymPy is shown symbols in their place.
    spelt = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    plain = re.sub(rf"(?<!\w)({spelt})(?!\w)", lambda m: f"m{names.index(m[0])}", expression)
    if re.fullmatch(r"\s*-?m\d+\s*(,\s*-?m\d+\s*)*", plain):
        return {}
    if not is_formula(plain):
        raise _misread(expression)
    found = {}
    for part in sympy.sympify(f"{plain},"):
        if _is_linear(part):
            continue
        factor, term = part.as_coeff_Mul()
        gap, power = (term.args[0], 1) if isinstance(term, sympy.Abs) else term.as_base_exp()
        is_distance = power == 2 or isinstance(term, sympy.Abs)
        if not (factor < 0 and is_distance and _is_linear(gap) and len(gap.free_symbols) == 1):
            raise _misread(expression)
        (symbol,) = gap.free_symbols
        name = names[int(symbol.name[1:])]
        value = float(-gap.subs(symbol, 0) / gap.diff(symbol))
        if not value and re.search(r"-[\d.]+$", name):
            raise UnsupportedError(
                f"Ax reads {name!r} in {expression!r} as a metric's name. Put spaces around the "
                "minus sign."
            )
        found[name] = SetPoint(value, int(power))
    return found


def _misread(expression: str) -> UnsupportedError:
    return UnsupportedError(
        f"Ax would misread the objective {expression!r}. It may be a weighted sum of metrics, or "
        "seek a set point, as in '-(size - 62)**2' or '-abs(size - 62)'. For anything else, report "
        "the objective's value as a metric of its own."
    )


def _is_linear(expression: sympy.Expr) -> bool:
    return all(term.is_Symbol or term.is_number for term in expression.as_coefficients_dict())
