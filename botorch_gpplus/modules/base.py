"""The base of every module: parameters with a dimension for posterior samples.

A parameter has shape `batch x samples x ...`. While fitting, the samples are the starts or
chains; afterwards they are the draws that were kept. `per_sample(X)` evaluates all of them at once.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import torch
from gpytorch import Module
from gpytorch.priors import NormalPrior, Prior
from torch import Tensor
from torch.distributions import Transform

from botorch_gpplus.modules.layout import Layout

# The bounds of a parameter with a normal prior, in its standard deviations.
REACH = 10
# Before any fit, a parameter's entries differ by up to this share of its prior's spread.
START_SPREAD = 0.3


@dataclass(frozen=True)
class ParameterSpec:
    """How a fit treats a raw parameter.

    Attributes:
        loc: The centre of the starting points, unless `start` moves them.
        scale: Their spread, which is also the unit that optimisers and samplers step in.
        bounds: Limits of the raw value.
        transform: Maps the raw value to the one that the prior is stated on.
        jumps: Whether the sampler also tries moves of one entry that are as wide as its prior.
        start: How far above `loc` the starting points lie.
        other_mode: A raw value for each entry, which an optimiser would seldom reach by itself.
    """

    loc: float
    scale: float
    bounds: tuple[float, float] = (-math.inf, math.inf)
    transform: Transform | None = None
    jumps: bool = False
    start: float = 0.0
    other_mode: tuple[float, ...] = ()


def _prior_argument(module: "EnsembleModule", name: str) -> Tensor:
    raw = getattr(module, name)
    transform = module.specs[name].transform
    return raw if transform is None else transform(raw)


def _set_from_prior(module: "EnsembleModule", value: Tensor, name: str) -> None:
    spec = module.specs[name]
    raw = value if spec.transform is None else spec.transform.inv(value)
    getattr(module, name).data.copy_(raw.nan_to_num(spec.loc).clamp(*spec.bounds))


class EnsembleModule(Module):
    """A module that takes its options when made, and its shapes when a model binds it."""

    layout: Layout
    specs: dict[str, ParameterSpec]
    made_with: tuple[tuple[Any, ...], dict[str, Any]]

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        module = super().__new__(cls)
        vars(module)["made_with"] = (args, kwargs)  # so that a strategy that names it can be saved
        return module

    def bind(self, layout: Layout) -> Self:
        """Create the parameters for `layout`."""
        self.layout = layout
        self.specs = {}
        self.build()
        return self

    def build(self) -> None:
        """Register parameters and buffers, and bind submodules."""

    def adapt(self, X: Tensor, y: Tensor) -> None:
        """Take centres and scales from the training data, `batch x n x d` and `batch x n`."""

    def widen(self, factor: Tensor) -> None:
        """Scale the standard deviations that `adapt` set by `factor`, `batch x 1 x 1 x 1`."""

    def add_parameter(
        self, name: str, shape: tuple[int, ...], prior: Prior, spec: ParameterSpec
    ) -> None:
        if not isinstance(prior, Prior):
            raise TypeError(f"The prior of {name} must be a GPyTorch prior, got {prior!r}.")
        # Equal points are a saddle that a stock optimiser would never leave.
        pattern = torch.arange(math.prod(shape), dtype=torch.double).square().sin().view(shape)
        value = (spec.loc + START_SPREAD * spec.scale * pattern).repeat(
            *self.layout.batch_shape, 1, *[1] * len(shape)
        )
        self.register_parameter(name, torch.nn.Parameter(value))
        self.specs[name] = spec
        self.register_prior(
            f"{name}_prior",
            prior,
            partial(_prior_argument, name=name),
            partial(_set_from_prior, name=name),
        )

    def add_normal(
        self, name: str, shape: tuple[int, ...], loc: float, scale: float, **options: Any
    ) -> None:
        """Add a parameter with a normal prior, bounded so that exponentials stay finite."""
        spec = ParameterSpec(loc, scale, (loc - REACH * scale, loc + REACH * scale), **options)
        self.add_parameter(name, shape, NormalPrior(loc, scale, validate_args=False), spec)

    def add_weights(self, name: str, shape: tuple[int, ...], prior: Prior | None) -> None:
        prior = NormalPrior(0.0, 1.0) if prior is None else prior
        self.add_parameter(name, shape, prior, ParameterSpec(0.0, 1.0))

    def add_statistic(self, name: str, shape: tuple[int, ...]) -> None:
        """Add a buffer that `adapt` fills in."""
        full_shape = (*self.layout.batch_shape, 1, *shape)
        self.register_buffer(name, torch.ones(full_shape, dtype=torch.double))

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        # The fit chooses the number of samples, so a new module takes it from the state.
        dim = len(self.layout.batch_shape)
        for name in self.specs:
            parameter = getattr(self, name)
            saved = state_dict.get(prefix + name)
            if saved is not None and saved.ndim == parameter.ndim:
                shape = list(parameter.shape)
                shape[dim] = saved.shape[dim]
                parameter.data = parameter.new_zeros(shape)
                parameter.grad = None
        super()._load_from_state_dict(state_dict, prefix, *args)


class Network(EnsembleModule):
    """A tanh network with its own weights for each sample; with no hidden layer, a linear map."""

    def __init__(self, widths: list[int], prior: Prior | None, output_bias: bool) -> None:
        super().__init__()
        if not all(isinstance(width, int) and width > 0 for width in widths):
            raise ValueError(f"dim and hidden must be positive integers, got widths {widths}.")
        self.widths = widths
        self.output_bias = output_bias
        self.given_prior = (prior,)

    def build(self) -> None:
        last = len(self.widths) - 2
        for i in range(last + 1):
            self.add_weights(f"weight_{i}", tuple(self.widths[i : i + 2]), *self.given_prior)
            if i < last or self.output_bias:
                self.add_weights(f"bias_{i}", (1, self.widths[i + 1]), *self.given_prior)

    def forward(self, values: Tensor) -> Tensor:
        for i in range(len(self.widths) - 1):
            values = (values.tanh() if i else values) @ getattr(self, f"weight_{i}")
            if f"bias_{i}" in self.specs:
                values = values + getattr(self, f"bias_{i}")
        return values


def join(blocks: list[Tensor]) -> Tensor:
    """Concatenate feature blocks whose leading dimensions broadcast."""
    if len(blocks) == 1:
        return blocks[0]
    shape = blocks[0].shape[:-1]
    if any(block.shape[:-1] != shape for block in blocks):
        shape = torch.broadcast_shapes(*(block.shape[:-1] for block in blocks))
        blocks = [block.expand(*shape, -1) for block in blocks]
    return torch.cat(blocks, -1)
