"""Scores of predictions against held-out responses."""

import torch
from torch import Tensor

from botorch_gpplus.linalg.density import Z_95, interval_score


def prediction_scores(
    y: Tensor, mean: Tensor, std: Tensor, lower: Tensor | None = None, upper: Tensor | None = None
) -> dict[str, float]:
    """Score `n` predictions against held-out responses.

    The 95% intervals are taken to be Gaussian, unless you give `lower` and `upper`.

    Args:
        y: The `n` held-out responses.
        mean: The `n` predicted means.
        std: The `n` predicted standard deviations.
        lower: The `n` lower ends of the 95% intervals.
        upper: The `n` upper ends.

    Returns:
        A dict of three scores. `nrmse` is the root mean squared error, and `nis` is the 95%
            interval score. Both are divided by the standard deviation of `y`, and lower is better.
            `coverage` is the share of `y` that lies inside the 95% intervals.

    Example:
        >>> prediction_scores(test_Y, posterior.mean, posterior.variance.sqrt())
    """
    if not y.shape == mean.shape == std.shape:
        raise ValueError(
            f"y, mean and std must have one shape, got {y.shape}, {mean.shape} and {std.shape}."
        )
    if (lower is None) != (upper is None) or not all(
        e is None or e.shape == y.shape for e in (lower, upper)
    ):
        raise ValueError(f"Give both lower and upper or neither, in the shape of y, {y.shape}.")
    middle = mean
    half_width = Z_95 * std
    if lower is not None and upper is not None:
        middle = (lower + upper) / 2
        half_width = (upper - lower) / 2
    spread = y.std()
    off_middle = (y - middle).flatten()
    return {
        "nrmse": float((y - mean).square().mean().sqrt() / spread),
        "nis": float(interval_score(off_middle, half_width.flatten() / Z_95) / spread),
        "coverage": float(torch.mean((off_middle.abs() <= half_width.flatten()).to(y))),
    }
