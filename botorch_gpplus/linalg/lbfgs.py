"""L-BFGS-B from many starts in step, for the fit and for the search alike."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from botorch.optim.batched_lbfgs_b import fmin_l_bfgs_b_batched
from torch import Tensor

from botorch_gpplus.process_state import one_blas_thread

# The gradients that approximate the Hessian. SciPy's ten are few for a hundred hyperparameters.
MEMORY = 30
# The loss of a start that has never had a finite one.
WORST = 1e30


def maximize_in_box(
    value_and_gradient: Callable[[Tensor], tuple[Tensor, Tensor]],
    points: Tensor,
    bounds: Tensor,
    **options: Any,
) -> tuple[Tensor, Tensor]:
    """The optima that are reached from `batch x starts x d` points, and their values.

    Args:
        value_and_gradient: Takes such points. Without a batch it gets only the unfinished starts.
        points: The starts.
        bounds: `2 x d`.
        options: Of `fmin_l_bfgs_b_batched`.
    """
    flat = points.reshape(-1, points.shape[-1]).clone()
    is_batched = points.ndim > 2
    ceiling = np.full(len(flat), np.nan)

    def evaluate(x: np.ndarray, batch_indices: list[int]) -> tuple[np.ndarray, np.ndarray]:
        active = torch.as_tensor(x, dtype=flat.dtype, device=flat.device)
        if is_batched:  # each start belongs to one data set, so none can drop out
            flat[batch_indices] = active
            active = flat.view_as(points)
        value, gradient = value_and_gradient(active)
        packed = -torch.cat([value.unsqueeze(-1), gradient], -1).flatten(0, -2).cpu().numpy()
        packed = packed[batch_indices] if is_batched else packed
        # The line search backs away from a merely bad value, but gives up on an infinite one.
        loss = packed[:, 0]
        first = ceiling[batch_indices]
        first = np.where(np.isnan(first), np.fmin(loss + np.abs(loss) + 1, WORST), first)
        ceiling[batch_indices] = first
        return np.where(np.isfinite(loss), loss, first), packed[:, 1:]

    with one_blas_thread:
        found, losses, _ = fmin_l_bfgs_b_batched(
            evaluate,
            flat.cpu().numpy().astype(float),
            bounds=bounds.T.tolist(),
            maxcor=MEMORY,
            pass_batch_indices=True,
            **options,
        )
    values = points.new_tensor(np.where(losses < WORST, -losses, -np.inf))
    return points.new_tensor(found).view_as(points), values.view(points.shape[:-1])
