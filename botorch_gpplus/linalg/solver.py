"""What a prediction needs from a solver."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_gpplus.linalg.leave_one_out import Errors
from botorch_gpplus.modules.correlations import RadialCorrelation
from botorch_gpplus.modules.ensemble import Ensemble
from botorch_gpplus.modules.terms import Term


class Conditional(NamedTuple):
    """Each sample at groups of q rows. Shapes start with `groups x batch x samples`.

    Attributes:
        shift: What the data add to the prior mean, `... x q`.
        covariance: Given the data, `... x q x q`.
        prior_variance: `... x q`.
    """

    shift: Tensor
    covariance: Tensor
    prior_variance: Tensor


class Solver(ABC):
    """Solves each sample's linear system on the training rows.

    Args:
        ensemble: In double precision. It must not change afterwards.
        X: The inputs, `batch x n x d`.
        y: The results, `batch x n`.
        outlier_mask: The rows that don't count, `batch x n`.
        sides: 1 or −1 where a result is only a lower or an upper limit, `batch x n`.

    Attributes:
        noise: Each sample's noise variance, `batch x samples x n`. A limit has its site's too.
        residual: The warped results less each sample's prior mean, in the same shape.
        rows_at_once: How many rows a call should be given, for speed in bounded memory.
    """

    noise: Tensor
    residual: Tensor
    rows_at_once: int

    def __init__(
        self,
        ensemble: Ensemble,
        X: Tensor,
        y: Tensor,
        outlier_mask: Tensor,
        sides: Tensor | None = None,
    ) -> None:
        self.ensemble = ensemble
        self.X = X
        self.y = y
        self.outlier_mask = outlier_mask
        self.sides = torch.zeros_like(y) if sides is None else sides

    @abstractmethod
    def __call__(self, X: Tensor) -> Conditional:
        """Condition on the data at `groups x batch x q x d`, jointly within each group."""

    @abstractmethod
    def held_out(self, outlier_mask: Tensor) -> Errors:
        """Predict each training row from all others that are not `outlier_mask`, `batch x n`."""

    @abstractmethod
    def interpolant(self, residual: Tensor) -> Callable[[Tensor], Tensor]:
        """The shift, summed over the samples, if the residuals were `... x batch x samples x n`.

        The function maps `... x q x d` to `... x q`.
        """

    def against(self, reference: Tensor) -> Callable[[Tensor], tuple[Tensor, Tensor]]:
        """A function of `batch x n x d` rows: their shift, and their covariance with `reference`.

        These are `batch x samples x n` and `batch x samples x n x r`.
        """

        def cross(X: Tensor) -> tuple[Tensor, Tensor]:
            shifts = []
            covariances = []
            for part in X.split(reference.shape[-2], -2):
                n = part.shape[-2]
                shift, joint, _ = self(torch.cat([part, reference], -2).unsqueeze(0))
                shifts.append(shift[0, ..., :n])
                covariances.append(joint[0, ..., :n, n:])
            return torch.cat(shifts, -1), torch.cat(covariances, -2)

        return cross

    def _prior(self, terms: list[Term], q: int) -> Tensor:
        """The prior covariance within each group of `q` rows."""
        if q == 1:
            return in_groups(self.ensemble.variance(terms).unsqueeze(-1), q)
        correlation = getattr(self.ensemble.covar_module, "correlation", None)
        if q == 2 and isinstance(correlation, RadialCorrelation):
            own = in_groups(self.ensemble.variance(terms).unsqueeze(-1), q)[..., 0]
            shared = _between_neighbours(terms, correlation).movedim(-1, 0)
            return _two_by_two(own, shared)
        terms = [Term(in_groups(a, q), None if b is None else in_groups(b, q)) for a, b in terms]
        return self.ensemble.covariance(terms, terms)


def _between_neighbours(terms: list[Term], correlation: RadialCorrelation) -> Tensor:
    """The covariance of rows 0 and 1, of rows 2 and 3, and so on: `... x samples x pairs`.

    A matrix product for each pair would take ten times as long.
    """
    parts = []
    for loadings, features in terms:
        part = (loadings[..., ::2, :] * loadings[..., 1::2, :]).sum(-1)
        if features is not None:
            gaps = features[..., ::2, :] - features[..., 1::2, :]
            part = part * correlation(gaps, torch.zeros_like(gaps[..., :1, :]))[..., 0]
        parts.append(part)
    return sum(parts[1:], parts[0])


def _two_by_two(diagonal: Tensor, off: Tensor) -> Tensor:
    """Symmetric matrices, `... x 2 x 2`, from their `... x 2` diagonals and their other entry."""
    entries = torch.broadcast_tensors(diagonal[..., 0], off, off, diagonal[..., 1])
    return torch.stack(entries, -1).unflatten(-1, (2, 2))


def as_rows(X: Tensor) -> Tensor:
    """Map `groups x ... x q x k` to `... x rows x k`, so that all groups go in one product."""
    return X.movedim(0, -3).flatten(-3, -2)


def in_groups(values: Tensor, q: int) -> Tensor:
    """The inverse of `as_rows`."""
    return values.unflatten(-2, (-1, q)).movedim(-3, 0)


def inner(values: Tensor) -> Tensor:
    """The products of all pairs of rows: `... x q x k` to `... x q x q`."""
    if values.shape[-2] == 1:
        return values.square().sum(-1, keepdim=True)
    if values.shape[-2] == 2:
        return _two_by_two(values.square().sum(-1), (values[..., 0, :] * values[..., 1, :]).sum(-1))
    return values @ values.mT


def whiten(rows: Tensor, factor: Tensor) -> Tensor:
    """Apply the inverse of a lower triangle to each row."""
    return torch.linalg.solve_triangular(factor.mT, rows, upper=True, left=False)


def weigh(features: Tensor, weights: Tensor) -> Tensor:
    """Take `... x samples x q x k` and `... x samples x k` to `... x q`."""
    return torch.einsum("...mqk,...mk->...q", features, weights)
