"""Each training row as the other rows predict it."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_gpplus.fit.likelihood import inverse
from botorch_gpplus.modules.response import without


class Errors(NamedTuple):
    """Each member's error and variance for each row when it is left out, `... x members x n`."""

    error: Tensor
    variance: Tensor

    def pooled(self) -> tuple[Tensor, Tensor]:
        """The mixture's error and standard deviation, `... x n`."""
        variance = self.variance.mean(-2) + self.error.var(-2, correction=0)
        return self.error.mean(-2), variance.sqrt()

    def reweighted(self) -> tuple[Tensor, Tensor]:
        """Like `pooled`, as if the members had been drawn without each row.

        Members that predict a row well were drawn partly for that reason, so they count less: by
        one over the density that they give it.
        """
        surprise = self.error.square() / self.variance + self.variance.log()
        weights = (0.5 * surprise).nan_to_num(-torch.inf).softmax(-2)
        error = (weights * self.error).sum(-2)
        second = self.variance + (self.error - error.unsqueeze(-2)).square()
        return error, (weights * second).sum(-2).sqrt()


# Maps the rows that are set aside, `batch x n`, to the errors of all the rows.
HeldOut = Callable[[Tensor], Errors]


def held_out(covariance: Tensor, noise: Tensor, residual: Tensor, aside: Tensor) -> Errors:
    """Predict each row from all others that are not `aside`."""
    kept_noise, kept_residual = without(aside, noise, residual)
    factor, failed = torch.linalg.cholesky_ex(covariance + torch.diag_embed(kept_noise))
    factor.diagonal(dim1=-2, dim2=-1).masked_fill_(failed.unsqueeze(-1) != 0, 1)
    alpha = torch.cholesky_solve(kept_residual.unsqueeze(-1), factor)
    variance = inverse(factor).diagonal(dim1=-2, dim2=-1).reciprocal()
    error = alpha.squeeze(-1) * variance
    rows = aside.reshape(-1, aside.shape[-1]).any(0).nonzero()[:, 0]
    cross, out = covariance[..., rows], aside[..., None, rows]
    explained = torch.linalg.solve_triangular(factor, cross, upper=False).square().sum(-2)
    unexplained = (covariance.diagonal(dim1=-2, dim2=-1)[..., rows] - explained).clamp_min(0)
    error[..., rows] = (residual[..., rows] - (alpha * cross).sum(-2)).where(out, error[..., rows])
    variance[..., rows] = (unexplained + noise[..., rows]).where(out, variance[..., rows])
    return Errors(error, variance)
