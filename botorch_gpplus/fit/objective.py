"""The log posterior of a model's hyperparameters, for a batch of starts at once."""

import copy
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import torch
from botorch.models import SingleTaskGP
from gpytorch.likelihoods.noise_models import FixedGaussianNoise
from linear_operator.utils.errors import NanError, NotPSDError
from torch import Tensor

from botorch_gpplus.fit.gram import density_of_terms, pull_back
from botorch_gpplus.fit.likelihood import GaussianLogDensity, interval_score, leave_one_out
from botorch_gpplus.fit.parameters import Parameters
from botorch_gpplus.fit.table import Table, zero_of
from botorch_gpplus.fit.tape import Tape
from botorch_gpplus.fit.warping import WarpSearch
from botorch_gpplus.modules.base import Network
from botorch_gpplus.modules.correlations import RadialCorrelation
from botorch_gpplus.modules.ensemble import scatter
from botorch_gpplus.modules.response import IGNORED, Readings, without

# Starts are evaluated in groups whose covariance matrices together have at most this many entries.
MAX_ENTRIES = 2**17
# A larger group is not taped: a tape keeps every matrix, and would save little of the time.
MAX_TAPED_ENTRIES = 2**19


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
        self.options, self.sampling = options or ObjectiveOptions(), sampling
        super().__init__(model, self.options.bounds, fit_stock, search)
        self.X, self.aside = model.train_inputs[0].double(), model.discounted
        self._transform = getattr(self.ensemble, "input_transform", None)
        if self._transform and not any(s.name.startswith("input_transform") for s in self.slots):
            self.X, self._transform = self._transform(self.X), None
        self._tapes: dict[int, Tape] = {}
        self._rows: Tensor | None = None

    def inputs(self) -> Tensor:
        return self.X if self._transform is None else self._transform(self.X)

    @cached_property
    def table(self) -> Table:
        return Table(self.ensemble.response, self.inputs().detach(), self.y, zero_of(self.model))

    def _readings(self, X: Tensor) -> Readings:
        if self.search is None:
            return self.ensemble.response.read(X, self.y)
        return self.search.on_rows(self._rows)

    def _system(self, X: Tensor, readings: Readings) -> tuple[Tensor, Tensor, Tensor]:
        rank, draws = len(self.batch_shape), self.train_draws
        covariance, noise, residual = self.ensemble.forward(X, self.y, readings)
        if draws == 1:
            return covariance, noise, residual
        residual = residual.unflatten(rank, (-1, draws))
        covariance = covariance.unflatten(rank, (-1, draws)).mean(-3) + scatter(residual)
        return covariance, noise[..., ::draws, :], residual.mean(-2)

    @torch.no_grad()
    def system(self, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Each point's covariance, noise and residual, on all the rows."""
        parts = []
        for part in points.split(self._group_size, -2):
            self._load(part)
            X = self.inputs()
            parts.append(self._system(X, self._readings(X)))
        if len(parts) == 1:
            return parts[0]
        covariance, noise, residual = (
            torch.cat(p, len(self.batch_shape)) for p in zip(*parts, strict=True)
        )
        return covariance, noise, residual

    def _other_terms(self, readings: Readings) -> list[Tensor]:
        """All that the loaded points add to the likelihood, but for standard normal priors."""
        options, terms = self.options, []
        if readings.log_jacobian is not None:
            terms.append(self._per_start(readings.log_jacobian))
        for module, prior, closure, stock in self.priors if options.use_priors else ():
            terms.append(self._per_start(prior.log_prob(closure(module)), stock))
        for slot in self.slots:
            raw, transform = slot.module._parameters[slot.attribute], slot.spec.transform
            assert raw is not None
            if self.sampling and transform is not None:
                terms.append(self._per_start(transform.log_abs_det_jacobian(raw, transform(raw))))
            if (options.l1 or options.l2) and isinstance(slot.module, Network):
                terms.append(-self._per_start(options.l1 * raw.abs() + options.l2 * raw.square()))
        return terms

    def _simple_terms(self, points: Tensor) -> Tensor:
        """The standard normal priors; and rows that are set aside get their density back."""
        value = 0.5 * math.log(math.tau * IGNORED) * self.aside.sum(-1, keepdim=True).to(points)
        if not self.options.use_priors:
            return value
        return (points * points * self.prior_weight).sum(-1) + (value + self.constant)

    def __call__(self, points: Tensor) -> Tensor:
        self._load(points)
        X = self.inputs()
        readings = self._readings(X)
        covariance, noise, residual = self._system(X, readings)
        system = (covariance, *without(self.aside, noise, residual))
        value = GaussianLogDensity.apply(*system) + self._simple_terms(points)
        value = sum(self._other_terms(readings), value)
        if self.options.interval_penalty:
            error, std = leave_one_out(*system)
            score = interval_score(error, std * ~self.aside.unsqueeze(-2))
            value = value - self.options.interval_penalty * value.abs() * score
        return value

    @property
    def _entries(self) -> int:
        return self.y.numel() * self.y.shape[-1] * self.train_draws

    @property
    def _group_size(self) -> int:
        return 1 if self.has_stock else max(1, MAX_ENTRIES // self._entries)

    def value_and_gradient(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """A start where the density can't be computed gets −inf and no gradient."""
        groups = math.ceil(points.shape[-2] / self._group_size)
        if groups == 1:
            return self._replay(points)
        values, gradients = zip(*map(self._replay, points.tensor_split(groups, -2)), strict=True)
        return torch.cat(values, -1), torch.cat(gradients, -2)

    def _replay(self, points: Tensor) -> tuple[Tensor, Tensor]:
        count = points.shape[-2]
        if self.has_stock or count * self._entries > MAX_TAPED_ENTRIES:
            return self._differentiate(points)
        # As starts finish, padding them to a tape that exists is quicker than recording another.
        size = min((size for size in self._tapes if count <= size <= 2 * count + 2), default=None)
        if size is None:
            tape = self._tapes[count] = Tape(self._differentiate, points)
            value, gradient = tape.first
        elif size == count:
            value, gradient = self._tapes[size](points)
        else:
            padding = points[..., :1, :].expand(*self.batch_shape, size - count, -1)
            value, gradient = self._tapes[size](torch.cat([points, padding], -2))
            value, gradient = value[..., :count], gradient[..., :count, :]
        return value, gradient

    @torch.enable_grad()
    def _differentiate(self, points: Tensor) -> tuple[Tensor, Tensor]:
        kernel, points = self.ensemble.covar_module, points.detach()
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
        parameters, readings = self._load(points), self._readings(self.X)
        noise, residual = without(self.aside, *self.ensemble.noise_and_residual(self.X, readings))
        shape = (*points.shape[:-1], -1)
        kernel = self.ensemble.covar_module
        value, slopes = density_of_terms(
            kernel.correlation, kernel.terms(self.X), noise.expand(shape), residual.expand(shape)
        )
        for term in self._other_terms(readings):
            value = value + term.detach()
            slopes.append((term, torch.ones_like(term)))
        gradient = pull_back(slopes, parameters, points.ndim - 1) * self.scale
        if self.options.use_priors:
            gradient.addcmul_(2 * self.prior_weight, points)
        return value + self._simple_terms(points), gradient

    def leave_one_out_error(self, points: Tensor) -> Tensor:
        """The mean squared leave-one-out error of each start."""
        covariance, noise, residual = self.system(points)
        error = leave_one_out(covariance, *without(self.aside, noise, residual))[0]
        return error.masked_fill(self.aside.unsqueeze(-2), 0).square().mean(-1)

    def on_rows(self, rows: Tensor) -> "Objective":
        """The same objective on a subset of the training rows."""
        subset = copy.copy(self)
        with torch.no_grad():
            self._load(self.current()[..., :1, :])  # a module that holds a graph can't be copied
        subset.ensemble, subset.slots, subset.priors, subset._transform = copy.deepcopy(
            (self.ensemble, self.slots, self.priors, self._transform)
        )
        subset.search, subset._tapes, subset._rows = subset.ensemble.search, {}, rows
        subset.aside = self.aside[..., rows]
        subset.X, subset.y = self.X[..., rows, :], self.y[..., rows]
        observed = subset.ensemble.likelihood.noise_covar
        if isinstance(observed, FixedGaussianNoise):
            observed.noise = observed.noise[..., rows]
        return subset
