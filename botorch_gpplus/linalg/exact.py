"""One Cholesky factor for each sample."""

from collections.abc import Callable
from functools import cached_property

import torch
from linear_operator.utils.cholesky import psd_safe_cholesky
from torch import Tensor

from botorch_gpplus.limits import check_size
from botorch_gpplus.linalg.leave_one_out import Errors, held_out
from botorch_gpplus.linalg.solver import (
    Conditional,
    Solver,
    as_rows,
    in_groups,
    inner,
    weigh,
    whiten,
)
from botorch_gpplus.modules.ensemble import Ensemble
from botorch_gpplus.modules.readings import without
from botorch_gpplus.modules.terms import Term, select
from botorch_gpplus.outcomes.intervals import Intervals

# Test rows are taken in parts whose cross-covariances together have at most this many entries.
MAX_ENTRIES = 2**18
# Up to this many training rows, a product with the factor's inverse is quicker than a solve.
MAX_INVERTED_ROWS = 200


class ExactSolver(Solver):
    """Time grows with the cube of the rows, and memory with their square."""

    def __init__(
        self,
        ensemble: Ensemble,
        X: Tensor,
        y: Tensor,
        outlier_mask: Tensor,
        sides: Tensor | None = None,
    ) -> None:
        check_size("train_X", "rows to solve exactly", X.shape[-2])
        super().__init__(ensemble, X, y, outlier_mask, sides)
        covariance, self.noise, self.residual = ensemble(X, y)
        if intervals := Intervals(self.sides * ~outlier_mask):
            sites = intervals.sites(covariance, *without(outlier_mask, self.noise, self.residual))
            self.noise = self.noise + sites.variance
            self.residual = self.residual + sites.offset
        noise, residual = without(outlier_mask, self.noise, self.residual)
        self.factor = psd_safe_cholesky(covariance + torch.diag_embed(noise))
        self.whitened = whiten(residual.unsqueeze(-2), self.factor).mT
        self.terms = ensemble.terms(X)
        self.rows_at_once = MAX_ENTRIES // self.whitened.numel()

    @cached_property
    def _inverse(self) -> Tensor:
        # Once glibc has freed a block this large, it keeps the memory of one part for the next.
        # Getting it anew from the system each time would take a third of the time.
        self.factor.new_empty(8 * MAX_ENTRIES)
        identity = torch.eye(self.factor.shape[-1], out=self.factor.new_empty(0))
        return whiten(identity, self.factor).mT.contiguous()

    def __call__(self, X: Tensor) -> Conditional:
        terms = self.ensemble.terms(as_rows(X))
        return self._condition(terms, self.ensemble.covariance(terms, self.terms), X.shape[-2])[0]

    def _condition(self, terms: list[Term], cross: Tensor, q: int) -> tuple[Conditional, Tensor]:
        """Take the rows' covariance with the training rows. It is returned too, whitened."""
        # A full part is one of many as a rule, and they repay the inversion.
        if cross.shape[-2] == self.rows_at_once and cross.shape[-1] <= MAX_INVERTED_ROWS:
            explained = cross @ self._inverse.mT
        else:
            explained = whiten(cross, self.factor)
        prior = self._prior(terms, q)
        return Conditional(
            in_groups((self.whitened.mT @ explained.mT).mT, q)[..., 0],
            prior - inner(in_groups(explained, q)),
            prior.diagonal(dim1=-2, dim2=-1),
        ), explained

    def beside(self, reference: Tensor) -> Callable[[Tensor], Conditional]:
        """Like a call, but the covariance has r more columns, with the `r x d` reference rows."""
        rows = self.X.shape[-2]
        columns = self.ensemble.terms(torch.cat([self.X, reference], -2))
        others = select(columns, slice(rows, None))
        theirs = whiten(self.ensemble.covariance(others, self.terms), self.factor)

        def condition(X: Tensor) -> Conditional:
            terms = self.ensemble.terms(as_rows(X))
            q = X.shape[-2]
            cross = self.ensemble.covariance(terms, columns)
            own, explained = self._condition(terms, cross[..., :rows], q)
            further = in_groups(cross[..., rows:] - explained @ theirs.mT, q)
            return own._replace(covariance=torch.cat([own.covariance, further], -1))

        return condition

    def against(self, reference: Tensor) -> Callable[[Tensor], tuple[Tensor, Tensor]]:
        condition = self.beside(reference)

        def cross(X: Tensor) -> tuple[Tensor, Tensor]:
            shift, covariance, _ = condition(in_groups(X, 1))
            return shift[..., 0].movedim(0, -1), as_rows(covariance[..., 1:])

        return cross

    def held_out(self, outlier_mask: Tensor) -> Errors:
        return held_out(*self.ensemble.forward(self.X, self.y), self.sides, outlier_mask)

    def interpolant(self, residual: Tensor) -> Callable[[Tensor], Tensor]:
        columns = residual.reshape(-1, *self.residual.shape).movedim(0, -1)
        weights = torch.cholesky_solve(columns, self.factor).movedim(-1, 0).reshape_as(residual)
        return lambda X: weigh(
            self.ensemble.covariance(self.ensemble.terms(X), self.terms), weights
        )
