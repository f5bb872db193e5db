"""Prediction with an equally weighted mixture of GPs, summarised by its two moments."""

import copy
import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import torch
from linear_operator.operators import DenseLinearOperator
from linear_operator.utils.cholesky import psd_safe_cholesky
from torch import Tensor

from botorch_gpplus import progress
from botorch_gpplus.linalg import BlockSolver, ExactSolver
from botorch_gpplus.linalg.solver import Conditional, as_rows, in_groups
from botorch_gpplus.models.prediction import LazyCovariance, Prediction
from botorch_gpplus.modules.ensemble import Ensemble, scatter

# Above this many joint points, the covariance is left lazy and only its diagonal is computed.
MAX_DENSE_POINTS = 128
# Rounding in prior minus explained variance, relative to the prior.
ROUNDING = 1e-14


class _Update(NamedTuple):
    """Observations that came after the fit."""

    X: Tensor
    y: Tensor
    noise: Tensor


class _Pending(NamedTuple):
    """What every new row needs of the same k later observations.

    Attributes:
        mean: Theirs before they were made, `batch x k`.
        deviations: Each sample's mean less that, over the root of their number.
        whitener: The inverse of the Cholesky factor of their covariance, with the noise.
        condition: The solver's `beside` them.
    """

    mean: Tensor
    deviations: Tensor
    whitener: Tensor
    condition: Callable[[Tensor], Conditional]


class Mixture:
    """A frozen, double-precision copy of the samples, with their factorised training data.

    Its mean and covariance functions define a Gaussian process. Later observations condition that
    process, so fantasies agree with the posterior they were drawn from.

    Args:
        ensemble: The model's modules.
        X: The transformed training inputs, `batch x n x d`.
        y: The transformed results, `batch x n`.
        outlier_mask: The rows that don't count, `batch x n`.
        sides: 1 or −1 where a result is only a lower or an upper limit, `batch x n`.
        approximate: Use a `BlockSolver`.

    Attributes:
        correlations: The draws of each source's correlation with the target, once worked out.
    """

    def __init__(
        self,
        ensemble: Ensemble,
        X: Tensor,
        y: Tensor,
        outlier_mask: Tensor,
        sides: Tensor,
        approximate: bool = False,
    ) -> None:
        self.ensemble = ensemble.precise_copy()
        self.X = X.detach().double()
        self.batch_shape = y.shape[:-1]
        self.update: _Update | None = None
        self._update_factor: Tensor | None = None
        self._pending: _Pending | None = None
        self.correlations: dict[tuple[float, ...], Tensor] = {}
        kind = BlockSolver if approximate else ExactSolver
        data = (self.X, y.detach().double(), outlier_mask, sides)
        self.solver = kind(self.ensemble, *data)
        if ensemble.response.pass_fail:
            # Verdicts don't fix a sample's scale, and the differences would count as doubt.
            variance = self.solver.held_out(outlier_mask).variance
            self.ensemble.rescale((-0.5 * variance.log().mean(-1)).exp()[..., None, None])
            self.solver = kind(self.ensemble, *data)

    def conditioned(self, X: Tensor, y: Tensor, noise: Tensor) -> "Mixture":
        update = _Update(X.double(), y.double(), noise.double().expand(X.shape[:-1]))
        if self.update is not None:
            update = _Update(*map(append_rows, self.update, update, (-2, -1, -1)))
        conditioned = copy.copy(self)
        conditioned.update = update
        conditioned._update_factor = None
        conditioned._pending = None
        conditioned.correlations = {}
        if not (update.X.requires_grad or update.noise.requires_grad):
            conditioned._factorise(update)  # once, since its check reads from the device
        return conditioned

    def _factorise(self, update: _Update) -> None:
        X = update.X
        noise = torch.diag_embed(update.noise)
        if X.shape[:-2] != self.batch_shape or not isinstance(self.solver, ExactSolver):
            self._update_factor = psd_safe_cholesky(self._mixed(X)[1] + noise)
            return
        means, covariance = (part[0] for part in self._samples(X.unsqueeze(0), None))
        self._update_factor = psd_safe_cholesky(covariance + noise)
        identity = torch.diag_embed(torch.ones_like(update.noise))
        whitener = torch.linalg.solve_triangular(self._update_factor, identity, upper=False)
        condition = self.solver.beside(X)
        self._pending = _Pending(means.mean(-2), _deviations(means), whitener, condition)

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_pending": None}  # a local function can't be pickled

    def __call__(self, X: Tensor) -> Prediction:
        if X.shape[-2] <= MAX_DENSE_POINTS or self._tracks_gradients(X):
            mean, covariance = self.moments(X)
            return Prediction(mean, DenseLinearOperator(covariance))
        X = X.detach().clone()
        mean, variance = self.marginals(X)
        return Prediction(mean, LazyCovariance.of(variance, cache(lambda: self.moments(X)[1])))

    def _tracks_gradients(self, X: Tensor) -> bool:
        return torch.is_grad_enabled() and any(t.requires_grad for t in (X, *(self.update or ())))

    def marginals(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and variance at each row of X, in bounded memory."""
        extra = () if self.update is None else self.update.y.shape[:-1]
        shape = torch.broadcast_shapes(X.shape[:-2], self.batch_shape, extra)
        mean, variance = self.moments(X.expand(*shape, -1, -1).movedim(-2, 0).unsqueeze(-2))
        return mean[..., 0].movedim(0, -1), variance[..., 0, 0].movedim(0, -1)

    def moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Map `... x q x d` to the mean, `... x q`, and the covariance, `... x q x q`."""
        if self.update is None:
            mean, covariance = self._mixed(X.double())
            return mean.to(X.dtype), covariance.to(X.dtype)
        seen = self.update
        seen_mean, factor, mean, cross, covariance = self._beside_update(X.double())
        if self._pending is None:
            gain = torch.linalg.solve_triangular(factor, cross, upper=False)
        else:  # a solve would copy the factor for each group of rows
            gain = torch.einsum("...jk,...kq->...jq", self._pending.whitener, cross)
        surprise = (seen.y - seen_mean).unsqueeze(-1)
        shift = gain.mT @ torch.linalg.solve_triangular(factor, surprise, upper=False)
        mean = mean + shift.squeeze(-1)
        covariance = covariance - gain.mT @ gain
        return mean.to(X.dtype), covariance.to(X.dtype).expand(*mean.shape, -1)

    def _beside_update(self, X: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
        """The later observations' mean and factor, then X's mean and its two covariances."""
        assert self.update is not None
        seen = self.update
        k = self.update.X.shape[-2]
        factor = self._update_factor
        if self._pending is not None and factor is not None:
            mean, joint = self._mixed(X, self._pending)
            return self._pending.mean, factor, mean, joint[..., -k:].mT, joint[..., :-k]
        mean, joint = self._mixed(append_rows(seen.X, X, -2))
        if factor is None:
            factor = psd_safe_cholesky(joint[..., :k, :k] + torch.diag_embed(seen.noise))
        return mean[..., :k], factor, mean[..., k:], joint[..., :k, k:], joint[..., k:, k:]

    def against(self, reference: Tensor) -> Callable[[Tensor], Tensor]:
        """A function from `batch x n x d` rows to their `batch x n x r` covariances with others.

        All that concerns the `batch x r x d` reference rows alone is worked out once.
        """
        seen = self.update
        reference = reference.double().expand(*self.batch_shape, -1, -1)
        k = 0 if seen is None else seen.X.shape[-2]
        columns = reference if seen is None else append_rows(seen.X, reference, -2)
        unconditioned = self._before_update(columns)
        gain = reference[..., :0, :1]
        if seen is not None:
            joint = unconditioned(columns[..., :k, :])
            factor = psd_safe_cholesky(joint[..., :k] + torch.diag_embed(seen.noise))
            gain = torch.cholesky_solve(joint[..., k:], factor)

        def covariance(X: Tensor) -> Tensor:
            joint = unconditioned(X.double().expand(*self.batch_shape, -1, -1))
            return (joint[..., k:] - joint[..., :k] @ gain).to(X.dtype)

        return covariance

    def _before_update(self, columns: Tensor) -> Callable[[Tensor], Tensor]:
        """As `against`, given the training rows alone."""
        within = self.solver.against(columns)
        theirs = _deviations(within(columns)[0] + self.ensemble.mean(columns))

        def covariance(X: Tensor) -> Tensor:
            shift, own = within(X)
            return own.mean(-3) + _deviations(shift + self.ensemble.mean(X)).mT @ theirs

        return covariance

    @progress.shown("Predicting")
    def _mixed(self, X: Tensor, pending: _Pending | None = None) -> tuple[Tensor, Tensor]:
        """Given the training rows alone. The covariance has a column for each `pending` row too."""
        further = 0 if pending is None else pending.mean.shape[-1]
        shape = torch.broadcast_shapes(X.shape[:-2], self.batch_shape)
        rank = len(self.batch_shape)
        (q, d) = X.shape[-2:]
        # Batch dimensions of size one broadcast against the data, so they count as groups too.
        padded = (1,) * (len(shape) - rank) + tuple(self.batch_shape)
        own = [i for i, size in enumerate(padded) if size > 1]
        last = list(range(len(shape) - len(own), len(shape)))
        X = X.expand(*shape, q, d).movedim(own, last)
        groups = X.reshape(math.prod(X.shape[: len(shape) - len(own)]), *self.batch_shape, q, d)
        size = max(1, self.solver.rows_at_once // max(1, q))
        # Filled in place: a list of small results among the large temporaries fragments the heap.
        mean = X.new_empty(groups.shape[:-1])
        covariance = X.new_empty(*mean.shape, q + further)
        for start in range(0, len(groups), size):
            if start:
                progress.step("predicting")
            rows = slice(start, start + size)
            means, covariance[rows] = self._samples(groups[rows], pending)
            mean[rows] = means.mean(-2)
        mean = mean.view(X.shape[:-1]).movedim(last, own)
        return mean, covariance.view(*X.shape[:-1], q + further).movedim(last, own)

    def _samples(self, X: Tensor, pending: _Pending | None) -> tuple[Tensor, Tensor]:
        """Each sample's means at `groups x batch x q x d`, and the mixture's covariance."""
        shift, within, prior = (self.solver if pending is None else pending.condition)(X)
        means = shift + in_groups(self.ensemble.mean(as_rows(X)).unsqueeze(-1), X.shape[-2])[..., 0]
        between = scatter(means) + torch.diag_embed(ROUNDING * prior.mean(-2))
        if pending is not None:
            further = torch.einsum("...sq,...sk->...qk", _deviations(means), pending.deviations)
            between = torch.cat([between, further], -1)
        return means, within.mean(-3) + between


def _deviations(means: Tensor) -> Tensor:
    """Of `... x samples x n` means, scaled so that their products add up to their covariance."""
    return (means - means.mean(-2, keepdim=True)) / means.shape[-2] ** 0.5


def append_rows(old: Tensor, new: Tensor, dim: int) -> Tensor:
    """Concatenate along the negative `dim`, broadcasting the dimensions before it."""
    shape = torch.broadcast_shapes(old.shape[:dim], new.shape[:dim])
    return torch.cat([part.expand(*shape, *part.shape[dim:]) for part in (old, new)], dim)
