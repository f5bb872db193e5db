"""Means. `samples` maps `... x n x d` to `... x samples x n`; a call gives their average."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import torch
from gpytorch.means import Mean
from gpytorch.priors import Prior
from torch import Tensor

from botorch_gpplus.modules.base import EnsembleModule, Network, join
from botorch_gpplus.modules.kernels import LatentKernel
from botorch_gpplus.modules.layout import Layout
from botorch_gpplus.modules.numeric import column_moments

Basis = Callable[[Tensor], Tensor]


class EnsembleMean(EnsembleModule, Mean):
    def per_sample(self, X: Tensor) -> Tensor:
        raise NotImplementedError

    def forward(self, x: Tensor) -> Tensor:
        return self.per_sample(x).mean(-2)


class SourceMean(EnsembleMean):
    """The default: a constant for each source, or one `shared` by all, centred on their data.

    Args:
        shared: One constant for all sources.

    Example:
        >>> MultiSourceGP(X, Y, source_dim=-1, mean_module=SourceMean(shared=True))
    """

    offset: Tensor
    centre: Tensor
    spread: Tensor

    def __init__(self, shared: bool = False) -> None:
        super().__init__()
        self.shared = shared

    def build(self) -> None:
        self.rows = Layout(self.layout.num_dims) if self.shared else self.layout
        shape = (self.rows.num_sources, 1)
        self.add_normal("offset", shape, 0.0, 1.0)
        self.add_statistic("centre", shape)
        self.add_statistic("spread", shape)

    def adapt(self, X: Tensor, y: Tensor) -> None:
        self.centre, self.spread = self.rows.source_moments(X, y)

    def rescale(self, factor: Tensor) -> None:
        """Multiply each sample by its factor, `batch x samples x 1 x 1`."""
        self.centre = self.centre * factor
        self.spread = self.spread * factor

    def per_sample(self, X: Tensor) -> Tensor:
        constants = torch.addcmul(self.centre, self.spread, self.offset)
        return (self.rows.sources(X) @ constants).squeeze(-1)


@dataclass(frozen=True)
class Polynomial:
    """The basis 1, x, ..., x^degree of each numeric column. Degree 0 is a constant.

    Args:
        degree: The highest power.

    Example:
        >>> BasisMean([Polynomial(2)])
    """

    degree: int

    def __post_init__(self) -> None:
        if not isinstance(self.degree, int) or self.degree < 0:
            raise ValueError(f"degree must be a whole number, got {self.degree!r}.")

    def __call__(self, x: Tensor) -> Tensor:
        powers = [x**power for power in range(1, self.degree + 1)]
        return torch.cat([x.new_ones(*x.shape[:-1], 1), *powers], -1)


class _BasisSum(EnsembleModule):
    """A weighted sum of bases, on the rows of one level or on all rows."""

    weight: Tensor
    centre: Tensor
    scale: Tensor
    size: Tensor

    def __init__(
        self, bases: Sequence[Basis], prior: Prior | None, level: tuple[int, int] | None
    ) -> None:
        super().__init__()
        if not all(callable(basis) for basis in bases):
            raise TypeError(f"bases must be functions, such as torch.sin or Polynomial(2): {bases}")
        self.bases = tuple(bases)
        self.given_prior = (prior,)
        self.level = level

    def build(self) -> None:
        layout = self.layout
        self.columns = [i for i in layout.numeric_dims if i not in layout.calibration_priors]
        probe = torch.ones(2, len(self.columns), dtype=torch.double, device="cpu")
        width = self._design(probe, probe).shape[-1]
        self.add_weights("weight", (width, 1), *self.given_prior)
        self.add_statistic("centre", (1, len(self.columns)))
        self.add_statistic("scale", (1, len(self.columns)))
        self.add_statistic("size", (1, width))

    def _design(self, x: Tensor, standardised: Tensor) -> Tensor:
        # Powers of standardised inputs span the same functions, and are far better conditioned.
        blocks = [
            basis(standardised if isinstance(basis, Polynomial) else x) for basis in self.bases
        ]
        return join([block.unsqueeze(-1) if block.ndim < x.ndim else block for block in blocks])

    def _rows(self, X: Tensor) -> Tensor:
        x = X[..., None, :, self.columns]
        design = self._design(x, (x - self.centre) / self.scale)
        if self.level is None:
            return design
        column, code = self.level
        return torch.where(X[..., None, :, column, None] == code, design, 0.0)

    def adapt(self, X: Tensor, y: Tensor) -> None:
        self.centre, self.scale = column_moments(X[..., self.columns])
        design = self._rows(X)
        if not design.isfinite().all():
            raise ValueError(f"The bases {self.bases} give NaN or infinite values on train_X.")
        used = (design != 0).sum(-2, keepdim=True).clamp_min(1)
        size = (design.square().sum(-2, keepdim=True) / used).sqrt()
        self.size = torch.where(size > 0, size, 1.0)

    def forward(self, X: Tensor) -> Tensor:
        return (self._rows(X) / self.size @ self.weight).squeeze(-1)


class BasisMean(EnsembleMean):
    """A weighted sum of bases, shared or for each source or level.

    A basis maps the numeric columns, `... x n x k` and in the user's units, to `... x n` or
    `... x n x m`: `Polynomial(2)`, `torch.sin`, `torch.cos`, `torch.log` or any such function.

    Args:
        bases: A list for all rows, or a list for each code. A code with none has mean zero, which
            is the average response under the default outcome transform.
        by: The categorical column whose levels get their own weights. Codes in `bases` refer to
            the source if this is None.
        prior: The prior of the weights, on bases scaled to unit size. N(0, 1) if None.

    Example:
        >>> BasisMean({0: [torch.sin], 1: [torch.sin, Polynomial(2)]})
    """

    def __init__(
        self,
        bases: Sequence[Basis] | Mapping[int, Sequence[Basis]],
        by: int | None = None,
        prior: Prior | None = None,
    ) -> None:
        super().__init__()
        self.options = (bases, by, prior)

    def build(self) -> None:
        (bases, by, prior) = self.options
        layout = self.layout
        if by is None and not isinstance(bases, Mapping):
            parts = [_BasisSum(bases, prior, None)]
        else:
            column = layout.source_dim if by is None else by + layout.num_dims * (by < 0)
            if column is None or column not in layout.levels:
                raise ValueError(f"by must be a categorical or source column, got {by}.")
            codes = range(layout.levels[column])
            per_code = bases if isinstance(bases, Mapping) else dict.fromkeys(codes, bases)
            if not set(per_code) <= set(codes):
                raise ValueError(f"bases has codes {list(per_code)}; column {column} has {codes}.")
            parts = [_BasisSum(own, prior, (column, code)) for code, own in per_code.items()]
        self.parts = torch.nn.ModuleList(part.bind(layout) for part in parts if part.bases)

    def per_sample(self, X: Tensor) -> Tensor:
        zero = X.new_zeros(*X.shape[:-2], 1, X.shape[-2])
        return sum((part(X) for part in self.parts), zero)


class NetworkMean(EnsembleMean):
    """A tanh network on the standardised numeric inputs and the kernel's embeddings, (x, h, z).

    Args:
        hidden: The widths of the hidden layers.
        prior: The prior of the weights. N(0, 1) if None.

    Example:
        >>> LatentVariableGP(X, Y, mean_module=NetworkMean(hidden=[8]))
    """

    def __init__(self, hidden: Sequence[int] = (4, 4), prior: Prior | None = None) -> None:
        super().__init__()
        self.options = (list(hidden), prior)

    def share(self, kernel: LatentKernel) -> None:
        # In a tuple, or GPyTorch would count the kernel's priors twice.
        self.shared = (kernel,)

    def _inputs(self, X: Tensor) -> Tensor:
        (kernel,) = self.shared
        embeddings = [*kernel.embeddings, *filter(None, [kernel.source_embedding])]
        return join([kernel.numeric.standardised(X), *(part.position(X) for part in embeddings)])

    def build(self) -> None:
        hidden, prior = self.options
        probe = self.shared[0].log_variance.new_zeros(1, self.layout.num_dims)
        widths = [self._inputs(probe).shape[-1], *hidden, 1]
        self.network = Network(widths, prior, output_bias=True).bind(self.layout)

    def per_sample(self, X: Tensor) -> Tensor:
        return self.network(self._inputs(X)).squeeze(-1)
