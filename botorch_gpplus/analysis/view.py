"""A model together with the user's names for its columns, levels and rows."""

from dataclasses import dataclass
from typing import Any, Protocol

import pandas as pd
import torch
from torch import Tensor

from botorch_gpplus.acquisition.belief import evaluated_inputs
from botorch_gpplus.linalg.density import Z_95
from botorch_gpplus.models import LatentVariableGP
from botorch_gpplus.tables import Column, suggestion

# With this many draws, about ten lie beyond each end of a 95% interval.
NUM_DRAWS = 400
# Rows that are predicted in one call, which bounds the memory.
ROWS_AT_ONCE = 8192


@dataclass(frozen=True)
class View:
    model: LatentVariableGP
    columns: list[Column]
    index: pd.Index
    response: str | int = "y"

    @property
    def X(self) -> Tensor:
        return evaluated_inputs(self.model)

    @property
    def design_dims(self) -> list[int]:
        """The inputs proper: not the source, a fidelity or calibration parameters."""
        layout = self.model.layout
        others = {layout.source_dim, layout.fidelity_dim, *layout.calibration_priors}
        return [i for i in range(len(self.columns)) if i not in others]

    @property
    def sources(self) -> list[Any]:
        column = self.model.layout.source_dim
        return [self.response] if column is None else self.labels(column)

    def labels(self, column: int) -> list[Any]:
        labels = self.columns[column].labels
        if labels is None:
            raise ValueError(f"Column {self.columns[column].name!r} is not categorical.")
        return labels

    def position(self, name: Any) -> int:
        names = [column.name for column in self.columns]
        if name not in names:
            raise ValueError(f"There is no input {name!r}. {suggestion(name, names)}")
        return names.index(name)

    def source_code(self, label: Any) -> int:
        if label is None:
            return self.model.layout.target_source
        if label not in self.sources:
            raise ValueError(f"There is no source {label!r}. {suggestion(label, self.sources)}")
        return self.sources.index(label)

    def designs(self, limit: int = 256) -> Tensor:
        """Some training rows, moved to the target source and the learnt calibration values."""
        # A random choice, as every k-th row may follow a pattern in the design.
        order = torch.randperm(
            len(self.X), generator=torch.Generator().manual_seed(0), device="cpu"
        )
        X = self.model.layout.at_source(self.X[order[:limit].to(self.X.device)])
        X[:, list(self.model.layout.calibration_priors)] = torch.nan
        return X

    def across_levels(self, column: int, limit: int) -> Tensor:
        """`designs` at each level of `column`, `L x n x d`."""
        X = self.designs(limit)
        count = len(self.labels(column))
        grid = X.repeat(count, 1, 1)
        grid[..., column] = torch.arange(count, dtype=X.dtype, device=X.device).unsqueeze(-1)
        return grid

    def _posteriors(self, X: Tensor, noise: bool) -> list[Any]:
        parts = X.unsqueeze(-2).split(ROWS_AT_ONCE)
        return [self.model.posterior(rows, observation_noise=noise) for rows in parts]

    @torch.no_grad()
    def predict(self, X: Tensor, noise: bool = False) -> tuple[Tensor, Tensor]:
        """The mean and standard deviation at each row of X."""
        parts = self._posteriors(X, noise)
        mean = torch.cat([part.mean.flatten() for part in parts])
        return mean, torch.cat([part.variance.flatten() for part in parts]).sqrt()

    @torch.no_grad()
    def forecast(self, X: Tensor, noise: bool = False) -> Tensor:
        """`4 x n`: the mean, the standard deviation, and the ends of the 95% interval."""
        columns = []
        for part in self._posteriors(X, noise):
            ends = _quantiles(part, X.new_tensor([-Z_95, Z_95]))
            moments = torch.stack([part.mean, part.variance.sqrt()]).flatten(1)
            columns.append(torch.cat([moments, ends]))
        return torch.cat(columns, -1)

    @torch.no_grad()
    def quantiles(self, X: Tensor, normal: Tensor) -> Tensor:
        """`k x n` noise-free values, at the quantiles of k values of a standard normal."""
        parts = self._posteriors(X, noise=False)
        return torch.cat([_quantiles(part, normal.to(X)) for part in parts], -1)

    @torch.no_grad()
    def draws(self, X: Tensor, count: int = NUM_DRAWS) -> Tensor:
        """Joint posterior draws at `... x d` rows, as `count x ...`. Each call gives the same."""
        posterior = self.model.posterior(X.flatten(0, -2))
        shape = torch.Size([count])
        generator = torch.Generator().manual_seed(0)
        normal = torch.randn(shape + posterior.base_sample_shape, generator=generator, device="cpu")
        draws = posterior.rsample_from_base_samples(shape, normal.to(X))
        return draws.double().view(count, *X.shape[:-1])


def _quantiles(posterior: Any, normal: Tensor) -> Tensor:
    """The samples of any posterior are its quantiles at the quantiles of the base samples."""
    base = normal.view(-1, 1, 1).expand(-1, *posterior.base_sample_shape)
    return posterior.rsample_from_base_samples(normal.shape, base).flatten(1)


def draw_interval(draws: Tensor) -> Tensor:
    """The median of `draws x ...`, and the ends of their central 95%, as `3 x ...`."""
    return draws.quantile(draws.new_tensor([0.5, 0.025, 0.975]), dim=0)


class HasView(Protocol):
    @property
    def view(self) -> View: ...


Subject = LatentVariableGP | HasView


def view_of(subject: Subject) -> View:
    """An `Emulator`'s view, or one that calls a bare model's columns and levels by number."""
    if not isinstance(subject, LatentVariableGP):
        view = getattr(subject, "view", None)
        if not isinstance(view, View):
            raise TypeError(f"Expected a GP+ model or an Emulator, got {type(subject).__name__}.")
        return view
    if subject.num_outputs > 1 or subject.batch_shape:
        raise ValueError(
            "Analysis takes an unbatched model of one response. For several responses, "
            "use a ModelListGP with one model for each."
        )
    rows, width = evaluated_inputs(subject).shape
    levels = subject.layout.levels
    columns = [Column(i, list(range(levels[i])) if i in levels else None) for i in range(width)]
    return View(subject, columns, pd.RangeIndex(rows))
