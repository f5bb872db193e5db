"""Inducing rows for what is shared over the whole space, and exact blocks for local detail.

With v(x) = Lz⁻¹ k(Z, x) for the inducing rows Z, the process is f(x) = v(x)ᵀu + g(x), where
u ~ N(0, I) and g has the covariance k − vᵀv that is left. The one approximation is that g is
independent between cells, which is the partially independent conditional (PIC). So covariances
within a cell are exact, and so are all those of an inducing row.
"""

import copy
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from linear_operator.utils.cholesky import psd_safe_cholesky
from torch import Tensor
from torch.nn.functional import pad

from botorch_gpplus import progress
from botorch_gpplus.linalg.cells import Cells
from botorch_gpplus.linalg.leave_one_out import Errors
from botorch_gpplus.linalg.solver import (
    Conditional,
    Solver,
    as_rows,
    in_groups,
    inner,
    weigh,
    whiten,
)
from botorch_gpplus.linalg.subsets import inducing_rows, one_table
from botorch_gpplus.modules.ensemble import Ensemble
from botorch_gpplus.modules.kernels import LatentKernel
from botorch_gpplus.modules.readings import without
from botorch_gpplus.modules.terms import Term, select
from botorch_gpplus.outcomes.intervals import Intervals, Sites

NUM_INDUCING = 512
CELL_ROWS = 320
# Added to the inducing rows' variances, in proportion. What it takes from v is left to g.
JITTER = 1e-10


class _Block(NamedTuple):
    """A cell's rows. Tensors start with `batch x samples`.

    Attributes:
        factor: L, where L Lᵀ is the covariance of g plus the noise.
        loadings: W = L⁻¹ V, where V holds each row's v.
        whitened: L⁻¹ times the residuals, as a column.
        sites: Those of the rows that are only limits, if any. They come from this cell alone.
    """

    rows: Tensor
    terms: list[Term]
    factor: Tensor
    loadings: Tensor
    whitened: Tensor
    sites: Sites | None


class BlockSolver(Solver):
    """Time and memory grow in proportion to the rows. All of a batch must have the same inputs.

    The rows of a small source, such as the target beside a huge cheap one, are all inducing rows.

    Args:
        coarseness: Divides the number of other inducing rows, and the size of a cell.

    The other arguments are `Solver`'s.
    """

    rows_at_once = 4096

    def __init__(
        self,
        ensemble: Ensemble,
        X: Tensor,
        y: Tensor,
        outlier_mask: Tensor,
        sides: Tensor | None = None,
        coarseness: int = 1,
    ) -> None:
        super().__init__(ensemble, X, y, outlier_mask, sides)
        chosen = inducing_rows(ensemble, X, NUM_INDUCING // coarseness)
        self.inducing = ensemble.terms(X[..., chosen, :])
        covariance = ensemble.covariance(self.inducing, self.inducing)
        covariance.diagonal(dim1=-2, dim2=-1).mul_(1 + JITTER)
        self.inducing_factor = psd_safe_cholesky(covariance)
        parts = ensemble.noise_and_residual(X, ensemble.response.read(X, y))
        shape = torch.broadcast_shapes(parts[0].shape, (*covariance.shape[:-2], 1))
        self._noise, self._residual = (part.expand(shape) for part in parts)
        self.unit = one_table(X).std(0).nan_to_num().clamp_min(1e-30)
        places = torch.cat([self._places(part) for part in X.split(self.rows_at_once, -2)])
        self.cells = Cells(places, CELL_ROWS // coarseness)
        self.blocks = [self._block(rows) for rows in self.cells.rows]
        self._join()

    @torch.no_grad()
    def _places(self, X: Tensor) -> Tensor:
        """Where `batch x n x d` rows lie for the first sample, whatever their source: `n x f`."""
        X = self.ensemble.response.layout.at_source(X)
        if not isinstance(self.ensemble.covar_module, LatentKernel):
            return one_table(X) / self.unit
        features = self.ensemble.terms(X)[0].features
        assert features is not None
        return features[..., 0, :, :].movedim(-2, 0).flatten(1)

    def _loadings(self, terms: list[Term]) -> Tensor:
        return whiten(self.ensemble.covariance(terms, self.inducing), self.inducing_factor)

    def _block(self, rows: Tensor) -> _Block:
        progress.step("solving")
        terms = self.ensemble.terms(self.X[..., rows, :])
        noise, residual = without(
            *(v[..., rows] for v in (self.outlier_mask, self._noise, self._residual))
        )
        loadings = self._loadings(terms)
        covariance = self.ensemble.covariance(terms, terms)
        sites = None
        if intervals := Intervals(self.sides[..., rows] * ~self.outlier_mask[..., rows]):
            sites = intervals.sites(covariance, noise, residual)
            noise = noise + sites.variance
            residual = residual + sites.offset
        factor = psd_safe_cholesky(covariance - inner(loadings) + torch.diag_embed(noise))
        whitened = _solve(factor, residual.unsqueeze(-1))
        return _Block(rows, terms, factor, _solve(factor, loadings), whitened, sites)

    def _join(self) -> None:
        """Find the posterior of u: the factor of its precision I + Σ WᵀW, and its mean."""
        precision = sum(block.loadings.mT @ block.loadings for block in self.blocks)
        assert isinstance(precision, Tensor)
        precision.diagonal(dim1=-2, dim2=-1).add_(1)
        self.precision_factor = psd_safe_cholesky(precision)
        self.shared, self.local = self._fit([block.whitened for block in self.blocks])
        self.noise = self._noise.clone()
        self.residual = self._residual.clone()
        for block in self.blocks:
            if block.sites is not None:
                self.noise[..., block.rows] += block.sites.variance
                self.residual[..., block.rows] += block.sites.offset

    def _fit(self, whitened: list[Tensor]) -> tuple[Tensor, list[Tensor]]:
        """The mean of u given each cell's whitened residuals, and what it leaves of them."""
        pairs = list(zip(self.blocks, whitened, strict=True))
        pull = torch.stack([block.loadings.mT @ values for block, values in pairs]).sum(0)
        shared = torch.cholesky_solve(pull, self.precision_factor)
        return shared, [values - block.loadings @ shared for block, values in pairs]

    def _by_cell(self, cell: Tensor) -> Iterator[tuple[int, Tensor]]:
        found, counts = torch.stack(cell.unique(return_counts=True)).tolist()
        return zip(found, cell.argsort(stable=True).split(counts), strict=True)

    def __call__(self, X: Tensor) -> Conditional:
        rows = as_rows(X)
        q = X.shape[-2]
        terms = self.ensemble.terms(rows)
        cell = self.cells.find(self._places(rows))
        loadings = self._loadings(terms)
        parts = []
        for index, own in self._by_cell(cell):
            block = self.blocks[index]
            own_loadings = loadings[..., own, :]
            cross = self.ensemble.covariance(select(terms, own), block.terms)
            explained = whiten(cross, block.factor) - own_loadings @ block.loadings.mT
            parts.append(
                (
                    explained @ self.local[index],
                    own_loadings - explained @ block.loadings,
                    pad(explained, (0, self.cells.size - len(block.rows))),
                )
            )
        order = cell.argsort(stable=True).argsort()
        shift, reach, explained = (
            torch.cat(part, -2)[..., order, :] for part in zip(*parts, strict=True)
        )
        prior = self._prior(terms, q)
        cell = cell.view(-1, *[1] * (X.ndim - 2), q)
        local = prior - inner(in_groups(loadings, q)) - inner(in_groups(explained, q))
        shared = inner(in_groups(whiten(reach, self.precision_factor), q))
        return Conditional(
            in_groups(shift + loadings @ self.shared, q)[..., 0],
            shared + local * (cell.unsqueeze(-1) == cell.unsqueeze(-2)),
            prior.diagonal(dim1=-2, dim2=-1),
        )

    def with_outliers(self, outlier_mask: Tensor) -> "BlockSolver":
        """This solver with another outlier mask. The cells that are not affected are shared."""
        changed = (outlier_mask != self.outlier_mask).reshape(-1, outlier_mask.shape[-1]).any(0)
        if not changed.any():
            return self
        other = copy.copy(self)
        other.outlier_mask = outlier_mask
        other.blocks = [other._block(b.rows) if changed[b.rows].any() else b for b in self.blocks]
        other._join()
        return other

    def held_out(self, outlier_mask: Tensor) -> Errors:
        if (solver := self.with_outliers(outlier_mask)) is not self:
            return solver.held_out(outlier_mask)
        error, variance = self.residual.new_empty(2, *self.residual.shape)
        for block, local in zip(self.blocks, self.local, strict=True):
            progress.step("checking rows")
            # The diagonal of the inverse covariance, by Woodbury's identity.
            root = _solve(block.factor, torch.eye(len(block.rows), out=error.new_empty(0))).mT
            shared = whiten(root @ block.loadings, self.precision_factor)
            precision = root.square().sum(-1) - shared.square().sum(-1)
            variance[..., block.rows] = 1 / precision
            error[..., block.rows] = (root @ local)[..., 0] / precision
        absent = outlier_mask.reshape(-1, outlier_mask.shape[-1]).any(0).nonzero()[:, 0]
        for rows in absent.split(self.rows_at_once) if len(absent) else ():
            shift, covariance, _ = self(self.X[..., rows, :].movedim(-2, 0).unsqueeze(-2))
            shift, unexplained = (v.movedim(0, -1) for v in (shift[..., 0], covariance[..., 0, 0]))
            out = outlier_mask[..., None, rows]
            error[..., rows] = (self.residual[..., rows] - shift).where(out, error[..., rows])
            noisy = unexplained.clamp_min(0) + self.noise[..., rows]
            variance[..., rows] = noisy.where(out, variance[..., rows])
        return Errors(
            error - (self.residual - self._residual), variance - (self.noise - self._noise)
        )

    def interpolant(self, residual: Tensor) -> Callable[[Tensor], Tensor]:
        lead = residual.shape[: residual.ndim - self.residual.ndim]
        columns = residual.reshape(-1, *self.residual.shape).movedim(0, -1)
        shared, local = self._fit([_solve(b.factor, columns[..., b.rows, :]) for b in self.blocks])

        def by_sample(weights: Tensor) -> Tensor:
            return weights.movedim(-1, 0).reshape(*lead, *weights.shape[:-1])

        def shift(X: Tensor) -> Tensor:
            X = X.expand(*torch.broadcast_shapes(X.shape[:-2], self.y.shape[:-1]), -1, -1)
            groups = X.reshape(-1, *self.y.shape[:-1], *X.shape[-2:])
            cell = self.cells.find(self._places(as_rows(groups)))
            cell = cell.view(*X.shape[: X.ndim - self.X.ndim], *[1] * (self.X.ndim - 2), -1)
            terms = self.ensemble.terms(X)
            loadings = self._loadings(terms)
            total = weigh(loadings, by_sample(shared))
            for index in cell.unique().tolist():
                block = self.blocks[index]
                left = local[index]
                weights = torch.linalg.solve_triangular(block.factor.mT, left, upper=True)
                own = weigh(self.ensemble.covariance(terms, block.terms), by_sample(weights))
                own = own - weigh(loadings, by_sample(block.loadings.mT @ left))
                total = total + own * (cell == index)
            return total

        return shift


def low_rank_density(
    ensemble: Ensemble, terms: list[Term], inducing: Tensor, noise: Tensor, residual: Tensor
) -> tuple[Tensor, Tensor]:
    """The log density of the residuals if each row were a cell of its own, which is FITC.

    It is differentiable, and −inf if a factorisation fails. Each row's variance of g comes with it.
    """
    chosen = select(terms, inducing)
    identity = torch.eye(len(inducing), out=noise.new_empty(0))
    factor, failed = torch.linalg.cholesky_ex(
        ensemble.covariance(chosen, chosen) * (1 + JITTER * identity)
    )
    precision = identity
    pull = 0 * identity[:1]
    lefts = []
    for start in range(0, noise.shape[-1], BlockSolver.rows_at_once):
        rows = slice(start, start + BlockSolver.rows_at_once)
        own = select(terms, rows)
        loadings = whiten(ensemble.covariance(own, chosen), factor)
        lefts.append((ensemble.variance(own) - loadings.square().sum(-1)).clamp_min(0))
        weighted = loadings / (noise[..., rows] + lefts[-1]).unsqueeze(-1)
        precision = precision + loadings.mT @ weighted
        pull = pull + residual[..., None, rows] @ weighted
    left = torch.cat(lefts, -1)
    root, also_failed = torch.linalg.cholesky_ex(precision)
    variance = noise + left
    apart = ((math.tau * variance).log() + residual.square() / variance).sum(-1)
    shared = whiten(pull, root)[..., 0, :].square() - 2 * root.diagonal(dim1=-2, dim2=-1).log()
    return (0.5 * (shared.sum(-1) - apart)).where(failed + also_failed == 0, -math.inf), left


def _solve(factor: Tensor, columns: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(factor, columns, upper=False)
