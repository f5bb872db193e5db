"""The log posterior of a model's hyperparameters, for a batch of starts at once."""

import copy
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import torch
from botorch.models import SingleTaskGP
from botorch.optim.utils import get_parameters_and_bounds
from gpytorch.likelihoods.noise_models import FixedGaussianNoise
from gpytorch.priors import NormalPrior
from linear_operator.utils.errors import NanError, NotPSDError
from torch import Tensor

from botorch_gpplus.fit.gram import Slope, density_of_terms
from botorch_gpplus.fit.likelihood import GaussianLogDensity, interval_score, leave_one_out
from botorch_gpplus.fit.outliers import Table
from botorch_gpplus.fit.tape import Tape
from botorch_gpplus.fit.warping import WarpSearch
from botorch_gpplus.modules.base import EnsembleModule, Network, ParameterSpec
from botorch_gpplus.modules.calibration import CalibrationParameters
from botorch_gpplus.modules.correlations import RadialCorrelation
from botorch_gpplus.modules.ensemble import scatter
from botorch_gpplus.modules.kernels import LatentKernel
from botorch_gpplus.modules.noise_draws import NoiseDraws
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


@dataclass(frozen=True)
class _Slot:
    """One parameter's place in the flat vector. A stock module's has no member dimension."""

    name: str
    module: torch.nn.Module
    shape: torch.Size
    spec: ParameterSpec
    stock: bool

    @property
    def attribute(self) -> str:
        return self.name.rpartition(".")[2]

    def put(self, value: Tensor) -> None:
        # `functional_call` does the same, but walks the module tree again on every step.
        self.module._parameters[self.attribute] = value  # type: ignore[assignment]


class _Seed(torch.autograd.Function):
    """A scalar with the given gradients. As `grad_outputs` they would make torch import SymPy."""

    @staticmethod
    def forward(ctx: Any, slopes: list[Tensor], *tensors: Tensor) -> Tensor:
        ctx.slopes = slopes
        return tensors[0].new_zeros(())

    @staticmethod
    def backward(ctx: Any, outer: Tensor) -> tuple[Tensor | None, ...]:
        return None, *ctx.slopes


def _pull_back(slopes: list[Slope], parameters: list[Tensor], rank: int) -> Tensor:
    """Carry gradients back to `parameters`, and join them after their first `rank` dimensions."""
    used = [(tensor, slope) for tensor, slope in slopes if tensor.requires_grad]
    root = _Seed.apply([s.sum_to_size(t.shape) for t, s in used], *(t for t, _ in used))
    parts = torch.autograd.grad(root, parameters, materialize_grads=True)
    return torch.cat([p.reshape(*p.shape[:rank], p.shape[rank:].numel()) for p in parts], -1)


class Objective:
    """Maps points, `batch x starts x size`, to log densities, `batch x starts`.

    Points are in units of each parameter's `ParameterSpec`, so a standard normal is a fair start.
    It works on a double-precision copy of the model's modules; `store` writes a result back.

    Args:
        model: In training mode.
        options: What to add to the marginal likelihood.
        sampling: Make it a density of the raw parameters, as a sampler needs.
        fit_stock: Also fit the parameters of stock modules and of the input transform.
        search: Also fit this warp, in place of the model's. Its entries come last in a point.
    """

    def __init__(
        self,
        model: SingleTaskGP,
        options: ObjectiveOptions | None = None,
        sampling: bool = False,
        fit_stock: bool = True,
        search: WarpSearch | None = None,
    ) -> None:
        self.model, self.options, self.sampling = model, options or ObjectiveOptions(), sampling
        self.X, self.y = model.train_inputs[0].double(), model.train_targets.double()
        self.batch_shape, self.aside = self.y.shape[:-1], model.discounted
        self.ensemble, self.search = model.ensemble, search
        if hasattr(model, "input_transform"):
            self.ensemble.input_transform = model.input_transform
        self.ensemble = copy.deepcopy(self.ensemble).to(torch.double)
        self.ensemble.search = search
        self._search_start = [] if search is None else [p.detach() for p in search.parameters()]
        self.search_size = sum(p.shape[-2] for p in self._search_start)
        self.slots = [slot for slot in self._slots() if fit_stock or not slot.stock]
        self._tapes: dict[int, Tape] = {}
        self._rows: Tensor | None = None
        self.ensemble.requires_grad_(False)
        self.has_stock = any(slot.stock for slot in self.slots)
        self.sizes = [slot.shape.numel() for slot in self.slots]
        self.size = sum(self.sizes)
        self.calibration_indices = [
            sum(self.sizes[:i])
            for i, slot in enumerate(self.slots)
            if isinstance(slot.module, CalibrationParameters) and slot.spec.transform is not None
        ]
        self._transform = getattr(self.ensemble, "input_transform", None)
        if self._transform and not any(s.name.startswith("input_transform") for s in self.slots):
            self.X, self._transform = self._transform(self.X), None
        self._set_units()
        self._sort_priors()
        draws = [part for part in self.ensemble.parts() if isinstance(part, NoiseDraws)]
        self.train_draws = max((part.train_draws for part in draws), default=1)
        self.predict_draws = max((part.predict_draws for part in draws), default=1)
        for part in draws:
            if self.train_draws % part.train_draws:
                raise ValueError("train_draws must agree between a model's probabilistic parts.")
            part.period = part.train_draws

    def _slots(self) -> Iterator[_Slot]:
        parameters, bounds = get_parameters_and_bounds(self.ensemble, requires_grad=True)
        rank = len(self.batch_shape)
        for name, parameter in parameters.items():
            path, _, attribute = name.rpartition(".")
            module = self.ensemble.get_submodule(path)
            if isinstance(module, EnsembleModule):
                yield _Slot(
                    name, module, parameter.shape[rank + 1 :], module.specs[attribute], False
                )
                continue
            if parameter.shape[:rank] != self.batch_shape:
                raise ValueError(f"{name} must be built with batch_shape={self.batch_shape}.")
            lower, upper = bounds.get(name, (-math.inf, math.inf))
            limits = (float(torch.as_tensor(lower).max()), float(torch.as_tensor(upper).min()))
            # A bounded parameter is usually a positive one that is stored untransformed.
            scale = float(parameter.detach().abs().mean()) if limits[0] > -math.inf else 1.0
            yield _Slot(
                name, module, parameter.shape[rank:], ParameterSpec(0, scale or 1, limits), True
            )

    def _per_entry(self, values: list[float]) -> Tensor:
        return self.y.new_tensor(
            [v for v, n in zip(values, self.sizes, strict=True) for _ in range(n)]
        )

    def _set_units(self) -> None:
        limits = [slot.spec.bounds for slot in self.slots]
        for key, given in self.options.bounds.items():
            matches = [i for i, s in enumerate(self.slots) if f".{s.name}".endswith(f".{key}")]
            if not matches:
                names = [slot.name for slot in self.slots]
                raise ValueError(f"bounds names {key!r}, but the parameters are {names}.")
            for i in matches:
                limits[i] = given
        self.loc = self._per_entry([slot.spec.loc for slot in self.slots])
        self.scale = self._per_entry([slot.spec.scale for slot in self.slots])
        self.lower, self.upper = (
            (self._per_entry([pair[side] for pair in limits]) - self.loc) / self.scale
            for side in (0, 1)
        )

    def _sort_priors(self) -> None:
        """Standard normal priors, in the units of the points, are evaluated in one operation."""
        standard = [False] * len(self.slots)
        self.constant, self.priors = 0.0, []
        position = {f"{slot.name}_prior": i for i, slot in enumerate(self.slots) if not slot.stock}
        for name, module, prior, closure, _ in self.ensemble.named_priors():
            index = position.get(name)
            if index is not None:
                spec = self.slots[index].spec
                if type(prior) is NormalPrior and spec.transform is None and prior.loc.ndim == 0:
                    moments = torch.stack([prior.loc, prior.scale]).tolist()
                    if all(map(math.isclose, moments, (spec.loc, spec.scale))):
                        standard[index] = True
                        self.constant -= self.sizes[index] * math.log(spec.scale * math.tau**0.5)
                        continue
            if index is not None or (self.has_stock and not isinstance(module, EnsembleModule)):
                # Validation would read from the device, and a point outside the support fails anyway.
                for part in (prior, getattr(prior, "base_dist", prior)):
                    part._validate_args = False
                self.priors.append((module, prior, closure, index is None))
        self.prior_weight = -0.5 * self._per_entry([float(flag) for flag in standard])

    def current(self) -> Tensor:
        """The model's own members as points."""
        rank = len(self.batch_shape)
        own = self.slots[: len(self.slots) - len(self._search_start)]
        values = [self.model.get_parameter(slot.name).detach().double() for slot in own]
        values += self._search_start
        values = [
            v.unsqueeze(rank) if s.stock else v for v, s in zip(values, self.slots, strict=True)
        ]
        members = max(value.shape[rank] for value in values)
        flat = [
            value.reshape(*value.shape[: rank + 1], size).expand(*self.batch_shape, members, size)
            for value, size in zip(values, self.sizes, strict=True)
        ]
        return (torch.cat(flat, -1) - self.loc) / self.scale

    def starts(self, count: int, generator: torch.Generator, spread: float = 1.0) -> Tensor:
        """Random points; those of stock modules stay near the values that the user gave them."""
        noise = torch.randn(count, self.size, generator=generator, dtype=torch.double, device="cpu")
        stock = self._per_entry([float(slot.stock) for slot in self.slots])
        points = stock * self.current()[..., :1, :] + spread * (1 - 0.8 * stock) * noise.to(stock)
        return points.clamp(self.lower, self.upper)

    def _values(self, points: Tensor) -> Iterator[tuple[_Slot, Tensor]]:
        flat = torch.addcmul(self.loc, self.scale, points).split(self.sizes, -1)
        for slot, value in zip(self.slots, flat, strict=True):
            yield slot, value.view(value.shape[:-1] + slot.shape)

    def store(self, points: Tensor) -> None:
        """Make `points` the model's members. A stock module takes their average."""
        rank = len(self.batch_shape)
        repeats = math.ceil(self.predict_draws / points.shape[-2])
        for slot, value in self._values(points.repeat_interleave(repeats, -2)):
            parameter = self.model.get_parameter(slot.name)
            parameter.data = (value.mean(rank) if slot.stock else value).to(parameter).contiguous()
            parameter.grad = None

    def inputs(self) -> Tensor:
        return self.X if self._transform is None else self._transform(self.X)

    @cached_property
    def table(self) -> Table:
        return Table(self.ensemble.response, self.inputs().detach(), self.y, self.model.zero())

    def _load(self, points: Tensor) -> list[Tensor]:
        """Put `points` into the modules, and return each parameter's values."""
        rank, draws, values = len(self.batch_shape), self.train_draws, []
        for slot, value in self._values(
            points.repeat_interleave(draws, -2) if draws > 1 else points
        ):
            values.append(value.requires_grad_(torch.is_grad_enabled()) if value.is_leaf else value)
            slot.put(value.select(rank, 0) if slot.stock else value)
        return values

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
        covariance, noise, residual = (
            torch.cat(p, len(self.batch_shape)) for p in zip(*parts, strict=True)
        )
        return covariance, noise, residual

    @torch.no_grad()
    def strengths(self, points: Tensor) -> Tensor:
        """The strength of each source's warp at `points`."""
        assert self.search is not None
        self._load(points)
        return self.search.strengths()[..., :: self.train_draws, :, :]

    def _per_start(self, values: Tensor, stock: bool = False) -> Tensor:
        rank = len(self.batch_shape)
        values = values.unsqueeze(rank) if stock else values
        return values.reshape(*values.shape[: rank + 1], -1).sum(-1)[..., :: self.train_draws]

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
        radial = isinstance(kernel, LatentKernel) and isinstance(
            kernel.correlation, RadialCorrelation
        )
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
        gradient = _pull_back(slopes, parameters, points.ndim - 1) * self.scale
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

    def calibration_values(self, points: Tensor) -> Tensor | None:
        """The raw calibration parameters at `points`, `batch x points x k`, if there are any."""
        indices = self.calibration_indices
        return torch.addcmul(self.loc, self.scale, points)[..., indices] if indices else None
