"""A model's hyperparameters as one vector for each start."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from botorch.models import SingleTaskGP
from botorch.optim.utils import get_parameters_and_bounds
from gpytorch.priors import NormalPrior
from torch import Tensor

from botorch_gpplus.modules.base import EnsembleModule, ParameterSpec
from botorch_gpplus.modules.calibration import CalibrationParameters
from botorch_gpplus.modules.copying import copy_of
from botorch_gpplus.modules.ensemble import Ensemble
from botorch_gpplus.modules.noise_draws import NoiseDraws
from botorch_gpplus.outcomes.warp_search import WarpSearch

# A stock module's starts vary by this share of the usual spread.
STOCK_SPREAD = 0.2


@dataclass(frozen=True)
class _Slot:
    """One parameter's place in the flat vector. A stock module's has no sample dimension."""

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


class Parameters:
    """Converts between a model's parameters and points, `batch x starts x size`.

    Points are in units of each parameter's `ParameterSpec`, so a standard normal is a fair start.
    It works on a double-precision copy of the model's modules; `store` writes a result back.

    Args:
        model: In training mode.
        bounds: Limits on raw parameters, by the end of their name.
        fit_stock: Also take the parameters of stock modules and of the input transform.
        search: Also take this warp's. Its entries come last in a point.
    """

    def __init__(
        self,
        model: SingleTaskGP,
        bounds: Mapping[str, tuple[float, float]],
        fit_stock: bool,
        search: WarpSearch | None,
    ) -> None:
        own: Any = model
        self.model = own
        self.ensemble: Ensemble = own.ensemble
        self.y = model.train_targets.double()
        self.search = search
        self.batch_shape = self.y.shape[:-1]
        if hasattr(model, "input_transform"):
            self.ensemble.input_transform = model.input_transform
        self.ensemble = copy_of(self.ensemble).to(torch.double)
        self.ensemble.search = search
        self._search_start = [] if search is None else [p.detach() for p in search.parameters()]
        self.search_size = sum(p.shape[-2] for p in self._search_start)
        self.slots = [slot for slot in self._slots() if fit_stock or not slot.stock]
        self.ensemble.requires_grad_(False)
        self.has_stock = any(slot.stock for slot in self.slots)
        self.sizes = [slot.shape.numel() for slot in self.slots]
        self.size = sum(self.sizes)
        self.calibration_indices = [
            sum(self.sizes[:i])
            for i, slot in enumerate(self.slots)
            if isinstance(slot.module, CalibrationParameters) and slot.spec.transform is not None
        ]
        jumps = self._per_entry([float(slot.spec.jumps) for slot in self.slots])
        self.jump_indices = [*self.calibration_indices, *jumps.nonzero()[:, 0].tolist()]
        self._set_units(bounds)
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

    def _set_units(self, bounds: Mapping[str, tuple[float, float]]) -> None:
        limits = [slot.spec.bounds for slot in self.slots]
        for key, given in bounds.items():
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
        self.constant = 0.0
        self.priors = []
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
                # Validation would read from the device at every step.
                for part in (prior, getattr(prior, "base_dist", prior)):
                    part._validate_args = False
                self.priors.append((module, prior, closure, index is None))
        self.prior_weight = -0.5 * self._per_entry([float(flag) for flag in standard])

    def current(self) -> Tensor:
        """The model's own samples as points."""
        rank = len(self.batch_shape)
        own = self.slots[: len(self.slots) - len(self._search_start)]
        values = [self.model.get_parameter(slot.name).detach().double() for slot in own]
        values += self._search_start
        values = [
            v.unsqueeze(rank) if s.stock else v for v, s in zip(values, self.slots, strict=True)
        ]
        samples = max(value.shape[rank] for value in values)
        flat = [
            value.reshape(*value.shape[: rank + 1], size).expand(*self.batch_shape, samples, size)
            for value, size in zip(values, self.sizes, strict=True)
        ]
        return (torch.cat(flat, -1) - self.loc) / self.scale

    def starts(self, count: int, generator: torch.Generator, spread: float = 1.0) -> Tensor:
        """Random points; those of stock modules stay near the values that the user gave them."""
        noise = torch.randn(count, self.size, generator=generator, dtype=torch.double, device="cpu")
        stock = self._per_entry([float(slot.stock) for slot in self.slots])
        own = self._per_entry([slot.spec.start for slot in self.slots]) / self.scale
        centre = own + stock * self.current()[..., :1, :]
        points = centre + spread * (1 - (1 - STOCK_SPREAD) * stock) * noise.to(stock)
        return points.clamp(self.lower, self.upper)

    def in_other_mode(self, points: Tensor) -> Tensor:
        """These points with each parameter in its other mode, or no points if none has one."""
        if not any(slot.spec.other_mode for slot in self.slots):
            return points[..., :0, :]
        modes = [
            value
            for slot, size in zip(self.slots, self.sizes, strict=True)
            for value in slot.spec.other_mode or [math.nan] * size
        ]
        other = (points.new_tensor(modes) - self.loc) / self.scale
        return points.where(other.isnan(), other).clamp(self.lower, self.upper)

    def _values(self, points: Tensor) -> Iterator[tuple[_Slot, Tensor]]:
        flat = torch.addcmul(self.loc, self.scale, points).split(self.sizes, -1)
        for slot, value in zip(self.slots, flat, strict=True):
            yield slot, value.view(value.shape[:-1] + slot.shape)

    def store(self, points: Tensor) -> None:
        """Make `points` the model's samples. A stock module takes their average."""
        rank = len(self.batch_shape)
        repeats = math.ceil(self.predict_draws / points.shape[-2])
        for slot, value in self._values(points.repeat_interleave(repeats, -2)):
            parameter = self.model.get_parameter(slot.name)
            parameter.data = (value.mean(rank) if slot.stock else value).to(parameter).contiguous()
            parameter.grad = None

    def _load(self, points: Tensor) -> list[Tensor]:
        """Put `points` into the modules, and return each parameter's values."""
        rank = len(self.batch_shape)
        draws = self.train_draws
        values = []
        for slot, value in self._values(
            points.repeat_interleave(draws, -2) if draws > 1 else points
        ):
            values.append(value.requires_grad_(torch.is_grad_enabled()) if value.is_leaf else value)
            slot.put(value.select(rank, 0) if slot.stock else value)
        return values

    @torch.no_grad()
    def strengths(self, points: Tensor) -> Tensor:
        """The strength of each source's warp at `points`."""
        assert self.search is not None
        self._load(points)
        return self.search.strengths()[..., :: self.train_draws, :, :]

    def entries_of(self, name: str) -> Tensor:
        """A mask of a point's entries that belong to the parameters whose names end so."""
        return self._per_entry([float(slot.name.endswith(name)) for slot in self.slots]) > 0

    def _per_start(self, values: Tensor, stock: bool = False) -> Tensor:
        rank = len(self.batch_shape)
        values = values.unsqueeze(rank) if stock else values
        return values.reshape(*values.shape[: rank + 1], -1).sum(-1)[..., :: self.train_draws]

    def calibration_values(self, points: Tensor) -> Tensor | None:
        """The raw calibration parameters at `points`, `batch x points x k`, if there are any."""
        indices = self.calibration_indices
        return torch.addcmul(self.loc, self.scale, points)[..., indices] if indices else None
