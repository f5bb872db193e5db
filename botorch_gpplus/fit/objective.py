"""The log posterior of a model's hyperparameters, for a batch of starts at once."""

import copy
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import accumulate, pairwise

import torch
from botorch.models import SingleTaskGP
from gpytorch.likelihoods.noise_models import FixedGaussianNoise
from linear_operator.utils.errors import NanError, NotPSDError
from torch import Tensor

from botorch_gpplus import progress
from botorch_gpplus.fit.parameters import Parameters
from botorch_gpplus.limits import check_size
from botorch_gpplus.linalg import BlockSolver, fits_in_groups
from botorch_gpplus.linalg.blocks import low_rank_density
from botorch_gpplus.linalg.density import GaussianLogDensity, interval_score
from botorch_gpplus.linalg.gradient import Slope, density_of_terms, pull_back
from botorch_gpplus.linalg.leave_one_out import HeldOut, held_out, leave_one_out
from botorch_gpplus.linalg.recordable import may_record
from botorch_gpplus.linalg.subsets import inducing_rows, likelihood_groups
from botorch_gpplus.linalg.tape import Replayed
from botorch_gpplus.modules.base import Network
from botorch_gpplus.modules.correlations import RadialCorrelation
from botorch_gpplus.modules.ensemble import scatter
from botorch_gpplus.modules.readings import IGNORED, Readings, without
from botorch_gpplus.modules.terms import select
from botorch_gpplus.outcomes.intervals import FIT_SWEEPS, Intervals
from botorch_gpplus.outcomes.warp_search import WarpSearch

# Starts are evaluated in groups whose covariance matrices together have at most this many entries.
MAX_ENTRIES = 2**17
# A larger group is not taped: a tape keeps every matrix, and would save little of the time.
MAX_TAPED_ENTRIES = 2**19
# The rows of a big table are judged many times, so by a solver that is this much coarser.
COARSENESS = 3


@dataclass(frozen=True, kw_only=True)
class ObjectiveOptions:
    """What is maximised or sampled.

    Attributes:
        use_priors: MAP if true, maximum likelihood if not.
        bounds: Limits on raw parameters, by the end of their name in `named_parameters`.
        l1: A penalty on the absolute weights of embedding maps and network means.
        l2: A penalty on their squares.
        interval_penalty: ε in L + ε |L| IS, with IS the leave-one-out 95% interval score.
    """

    use_priors: bool = True
    bounds: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    l1: float = 0.0
    l2: float = 0.0
    interval_penalty: float = 0.0

    def __post_init__(self) -> None:
        for name in ("l1", "l2", "interval_penalty"):
            if not 0 <= getattr(self, name) < math.inf:
                raise ValueError(f"{name} must be zero or positive, got {getattr(self, name)}.")
        for name, (lower, upper) in self.bounds.items():
            if not lower < upper:
                raise ValueError(f"bounds[{name!r}] must have lower < upper: {lower}, {upper}.")


class Objective(Parameters):
    """Maps points, `batch x starts x size`, to log densities, `batch x starts`.

    For a big table the likelihood is a composite one: the sum over a few groups of its rows.

    Args:
        model: In training mode.
        options: What to add to the marginal likelihood.
        sampling: Make it a density of the raw parameters, as a sampler needs.
        fit_stock: Also fit the parameters of stock modules and of the input transform.
        search: Also fit this warp, in place of the model's.
    """

    def __init__(
        self,
        model: SingleTaskGP,
        options: ObjectiveOptions | None = None,
        sampling: bool = False,
        fit_stock: bool = True,
        search: WarpSearch | None = None,
    ) -> None:
        self.options = options or ObjectiveOptions()
        self.sampling = sampling
        super().__init__(model, self.options.bounds, fit_stock, search)
        self.X = model.train_inputs[0].double()
        self.outlier_mask: Tensor = self.model.discounted
        self.sides: Tensor = self.model.sides
        self._transform = getattr(self.ensemble, "input_transform", None)
        if self._transform and not any(s.name.startswith("input_transform") for s in self.slots):
            self.X = self._transform(self.X)
            self._transform = None
        self._replayed = Replayed(self._differentiate)
        self._rows: Tensor | None = None
        self._parts = [slice(0, self.y.shape[-1])]  # rows whose likelihoods are summed
        observed = self.ensemble.likelihood.noise_covar
        self._observed = observed.noise if isinstance(observed, FixedGaussianNoise) else None
        self.is_big = fits_in_groups(model)
        if not self.is_big:
            check_size("train_X", "rows to solve exactly", self.y.shape[-1])
        self._find_intervals()

    def _load(self, points: Tensor) -> list[Tensor]:
        if self._observed is not None:  # objectives on other rows share the modules
            self.ensemble.likelihood.noise_covar.noise = self._observed
        return super()._load(points)

    @cached_property
    def _composite(self) -> "Objective":
        return self.on_rows(likelihood_groups(self.model.train_inputs[0], self.model.layout))

    def _find_intervals(self) -> None:
        """The rows of each part that are only limits. It reads from the device, so is done once."""
        sides = self.sides * ~self.outlier_mask
        self._intervals = (
            [] if self.is_big else [Intervals(sides[..., p], FIT_SWEEPS) for p in self._parts]
        )

    def inputs(self) -> Tensor:
        return self.X if self._transform is None else self._transform(self.X)

    def readings(self, X: Tensor) -> Readings:
        if self.search is None:
            return self.ensemble.response.read(X, self.y)
        return self.search.on_rows(self._rows)

    def _systems(self, X: Tensor, readings: Readings) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """The loaded points' covariance, noise and residual, on each part of the rows."""
        rank = len(self.batch_shape)
        draws = self.train_draws
        terms = self.ensemble.terms(X)
        noises, residuals = self.ensemble.noise_and_residual(X, readings)
        for part in self._parts:
            own = select(terms, part)
            covariance = self.ensemble.covariance(own, own)
            shape = torch.broadcast_shapes(covariance.shape[:-1], noises[..., part].shape)
            covariance = covariance.expand(*shape, -1)
            noise, residual = (values[..., part].expand(shape) for values in (noises, residuals))
            if draws > 1:
                residual = residual.unflatten(rank, (-1, draws))
                covariance = covariance.unflatten(rank, (-1, draws)).mean(-3) + scatter(residual)
                noise = noise[..., ::draws, :]
                residual = residual.mean(-2)
            yield covariance, noise, residual

    @torch.no_grad()
    def held_out(self, points: Tensor) -> HeldOut:
        """How `points` predict each row from the others. For a big table, the last one does."""
        errors = self._held_out(points)
        return lambda outlier_mask: errors(outlier_mask).beyond(self.sides)

    def unexplained(self, points: Tensor, rows: Tensor) -> Tensor:
        """The error of the marked rows when each is left out, over their spread, `batch`."""
        error = self.held_out(points)(self.outlier_mask).pooled()[0]
        values = self.readings(self.inputs()).values.squeeze(-2)
        centred = values - ((values * rows).sum(-1) / rows.sum(-1)).unsqueeze(-1)
        return (error * rows).norm(dim=-1) / (centred * rows).norm(dim=-1)

    def _held_out(self, points: Tensor) -> HeldOut:
        if self.is_big:
            self._load(points[..., -1:, :])
            ensemble = self.ensemble.precise_copy()
            return BlockSolver(
                ensemble, self.inputs(), self.y, self.outlier_mask, self.sides, COARSENESS
            ).held_out
        systems: list[tuple[Tensor, ...]] = []
        for part in points.split(self._group_size, -2):
            self._load(part)
            X = self.inputs()
            systems.extend(self._systems(X, self.readings(X)))
        rank = len(self.batch_shape)
        covariance, noise, residual = (torch.cat(p, rank) for p in zip(*systems, strict=True))
        return partial(held_out, covariance, noise, residual, self.sides)

    def _other_terms(self, readings: Readings) -> list[Tensor]:
        """All that the loaded points add to the likelihood, but for standard normal priors."""
        options = self.options
        terms = []
        if readings.log_jacobian is not None:
            terms.append(self._per_start(readings.log_jacobian))
        for module, prior, closure, stock in self.priors if options.use_priors else ():
            terms.append(self._per_start(prior.log_prob(closure(module)), stock))
        for slot in self.slots:
            raw = slot.module._parameters[slot.attribute]
            transform = slot.spec.transform
            assert raw is not None
            if self.sampling and transform is not None:
                terms.append(self._per_start(transform.log_abs_det_jacobian(raw, transform(raw))))
            if (options.l1 or options.l2) and isinstance(slot.module, Network):
                terms.append(-self._per_start(options.l1 * raw.abs() + options.l2 * raw.square()))
        return terms

    def _simple_terms(self, points: Tensor) -> Tensor:
        """The standard normal priors; and rows that are masked get their density back."""
        value = (
            0.5 * math.log(math.tau * IGNORED) * self.outlier_mask.sum(-1, keepdim=True).to(points)
        )
        if not self.options.use_priors:
            return value
        return (points * points * self.prior_weight).sum(-1) + (value + self.constant)

    def __call__(self, points: Tensor) -> Tensor:
        if self.is_big:
            return self._composite(points)
        self._load(points)
        X = self.inputs()
        readings = self.readings(X)
        value = sum(self._other_terms(readings), self._simple_terms(points))
        errors = []
        parts = zip(self._parts, self._intervals, self._systems(X, readings), strict=True)
        for part, intervals, (covariance, *rest) in parts:
            noise, residual = without(self.outlier_mask[..., part], *rest)
            if intervals:
                noise, residual, constant = intervals.as_gaussian(covariance, noise, residual)
                value = value + constant
            system = (covariance, noise, residual)
            value = value + GaussianLogDensity.apply(*system)
            if self.options.interval_penalty:
                errors.append(torch.stack(leave_one_out(*system)[0]))
        if errors:
            error, variance = torch.cat(errors, -1)
            score = interval_score(error, variance.sqrt() * ~self.outlier_mask.unsqueeze(-2))
            value = value - self.options.interval_penalty * value.abs() * score
        return value

    @property
    def _entries(self) -> int:
        squares = sum((part.stop - part.start) ** 2 for part in self._parts)
        return self.batch_shape.numel() * squares * self.train_draws

    @property
    def _group_size(self) -> int:
        return 1 if self.has_stock else max(1, MAX_ENTRIES // self._entries)

    def value_and_gradient(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """A start where the density can't be computed gets −inf and no gradient."""
        if self.is_big:
            return self._composite.value_and_gradient(points)
        progress.step("learning hyperparameters")
        groups = math.ceil(points.shape[-2] / self._group_size)
        if groups == 1:
            return self._replay(points)
        values, gradients = zip(*map(self._replay, points.tensor_split(groups, -2)), strict=True)
        return torch.cat(values, -1), torch.cat(gradients, -2)

    @cached_property
    def _may_record(self) -> bool:
        return not self.has_stock and may_record(self.ensemble)

    def _replay(self, points: Tensor) -> tuple[Tensor, Tensor]:
        if not self._may_record or points.shape[-2] * self._entries > MAX_TAPED_ENTRIES:
            return self._differentiate(points)
        return self._replayed(points)

    @torch.enable_grad()
    def _differentiate(self, points: Tensor) -> tuple[Tensor, Tensor]:
        kernel = self.ensemble.covar_module
        points = points.detach()
        radial = isinstance(getattr(kernel, "correlation", None), RadialCorrelation)
        plain = self.train_draws == 1 and not (self.options.interval_penalty or self.has_stock)
        try:
            value, gradient = (self._closed_form if radial and plain else self._autograd)(points)
        except (NanError, NotPSDError):
            return points.new_full(points.shape[:-1], -math.inf), torch.zeros_like(points)
        sound = (value + gradient.sum(-1)).abs() < math.inf
        return value.where(sound, -math.inf), gradient.where(sound.unsqueeze(-1), 0)

    def _autograd(self, points: Tensor) -> tuple[Tensor, Tensor]:
        value = self(points.requires_grad_())
        return value.detach(), torch.autograd.grad(value.sum(), points)[0]

    def _closed_form(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Autograd only goes from the parameters to the kernel's terms, which have n rows."""
        parameters = self._load(points)
        readings = self.readings(self.X)
        noise, residual = without(
            self.outlier_mask, *self.ensemble.noise_and_residual(self.X, readings)
        )
        shape = (*points.shape[:-1], -1)
        kernel = self.ensemble.covar_module
        terms = kernel.terms(self.X)
        value = self._simple_terms(points)
        slopes: list[Slope] = []
        whole = (terms, noise.expand(shape), residual.expand(shape))
        parts = [(select(terms, p), whole[1][..., p], whole[2][..., p]) for p in self._parts]
        parts = parts if len(parts) > 1 else [whole]
        for (own, noise, residual), intervals in zip(parts, self._intervals, strict=True):
            if intervals:
                with torch.no_grad():
                    covariance = kernel.between(own, own)
                noise, residual, constant = intervals.as_gaussian(covariance, noise, residual)
                value = value + constant
            density, own_slopes = density_of_terms(kernel.correlation, own, noise, residual)
            value = value + density
            slopes = slopes + own_slopes
        for term in self._other_terms(readings):
            value = value + term.detach()
            slopes.append((term, torch.ones_like(term)))
        gradient = pull_back(slopes, parameters, points.ndim - 1) * self.scale
        if self.options.use_priors:
            gradient.addcmul_(2 * self.prior_weight, points)
        return value, gradient

    def inducing_rows(self, points: Tensor, count: int) -> Tensor:
        self._load(points)
        return inducing_rows(self.ensemble, self.X, count)

    def through_inducing_rows(self, points: Tensor, inducing: Tensor) -> tuple[Tensor, Tensor]:
        """The log density, and the variance that the inducing rows leave, relative to the noise."""
        self._load(points)
        ensemble = self.ensemble
        readings = self.readings(self.X)
        noise, residual = without(self.outlier_mask, *ensemble.noise_and_residual(self.X, readings))
        value, left = low_rank_density(ensemble, ensemble.terms(self.X), inducing, noise, residual)
        others = sum(self._other_terms(readings), self._simple_terms(points))
        return value + others, (left / noise).mean(-1)

    def leave_one_out_error(self, points: Tensor) -> Tensor:
        """The mean squared leave-one-out error of each start."""
        error = torch.cat(
            [
                self.held_out(point)(self.outlier_mask).error[..., :1, :]
                for point in points.split(1, -2)
            ],
            -2,
        )
        return error.masked_fill(self.outlier_mask.unsqueeze(-2), 0).square().mean(-1)

    def on_rows(self, groups: list[Tensor]) -> "Objective":
        """The same objective on some groups of the training rows, taken as independent."""
        subset = copy.copy(self)
        rows = torch.cat(groups)
        ends = pairwise(accumulate(map(len, groups), initial=0))
        subset._parts = [slice(*pair) for pair in ends]
        subset.is_big = False
        subset._replayed = Replayed(subset._differentiate)
        subset._rows = rows
        subset.outlier_mask = self.outlier_mask[..., rows]
        subset.sides = self.sides[..., rows]
        subset._find_intervals()
        subset.X = self.X[..., rows, :]
        subset.y = self.y[..., rows]
        if self._observed is not None:
            subset._observed = self._observed[..., rows]
        return subset
