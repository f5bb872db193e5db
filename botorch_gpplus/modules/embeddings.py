"""Embeddings of categorical columns. Each maps `... x n x d` to `... x samples x n x f`."""

import copy
from collections.abc import Sequence

import torch
from gpytorch.priors import Prior
from torch import Tensor

from botorch_gpplus.modules.base import EnsembleModule, Network, join
from botorch_gpplus.modules.noise_draws import NoiseDraws


class Embedding(EnsembleModule):
    """Places the levels of `columns` (all that no other embedding names, if None)."""

    def __init__(self, columns: Sequence[int] | None, dim: int, separate: bool) -> None:
        super().__init__()
        if not isinstance(dim, int) or dim < 1:
            raise ValueError(f"dim must be a positive integer, got {dim!r}.")
        self.requested = None if columns is None else list(columns)
        self.columns: list[int] = []
        self.dim = dim
        self.separate = separate

    def over(self, columns: list[int]) -> list["Embedding"]:
        """Copies of this embedding that cover `columns`, together or one each."""
        copies = []
        for group in [[column] for column in columns] if self.separate else [columns]:
            if group:
                copies.append(copy.deepcopy(self))
                copies[-1].columns = group
        return copies

    @property
    def num_levels(self) -> int:
        return sum(self.layout.levels[column] for column in self.columns)

    def one_hot(self, X: Tensor) -> Tensor:
        return join([self.layout.one_hot(X, column) for column in self.columns])

    def position(self, X: Tensor) -> Tensor:
        """The point in the latent space, `... x samples x n x dim`."""
        return self(X)


class LevelEmbedding(Embedding):
    """The default: a space for each variable, in which levels are drawn with a learnt spread.

    A learnt distance also separates every pair of levels, so the embedding falls back on
    BoTorch's Hamming kernel where the data can't tell which levels are alike.

    Args:
        columns: The categorical columns to embed. If None, all that no other embedding names.
        dim: The dimension of each variable's space.

    Example:
        >>> LatentKernel(embedding=LevelEmbedding(dim=3))
    """

    points: Tensor
    log_spread: Tensor
    log_gap: Tensor
    owner: Tensor

    def __init__(self, columns: Sequence[int] | None = None, dim: int = 2) -> None:
        super().__init__(columns, dim, separate=False)

    def build(self) -> None:
        count = len(self.columns)
        self.add_normal("points", (self.num_levels, self.dim), 0.0, 1.0)
        if self.columns == [self.layout.source_dim]:
            self.add_normal("log_spread", (count, 1), -2.0, 1.0)
        else:
            # Levels start about equally far apart. Their points matter once the data ask for it.
            self.add_normal("log_spread", (count, 1), -2.7, 1.0)
            self.add_normal("log_gap", (count, 1), -1.3, 0.9)
        self.register_buffer("owner", self.layout.owners(self.columns), persistent=False)

    def _table(self) -> Tensor:
        """Each level's point, in its own variable's block of columns."""
        blocks = self.owner.unsqueeze(-1) * self.log_spread.exp().unsqueeze(-3)
        return (blocks * self.points.unsqueeze(-2)).flatten(-2)

    def position(self, X: Tensor) -> Tensor:
        return self.one_hot(X) @ self._table()

    def forward(self, X: Tensor) -> Tensor:
        one_hot = self.one_hot(X)
        position = one_hot @ self._table()
        if "log_gap" not in self.specs:
            return position
        return torch.cat([position, one_hot * (self.owner @ self.log_gap.exp()).mT], -1)


class MappedEmbedding(Embedding):
    """The paper's embedding: a fixed code of the levels, through a linear map or a network.

    Args:
        columns: The categorical columns to embed. If None, all that no other embedding names.
        dim: The dimension of the latent space.
        separate: Give each column its own code, map and space, instead of grouping them.
        hidden: Widths of hidden tanh layers. With none, the map is linear.
        random_code: Replace the one-hot code by this many random numbers per combination.
        prior: The prior of the weights. N(0, 1) if None.
        seed: Fixes the random code.

    Example:
        >>> LatentKernel(embedding=MappedEmbedding([0, 2], hidden=[8]))
    """

    projection: Tensor

    def __init__(
        self,
        columns: Sequence[int] | None = None,
        dim: int = 2,
        *,
        separate: bool = False,
        hidden: Sequence[int] = (),
        random_code: int | None = None,
        prior: Prior | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__(columns, dim, separate)
        if random_code is not None and random_code < 1:
            raise ValueError(f"random_code must be a positive width, got {random_code}.")
        self.hidden = list(hidden)
        self.random_code = random_code
        self.seed = seed
        self.given_prior = (prior,)

    @property
    def map_width(self) -> int:
        return self.dim

    def build(self) -> None:
        widths = [self.random_code or self.num_levels, *self.hidden, self.map_width]
        self.map = Network(widths, *self.given_prior, output_bias=False).bind(self.layout)
        if self.random_code:
            generator = torch.Generator().manual_seed(self.seed + self.columns[0])
            unit = torch.rand(self.num_levels, self.random_code, generator=generator, device="cpu")
            self.register_buffer("projection", 2 * torch.pi * unit.double())

    def code(self, X: Tensor) -> Tensor:
        # Summed random phases give each combination a row of its own, with no table of them all.
        return (self.one_hot(X) @ self.projection).cos() if self.random_code else self.one_hot(X)

    def forward(self, X: Tensor) -> Tensor:
        return self.map(self.code(X))


class ProbabilisticEmbedding(MappedEmbedding):
    """The paper's z = μ(s) + L(s) ε, with μ and the lower triangle L from a network.

    Args:
        train_draws: Draws of ε whose covariances the fit averages.
        predict_draws: Draws of ε in the mixture that predicts.

    The other arguments are `MappedEmbedding`'s.

    Example:
        >>> LatentKernel(source_embedding=ProbabilisticEmbedding())
    """

    def __init__(
        self,
        columns: Sequence[int] | None = None,
        dim: int = 2,
        *,
        separate: bool = False,
        hidden: Sequence[int] = (5,),
        random_code: int | None = None,
        prior: Prior | None = None,
        seed: int = 0,
        train_draws: int = 20,
        predict_draws: int = 30,
    ) -> None:
        super().__init__(
            columns,
            dim,
            separate=separate,
            hidden=hidden,
            random_code=random_code,
            prior=prior,
            seed=seed,
        )
        self.counts = (train_draws, predict_draws)

    @property
    def map_width(self) -> int:
        return self.dim + self.dim**2

    def build(self) -> None:
        super().build()
        shape = (self.num_levels, self.dim)
        seed = self.seed + self.columns[0]
        self.draws = NoiseDraws(shape, *self.counts, seed).bind(self.layout)

    def forward(self, X: Tensor) -> Tensor:
        output = super().forward(X)
        mean = output[..., : self.dim]
        factor = output[..., self.dim :]
        epsilon = self.one_hot(X) @ self.draws(output.shape[-3]) / len(self.columns) ** 0.5
        lower = factor.unflatten(-1, (self.dim, self.dim)).tril()
        return mean + (lower * epsilon.unsqueeze(-2)).sum(-1)
