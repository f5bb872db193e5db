"""Scores of Gaussian predictions against held-out responses."""

import torch
from torch import Tensor

from botorch_gpplus.fit.likelihood import Z_95, interval_score


def prediction_scores(y: Tensor, mean: Tensor, std: Tensor) -> dict[str, float]:
    """Score `n` predictions.

    Returns:
        `nrmse` and `nis`, the root mean squared error and the 95% interval score over the
        standard deviation of `y`, and `coverage`, the share of `y` inside the 95% interval.
    """
    if not y.shape == mean.shape == std.shape:
        raise ValueError(
            f"y, mean and std must have one shape, got {y.shape}, {mean.shape} and {std.shape}."
        )
    error = (y - mean).flatten()
    spread = y.std()
    return {
        "nrmse": float(error.square().mean().sqrt() / spread),
        "nis": float(interval_score(error, std.flatten()) / spread),
        "coverage": float(torch.mean((error.abs() <= Z_95 * std.flatten()).to(y))),
    }
