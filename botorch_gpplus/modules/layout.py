"""What each input column means."""

from dataclasses import dataclass, field

import torch
from torch import Tensor
from torch.distributions import Distribution

# A source's variance moves towards the pooled one, which is worth this many rows. Its log changes
# within the first limits, or within the second if it has three rows or fewer.
POOLED_ROWS = 4
CORRECTION = (-1, 3)
FEW_ROWS_CORRECTION = (0, 10)


@dataclass(frozen=True)
class Layout:
    """The columns of a model's inputs. Parameter shapes follow from this alone, never from data.

    Attributes:
        num_dims: The number of columns.
        levels: The level count of each categorical column, the source's included.
        source_dim: The source column, if there is one.
        target_source: The code of the source that counts as the truth.
        batch_shape: The model's batch shape, with one more dimension for several responses.
        calibration_priors: The prior of each column that holds an unknown parameter.
        fidelity_dim: The column of a continuous fidelity, if there is one.
        target_fidelity: Its value that counts as the truth.
        descriptors: For some categorical columns, the `levels x p` properties of their levels.
    """

    num_dims: int
    levels: dict[int, int] = field(default_factory=dict)
    source_dim: int | None = None
    target_source: int = 0
    batch_shape: torch.Size = field(default_factory=torch.Size)
    calibration_priors: dict[int, Distribution] = field(default_factory=dict, compare=False)
    fidelity_dim: int | None = None
    target_fidelity: float = 1.0
    descriptors: dict[int, Tensor] = field(default_factory=dict, compare=False)

    @property
    def numeric_dims(self) -> list[int]:
        return [i for i in range(self.num_dims) if i not in self.levels and i != self.fidelity_dim]

    @property
    def cat_dims(self) -> list[int]:
        return [i for i in self.levels if i != self.source_dim]

    @property
    def num_sources(self) -> int:
        return 1 if self.source_dim is None else self.levels[self.source_dim]

    @property
    def has_cheap_rows(self) -> bool:
        """Whether a row can be of anything but the target."""
        return self.num_sources > 1 or self.fidelity_dim is not None

    @property
    def target(self) -> dict[int, float]:
        """The target's value in the source's column and in the fidelity's, if there are any."""
        ends = [(self.source_dim, self.target_source), (self.fidelity_dim, self.target_fidelity)]
        return {column: value for column, value in ends if column is not None}

    def one_hot(self, X: Tensor, column: int | None) -> Tensor:
        """Map `... x n x d` to `... x 1 x n x L`. No column counts as a single level."""
        if column is None:
            return torch.ones_like(X[..., None, :, :1])
        codes = torch.arange(self.levels[column], dtype=X.dtype, device=X.device)
        return (X[..., None, :, column, None] == codes).to(X.dtype)

    def owners(self, columns: list[int]) -> Tensor:
        """`levels x columns`: which of `columns` each of their levels belongs to."""
        return torch.block_diag(
            *(torch.ones(self.levels[i], 1, dtype=torch.double) for i in columns)
        )

    def sources(self, X: Tensor) -> Tensor:
        return self.one_hot(X, self.source_dim)

    def at_source(self, X: Tensor, source: int | None = None) -> Tensor:
        """A copy of X at `source`, or at the target if None, and at the target's fidelity."""
        X = X.clone()
        if self.source_dim is not None:
            X[..., self.source_dim] = self.target_source if source is None else source
        if self.fidelity_dim is not None:
            X[..., self.fidelity_dim] = self.target_fidelity
        return X

    def on_target(self, X: Tensor) -> Tensor:
        """Map `... x n x d` to whether each row has the target's source and fidelity."""
        found = self.sources(X)[..., 0, :, self.target_source].bool()
        if self.fidelity_dim is None:
            return found
        fidelity = X[..., self.fidelity_dim]
        return found & fidelity.isclose(fidelity.new_tensor(self.target_fidelity), 1e-7, 1e-12)

    def source_moments(self, X: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """Return each source's mean response and spread, both `batch x 1 x sources x 1`.

        Spreads shrink to the pooled one, so a source with one row or none still has a scale.
        Rows whose response is NaN don't count.
        """
        y = y[..., None, :, None]
        member = self.sources(X) * ~y.isnan()
        overall = y.nanmean(-2, True)
        y = y.nan_to_num(0)
        count = member.sum(-2).unsqueeze(-1)
        centre = torch.where(count > 0, member.mT @ y / count.clamp_min(1), overall)
        squares = member.mT @ (y - member @ centre).square()
        freedom = (count - 1).clamp_min(0)
        pooled = squares.sum(-2, True) / freedom.sum(-2, True).clamp_min(1)
        pooled = torch.where(pooled > 1e-24 * y.square().mean(-2, True), pooled, 1.0)
        own = torch.where(squares > 1e-12 * pooled, squares / freedom.clamp_min(1), pooled)
        # A few rows can be close together by chance, but a source may also be in other units.
        # Two or three say so little that they may only raise the spread.
        correction = POOLED_ROWS / (freedom + POOLED_ROWS) * (pooled / own).log()
        few = (pooled / own).log().clamp(*FEW_ROWS_CORRECTION)
        correction = torch.where(freedom > 2, correction.clamp(*CORRECTION), few)
        return centre, (own * correction.exp()).sqrt()
