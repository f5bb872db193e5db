"""The Gaussian log density with its closed-form gradient, and leave-one-out scores."""

import math
from typing import Any

import torch
from torch import Tensor

Z_95 = 1.959963984540054


class GaussianLogDensity(torch.autograd.Function):
    """log N(r | 0, K + diag(noise)) for a batch, with the gradient ½(ααᵀ − K⁻¹) in K.

    A matrix that is not positive definite gives −inf, so one bad start does not stop the
    others. The result has first derivatives only.
    """

    @staticmethod
    def forward(ctx: Any, covariance: Tensor, noise: Tensor, residual: Tensor) -> Tensor:
        """Take `batch x n x n`, `batch x n` and `batch x n`; return `batch`."""
        # The noise goes onto the diagonal and comes off again, which saves copying the matrix.
        noisy = covariance.data.contiguous()
        variances = noisy.diagonal(dim1=-2, dim2=-1)
        original = variances.clone()
        variances.add_(noise)
        factor, failed = torch.linalg.cholesky_ex(noisy.mT)
        variances.copy_(original)
        # A failed factor may hold a zero, which `cholesky_inverse` would refuse.
        diagonal = factor.diagonal(dim1=-2, dim2=-1).masked_fill_(failed.unsqueeze(-1) != 0, 1)
        whitened = torch.linalg.solve_triangular(factor, residual.unsqueeze(-1), upper=False)
        ctx.save_for_backward(factor, whitened)
        value = (
            -0.5 * whitened.square().sum((-2, -1))
            - diagonal.log().sum(-1)
            - 0.5 * residual.shape[-1] * math.log(2 * math.pi)
        )
        return value.masked_fill(failed != 0, -math.inf)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, outer: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        factor, whitened = ctx.saved_tensors
        alpha = torch.linalg.solve_triangular(factor.mT, whitened, upper=True)
        # LAPACK's result is column-major and symmetric, so its transpose is a free row-major view.
        gradient = torch.cholesky_inverse(factor).mT.addcmul_(alpha, alpha.mT, value=-1)
        gradient.mul_(-0.5 * outer[..., None, None])
        return gradient, gradient.diagonal(dim1=-2, dim2=-1), -outer[..., None] * alpha[..., 0]


def leave_one_out(covariance: Tensor, noise: Tensor, residual: Tensor) -> tuple[Tensor, Tensor]:
    """Return each row's error and standard deviation when predicted from the other rows."""
    precision, _ = torch.linalg.inv_ex(covariance + torch.diag_embed(noise))
    variance = precision.diagonal(dim1=-2, dim2=-1).reciprocal()
    return (precision @ residual.unsqueeze(-1)).squeeze(-1) * variance, variance.sqrt()


def interval_score(error: Tensor, std: Tensor) -> Tensor:
    """Mean 95% interval score over the last dimension: the width, plus 40 times any miss."""
    half_width = Z_95 * std
    return (2 * half_width + 40 * (error.abs() - half_width).clamp_min(0)).mean(-1)
