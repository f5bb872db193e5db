"""A second optimisation, with the sources apart, for a fit that leaves the target unexplained."""

import torch
from torch import Tensor

from botorch_gpplus.fit.objective import Objective
from botorch_gpplus.fit.optimize import best_of, maximize

# Up to so many starts are run again.
NUM_STARTS = 3
# Fewer target rows can't show that they follow a function of their own.
MIN_ROWS = 6
# The target is unexplained if its left-out rows are off by this share of their spread.
UNEXPLAINED = 0.5
# The other mode must cut that error by this factor. Its density alone would not do, as it differs
# far more by how well a short optimisation has fitted the other sources.
CLEAR_GAIN = 2


def with_other_mode(
    objective: Objective, starts: Tensor, points: Tensor, values: Tensor, iterations: int
) -> tuple[Tensor, Tensor]:
    """The optima and their values, of which the first gives way to a clearly better mode."""
    others = objective.in_other_mode(starts[..., :NUM_STARTS, :])
    if not others.shape[-2] or objective.is_big:
        return points, values
    error = _target_error(objective, best_of(points, values))
    if not (error > UNEXPLAINED).any():
        return points, values
    others, other_values = maximize(objective, others, iterations)
    if not other_values.isfinite().any(-1).all():
        return points, values
    other = best_of(others, other_values)
    peak = other_values.amax(-1)
    wins = (CLEAR_GAIN * _target_error(objective, other) < error) & (peak > values.amax(-1))
    is_first = torch.arange(values.shape[-1], device=values.device) == 0
    taken = is_first & wins.unsqueeze(-1)
    return other.where(taken.unsqueeze(-1), points), peak.unsqueeze(-1).where(taken, values)


def _target_error(objective: Objective, point: Tensor) -> Tensor:
    """The left-out target rows' error over their spread, or NaN if they are too few."""
    counted = objective.model.layout.on_target(objective.inputs()) & ~objective.outlier_mask
    return objective.unexplained(point, counted).where(counted.sum(-1) >= MIN_ROWS, torch.nan)
