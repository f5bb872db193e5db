"""A search space in which one parameter has other bounds or labels."""

import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
from ax.core.parameter import ChoiceParameter, FixedParameter, Parameter, RangeParameter
from ax.core.search_space import SearchSpace
from ax.exceptions.core import UserInputError

from ax_integration import hooks
from ax_integration.settings import SettingsError
from botorch_gpplus.tables import plain

# Ax's limit on a choice.
MOST_STEPS = 1000
# The share of a step by which floating point may miss a point of the grid.
GRID_TOLERANCE = 1e-9


def edited_space(
    space: SearchSpace, name: str, bounds: Sequence[float] | None, values: Sequence[Any] | None
) -> SearchSpace:
    old = space[name]
    try:
        new = _with_values(old, values) if bounds is None else _with_bounds(old, bounds)
        hooks.restore_edits(new, old.backfill_value, old.default_value)
        parameters = [new if p is old else p for p in space.parameters.values()]
        return SearchSpace(parameters, space.parameter_constraints).clone()
    except (UserInputError, ValueError, TypeError) as error:
        raise SettingsError(f"{name!r} was not changed. {error}") from None


def _with_bounds(old: Parameter, bounds: Any) -> Parameter:
    ends = [plain(end) for end in bounds] if np.iterable(bounds) else []
    are_finite = all(isinstance(end, numbers.Real) and math.isfinite(end) for end in ends)
    if len(ends) != 2 or not are_finite or ends[0] >= ends[1]:
        raise ValueError(f"bounds must be two finite numbers, the lower first, got {bounds!r}.")
    if not isinstance(old, RangeParameter):
        return _with_values(old, _steps_within(old, *ends))
    _check_type(old, ends)
    return old.clone().update_range(*ends)


def _steps_within(old: Parameter, lower: float, upper: float) -> list[Any]:
    """Ax keeps a range with a step size as a choice of its steps."""
    is_grid = isinstance(old, ChoiceParameter) and old.is_numeric and old.is_ordered
    known: list[Any] = sorted(old.values) if is_grid else []  # type: ignore[attr-defined]
    gaps = np.diff(known)
    if not known or not np.allclose(gaps, gaps[0], rtol=GRID_TOLERANCE, atol=0):
        raise ValueError("Only a range has bounds. A choice takes values.")
    step = (known[-1] - known[0]) / len(gaps)
    first = math.ceil((lower - known[0]) / step - GRID_TOLERANCE)
    last = math.floor((upper - known[0]) / step + GRID_TOLERANCE)
    if not 0 < last - first < MOST_STEPS:
        raise ValueError(f"The bounds must hold from 2 to {MOST_STEPS} of its steps of {step:g}.")
    return [
        known[k] if 0 <= k < len(known) else float(f"{known[0] + k * step:.14g}")
        for k in range(first, last + 1)
    ]


def _with_values(old: Parameter, values: Any) -> Parameter:
    if not isinstance(old, ChoiceParameter | FixedParameter):
        raise ValueError("Only a choice has values. A range takes bounds.")
    labels = [plain(value) for value in values] if np.iterable(values) else []
    if isinstance(values, str) or not labels or len(set(labels)) < len(labels):
        raise ValueError(f"values must be a list of different labels, got {values!r}.")
    _check_type(old, labels)
    labels = [_known_label(old, label) for label in labels]
    dependents = old.dependents if old.is_hierarchical else None
    if lost := [label for label in dependents or () if label not in labels]:
        raise ValueError(f"Other parameters depend on {lost}. Rule that out with forbid instead.")
    common: dict[str, Any] = {
        "is_fidelity": old.is_fidelity,
        "target_value": old.target_value,
        "dependents": dependents,
    }
    if len(labels) == 1:
        return FixedParameter(old.name, old.parameter_type, labels[0], **common)
    is_ordered = old.is_numeric
    if isinstance(old, ChoiceParameter):
        common |= {"is_task": old.is_task, "log_scale": old.log_scale}
        if len(old.values) > 2:  # Ax calls every pair ordered
            is_ordered = old.is_ordered
    is_ordered = is_ordered or len(labels) == 2
    common["sort_values"] = is_ordered and old.is_numeric
    return ChoiceParameter(old.name, old.parameter_type, labels, is_ordered, **common)


def _known_label(old: Parameter, label: Any) -> Any:
    """Ax's own step of 0.30000000000000004, where `label` is 0.3."""
    steps = old.values if isinstance(old, ChoiceParameter) and isinstance(label, float) else []
    alike = [s for s in steps if isinstance(s, float) and math.isclose(s, label, rel_tol=1e-14)]
    return alike[0] if alike else old.cast(label)


def _check_type(old: Parameter, values: list[Any]) -> None:
    for value in values:
        is_number = isinstance(value, numbers.Real) and math.isfinite(value)
        if value is None or (old.is_numeric and not is_number) or old.cast(value) != value:
            raise ValueError(f"{value!r} is not of its type, {old.parameter_type.name.lower()}.")
