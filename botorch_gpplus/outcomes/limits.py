"""The least and the greatest possible result: as the user states them, or as the results show."""

import math
from collections.abc import Hashable
from numbers import Real
from typing import Any

import numpy as np

Bounds = tuple[float | None, float | None]

# Results at this many designs that share the least or the greatest value show a limit, if that
# value is a usual one. Any other may be an optimum, read with few digits. It needs more designs,
# and this many times as many as share a value in between.
USUAL_FLOORS = (0,)
USUAL_CEILINGS = (0, 1, 100)
FEW_DESIGNS = 3
MANY_DESIGNS = 8
EXCESS = 3
# Results have other units than their bounds if most lie this share of the bounds' width outside.
FAR_OUTSIDE = 0.25


def check_bounds(name: Hashable, bounds: Any) -> tuple[float, float]:
    """A (lower, upper) pair as floats. An end that is None is infinite."""
    ends = bounds.tolist() if hasattr(bounds, "tolist") else bounds
    is_pair = isinstance(ends, tuple | list) and len(ends) == 2
    if is_pair and all(isinstance(end, Real | None) for end in ends):
        lower = -math.inf if ends[0] is None else float(ends[0])
        upper = math.inf if ends[1] is None else float(ends[1])
        if lower < upper:
            return lower, upper
    raise ValueError(
        f"outcome_bounds of {name!r} must be (lower, upper) with lower < upper, and None for an "
        f"open end, got {bounds!r}."
    )


def refuse_other_units(name: Hashable, values: Any, bounds: Bounds) -> None:
    """Raise a ValueError if most results lie far outside their bounds, as 83 does for (0, 1)."""
    lower, upper = check_bounds(name, bounds)
    results = np.asarray(values, dtype=float)
    results = results[~np.isnan(results)]
    if len(results) < FEW_DESIGNS:
        return
    width = upper - lower if math.isfinite(upper - lower) else np.ptp(results)
    margin = FAR_OUTSIDE * width
    is_far = (results < lower - margin) | (results > upper + margin)
    if is_far.mean() > 0.5:
        raise ValueError(
            f"{is_far.sum()} of the {len(results)} results of {name!r} lie far outside its "
            f"outcome_bounds {tuple(bounds)}: they run from {results.min():g} to "
            f"{results.max():g}. Give the bounds in the results' units."
        )


def piles(X: np.ndarray, y: np.ndarray, censored: np.ndarray) -> tuple[float, float]:
    """The floor and the ceiling at which one source's results pile up. They may be infinite."""
    floor = -_ceiling(X, -y, -censored, [-value for value in USUAL_FLOORS])
    return floor, _ceiling(X, y, censored, list(USUAL_CEILINGS))


def _ceiling(X: np.ndarray, y: np.ndarray, censored: np.ndarray, usual: list[int]) -> float:
    if len(y) <= FEW_DESIGNS or y.min() == y.max():
        return math.inf
    on_top = y == y.max()
    if (censored[on_top] > 0).any():
        return math.inf
    designs = len(np.unique(np.nan_to_num(X[on_top & (censored == 0)]), axis=0))
    between = y[~on_top & (y > y.min()) & (censored == 0)]
    ties = np.unique(between, return_counts=True)[1].max(initial=1)
    needed = FEW_DESIGNS if y.max() in usual else max(MANY_DESIGNS, EXCESS * ties)
    # The greatest of counts such as 0, 1, 1, 1 is no ceiling, unless it is the commoner one.
    return float(y.max()) if designs >= max(needed, ties) else math.inf
