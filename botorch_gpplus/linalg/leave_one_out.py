"""Each training row as the other rows predict it."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_gpplus.linalg.density import inverse
from botorch_gpplus.modules.readings import without
from botorch_gpplus.outcomes.intervals import Intervals


class Errors(NamedTuple):
    """Each sample's error and variance for each row when it is left out, `... x samples x n`."""

    error: Tensor
    variance: Tensor

    def pooled(self) -> tuple[Tensor, Tensor]:
        """The mixture's error and standard deviation, `... x n`."""
        variance = self.variance.mean(-2) + self.error.var(-2, correction=0)
        return self.error.mean(-2), variance.sqrt()

    def beyond(self, sides: Tensor) -> "Errors":
        """No error where a row is only a limit, and the prediction lies on its side of it."""
        return self._replace(error=self.error.masked_fill(self.error * sides.unsqueeze(-2) < 0, 0))

    def reweighted(self) -> tuple[Tensor, Tensor]:
        """Like `pooled`, as if the samples had been drawn without each row.

        Samples that predict a row well were drawn partly for that reason, so they count less: by
        one over the density that they give it.
        """
        surprise = self.error.square() / self.variance + self.variance.log()
        weights = (0.5 * surprise).nan_to_num(-torch.inf).softmax(-2)
        error = (weights * self.error).sum(-2)
        second = self.variance + (self.error - error.unsqueeze(-2)).square()
        return error, (weights * second).sum(-2).sqrt()


# Maps the rows that are masked, `batch x n`, to the errors of all the rows.
HeldOut = Callable[[Tensor], Errors]


def leave_one_out(covariance: Tensor, noise: Tensor, residual: Tensor) -> tuple[Errors, Tensor]:
    """Predict each row from all the others (Rasmussen and Williams 2006, eq. 5.12).

    The result is differentiable. The Cholesky factor comes with it.
    """
    factor, failed = torch.linalg.cholesky_ex(covariance + torch.diag_embed(noise))
    # A failed factor may hold a zero, which the solves would refuse.
    diagonal = factor.diagonal(dim1=-2, dim2=-1).masked_fill(failed.unsqueeze(-1) != 0, 1)
    factor = factor.diagonal_scatter(diagonal, dim1=-2, dim2=-1)
    precision = inverse(factor)
    variance = precision.diagonal(dim1=-2, dim2=-1).reciprocal()
    return Errors((precision @ residual.unsqueeze(-1)).squeeze(-1) * variance, variance), factor


def held_out(
    covariance: Tensor, noise: Tensor, residual: Tensor, sides: Tensor, outlier_mask: Tensor
) -> Errors:
    """Predict each row from all the others that are not outliers.

    The error of a row that is only a limit, as `sides` says, is that limit less the prediction.
    """
    if not (intervals := Intervals(sides * ~outlier_mask)):
        return _held_out(covariance, noise, residual, outlier_mask)
    sites = intervals.sites(covariance, *without(outlier_mask, noise, residual))
    error, variance = _held_out(
        covariance, noise + sites.variance, residual + sites.offset, outlier_mask
    )
    return Errors(error - sites.offset, variance - sites.variance)


def _held_out(covariance: Tensor, noise: Tensor, residual: Tensor, outlier_mask: Tensor) -> Errors:
    (error, variance), factor = leave_one_out(covariance, *without(outlier_mask, noise, residual))
    alpha = (error / variance).unsqueeze(-1)
    rows = outlier_mask.reshape(-1, outlier_mask.shape[-1]).any(0).nonzero()[:, 0]
    cross = covariance[..., rows]
    out = outlier_mask[..., None, rows]
    explained = torch.linalg.solve_triangular(factor, cross, upper=False).square().sum(-2)
    unexplained = (covariance.diagonal(dim1=-2, dim2=-1)[..., rows] - explained).clamp_min(0)
    error[..., rows] = (residual[..., rows] - (alpha * cross).sum(-2)).where(out, error[..., rows])
    variance[..., rows] = (unexplained + noise[..., rows]).where(out, variance[..., rows])
    return Errors(error, variance)
