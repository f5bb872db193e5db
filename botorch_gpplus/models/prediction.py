"""The predictive distribution, and a covariance that is only computed if it is needed."""

from collections.abc import Callable
from typing import Any

import torch
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import DenseLinearOperator, LinearOperator
from torch import Tensor


class Prediction(MultivariateNormal):
    """GPyTorch rounds variances up to 1e-10 in the user's units, which swamps small responses."""

    @property
    def variance(self) -> Tensor:
        diagonal = self.lazy_covariance_matrix.diagonal(dim1=-2, dim2=-1)
        return diagonal.clamp_min(torch.finfo(diagonal.dtype).tiny).expand_as(self.loc)


class LazyCovariance(LinearOperator):
    """A covariance whose diagonal is known. It carries no gradients.

    Args:
        variance: `batch x q x 1`.
        which: `batch x 1 x 1`, the matrices of the flattened batch that indexing has kept.
        compute: Gives the whole batch of matrices.
    """

    def __init__(self, variance: Tensor, which: Tensor, compute: Callable[[], Tensor]) -> None:
        super().__init__(variance, which, compute=compute)
        self.variance = variance
        self.which = which
        self.compute = compute

    @classmethod
    def of(cls, variance: Tensor, compute: Callable[[], Tensor]) -> "LazyCovariance":
        batch = variance.shape[:-1]
        which = torch.arange(batch.numel(), device=variance.device).view(*batch, 1, 1)
        return cls(variance.unsqueeze(-1), which, compute)

    def to_dense(self) -> Tensor:
        whole = self.compute().to(self.variance)
        return whole.reshape(-1, *self.shape[-2:])[self.which[..., 0, 0].long()]

    def _size(self) -> torch.Size:
        return self.variance.shape[:-1] + self.variance.shape[-2:-1]

    def _diagonal(self) -> Tensor:
        return self.variance.squeeze(-1)

    def _matmul(self, rhs: Tensor) -> Tensor:
        return self.to_dense() @ rhs

    def _transpose_nonbatch(self) -> "LazyCovariance":
        return self

    def _expand_batch(self, batch_shape: torch.Size) -> "LazyCovariance":
        parts = (part.expand(*batch_shape, -1, -1) for part in (self.variance, self.which))
        return LazyCovariance(next(parts), next(parts), self.compute)

    def _getitem(self, row_index: Any, col_index: Any, *batch_indices: Any) -> LinearOperator:
        if all(isinstance(i, slice) and i == slice(None) for i in (row_index, col_index)):
            return LazyCovariance(
                self.variance[batch_indices], self.which[batch_indices], self.compute
            )
        return DenseLinearOperator(self.to_dense()[*batch_indices, row_index, col_index])
