"""Optimising along the edge of a forbidden region, where an optimum often lies.

SciPy's SLSQP is called directly. BoTorch's `nonlinear_inequality_constraints` use it too, but they
raise an error on a NaN slope, which a rule has wherever it takes a root of zero. They also
leave each constraint in its own units, and would evaluate all the rules once for each.
"""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from botorch_gpplus import process_state
from botorch_gpplus.space.search_space import REPORTED_ROUNDING, Constraint, Space

# As many steps as the search's free optimisation takes. It ends sooner if the value, which is a log
# or is scaled to about one, gains less than `MIN_GAIN`.
MAX_STEPS = 20
MIN_GAIN = 1e-5


def along_edges(value: Callable[[Tensor], Tensor], start: Tensor, space: Space) -> Tensor:
    """Maximise `value` over the continuous columns by SLSQP, with the rules as constraints.

    If the rules limit how many columns are on, the best subset nearby is found first.

    Args:
        value: Maps `n x d` rows to `n` values.
        start: An allowed row, `d`.
        space: With `forbidden` rules.

    Returns:
        The row that was reached, which the caller must check.
    """
    forbidden = space.forbidden
    free = space.continuous
    assert forbidden is not None
    if space.subsets is not None:
        start = _best_subset(value, start, space)
        is_off = space.subsets.is_off(start[None])[0]
        if forbidden(space.bounds.mean(0).where(is_off, start)):
            free = [
                column for column, off in zip(free, is_off[free].tolist(), strict=True) if not off
            ]
    if not free:
        return start
    lower = space.bounds[0, free]
    width = space.bounds.diff(dim=0)[0, free].clamp_min(1e-30)
    origin = ((start[free] - lower) / width).clamp(0, 1).double().cpu().numpy()
    near = forbidden.margins(start[None], free)[0].isfinite()

    def row(unit: Tensor) -> Tensor:
        X = start.repeat(1, 1)
        X[0, free] = lower + width * unit
        return X

    def constraint(kind: str, function: Callable[[Tensor], Tensor], room: float) -> dict:
        """`function` ≥ `room`, or = 0, in units of distance in the unit cube."""

        def slopes(unit: np.ndarray) -> np.ndarray:
            jacobian = torch.autograd.functional.jacobian(
                lambda u: function(row(u)), start.new_tensor(unit)
            )
            return jacobian.nan_to_num(0, 0, 0).double().cpu().numpy()

        def values(unit: np.ndarray) -> np.ndarray:
            found = function(row(start.new_tensor(unit))).detach().double().cpu().numpy()
            return np.nan_to_num(found / size, posinf=1, neginf=-1) - room

        size = np.linalg.norm(slopes(origin), axis=-1)
        size[size == 0] = 1
        return {"type": kind, "fun": values, "jac": lambda unit: slopes(unit) / size[:, None]}

    def linear(given: Sequence[Constraint]) -> Callable[[Tensor], Tensor] | None:
        movable = [c for c in given if set(c[0].tolist()) & set(free)]
        if not movable:
            return None
        return lambda X: torch.stack([X[0, i] @ c - rhs for i, c, rhs in movable])

    def loss(unit: np.ndarray) -> tuple[float, np.ndarray]:
        point = start.new_tensor(unit).requires_grad_()
        result = -value(row(point))[0]
        (slope,) = torch.autograd.grad(result, point)
        return float(result.detach()), slope.nan_to_num(0, 0, 0).double().cpu().numpy()

    parts = [
        ("ineq", (lambda X: -forbidden.margins(X, free)[0, near]) if near.any() else None, 0.0),
        ("ineq", linear(space.inequalities), REPORTED_ROUNDING),
        ("eq", linear(space.equalities), 0.0),
    ]
    # SciPy warns when a step leaves the bounds, and clips it.
    with process_state.no_warnings, torch.enable_grad():
        found = minimize(
            loss,
            origin,
            jac=True,
            method="SLSQP",
            bounds=[(0, 1)] * len(free),
            constraints=[constraint(kind, f, room) for kind, f, room in parts if f is not None],
            options={"maxiter": MAX_STEPS, "ftol": MIN_GAIN},
        )
    return row(start.new_tensor(np.nan_to_num(found.x).clip(0, 1)))[0]


@torch.no_grad()
def _best_subset(value: Callable[[Tensor], Tensor], row: Tensor, space: Space) -> Tensor:
    """Exchange a column that is on for one that is off, while that helps."""
    assert space.subsets is not None
    for _ in space.subsets.columns:
        X = space.balanced(space.snap(space.subsets.exchanges(row)))
        X = torch.cat([row[None], X[space.feasible(X)]])
        if not (best := int(value(X).nan_to_num(-torch.inf).argmax())):
            break
        row = X[best]
    return row
