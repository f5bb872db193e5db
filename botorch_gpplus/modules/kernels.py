"""The latent-variable kernel."""

from collections.abc import Sequence
from contextlib import nullcontext
from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from gpytorch.kernels import Kernel
from gpytorch.priors import Prior
from torch import Tensor
from torch.distributions import ExpTransform

from botorch_gpplus.modules.base import EnsembleModule, ParameterSpec, join
from botorch_gpplus.modules.correlations import Correlation, LearntSmoothness
from botorch_gpplus.modules.descriptors import LevelDescriptors
from botorch_gpplus.modules.embeddings import Embedding, LevelEmbedding
from botorch_gpplus.modules.layout import Layout
from botorch_gpplus.modules.numeric import NumericFeatures, WarpedFeatures
from botorch_gpplus.modules.terms import Design, Term, covariance_of
from botorch_gpplus.modules.trends import Trends
from botorch_gpplus.process_state import eager_kernels

if TYPE_CHECKING:
    from botorch_gpplus.sources import SourceModel


class LevelEffects(EnsembleModule):
    """For each level, a random additive effect, integrated out, and a factor on the amplitude.

    Real levels differ in how much the other inputs matter: a poor ligand gives no yield whatever
    the solvent. Without the factor, the embedding explains this by throwing such levels far away.
    """

    log_variance: Tensor
    log_amplitude_spread: Tensor
    amplitude: Tensor
    owner: Tensor

    def build(self) -> None:
        columns = self.layout.cat_dims
        self.register_buffer("owner", self.layout.owners(columns), persistent=False)
        # An effect has about 0.4 of the response's spread, and amplitudes differ by about a fifth.
        self.add_normal("log_variance", (len(columns), 1), -2.0, 1.5)
        self.add_normal("log_amplitude_spread", (len(columns), 1), -1.5, 0.7)
        self.add_normal("amplitude", (len(self.owner), 1), 0.0, 1.0)

    def terms(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Return each row's factor, and the loadings of the additive effects."""
        one_hot = join([self.layout.one_hot(X, column) for column in self.layout.cat_dims])
        log_factors = self.amplitude * (self.owner @ self.log_amplitude_spread.exp())
        stds = self.owner @ (0.5 * self.log_variance).exp()
        # Bounded, or a level whose responses are all equal would drive the others to extremes.
        return (one_hot @ log_factors).tanh().exp(), one_hot * stds.mT


class LatentKernel(EnsembleModule, Kernel):
    """σ² r(‖x − x'‖² + ‖h − h'‖² + ‖z − z'‖²), on scaled x, embedded levels h and sources z.

    Called as a GPyTorch kernel it gives the mean over its samples.

    Args:
        correlation: r. `LearntSmoothness` if None.
        numeric: The features of numeric columns. `WarpedFeatures` if None.
        embedding: One embedding or several. Columns that none covers get a `LevelEmbedding`.
        source_embedding: Places the sources. If None, they get a `LevelEmbedding` only where there
            is no `discrepancy`.
        level_effects: Give each level a random additive effect and its own amplitude.
        discrepancy: Give each source its own scale, offset and independent discrepancy.
        variance_prior: The prior of σ², relative to the variance of the responses.

    Example:
        >>> kernel = LatentKernel(correlation=Matern(2.5), level_effects=False)
        >>> LatentVariableGP(X, Y, cat_dims=[0], covar_module=kernel)
    """

    log_variance: Tensor
    spread: Tensor
    # The model fills these in. They are None unless it has sources of that kind.
    discrepancy: Any
    fidelity: Any

    def __init__(
        self,
        *,
        correlation: Correlation | None = None,
        numeric: NumericFeatures | None = None,
        embedding: Embedding | Sequence[Embedding] = (),
        source_embedding: Embedding | None = None,
        level_effects: bool = True,
        discrepancy: bool = True,
        variance_prior: Prior | None = None,
    ) -> None:
        super().__init__()
        self.correlation = LearntSmoothness() if correlation is None else correlation
        self.numeric = WarpedFeatures() if numeric is None else numeric
        embeddings = [embedding] if isinstance(embedding, Embedding | str) else list(embedding)
        for name, values, kind in (
            ("correlation", [self.correlation], Correlation),
            ("numeric", [self.numeric], NumericFeatures),
            ("embedding", embeddings, Embedding),
            ("source_embedding", [source_embedding or LevelEmbedding()], Embedding),
        ):
            if not all(isinstance(value, kind) for value in values):
                raise TypeError(f"{name} must be a {kind.__name__} object, got {values!r}.")
        self.options = (embeddings, source_embedding, variance_prior)
        self.wants_effects = level_effects
        self.wants_discrepancy = discrepancy

    def build(self) -> None:
        layout = self.layout
        (_, source_embedding, prior) = self.options
        self.batch_shape = layout.batch_shape
        self.correlation.bind(layout)
        self.numeric.bind(layout)
        self.embeddings = torch.nn.ModuleList(part.bind(layout) for part in self._embeddings())
        self.source_embedding: Embedding | None = None
        self.register_module("discrepancy", None)
        self.effects: LevelEffects | None = None
        if source_embedding or not self.wants_discrepancy:
            self.embed_sources()
        if self.wants_effects and layout.cat_dims:
            self.effects = LevelEffects().bind(layout)
        self.described = LevelDescriptors().bind(layout) if layout.descriptors else None
        has_box = self.numeric.bounds is not None and layout.numeric_dims
        self.trends = Trends().bind(layout) if has_box and not layout.calibration_priors else None
        self.register_module("fidelity", None)
        if prior is None:
            # The results' own variance, within a factor of 20.
            self.add_normal("log_variance", (1, 1), 0.0, 1.5)
        else:
            spec = ParameterSpec(0.0, 1.0, (-20, 15), ExpTransform())
            self.add_parameter("log_variance", (1, 1), prior, spec)
        self.add_statistic("spread", (1, 1))

    @property
    def source_models(self) -> list["SourceModel"]:
        return [model for model in (self.discrepancy, self.fidelity) if model is not None]

    @property
    def lengthscale(self) -> Tensor | None:
        """In units of each column's scale, `batch x 1 x d`, or None unless all are numeric.

        It is the geometric mean over the samples. Ax takes its feature importances from it.
        """
        if len(self.layout.numeric_dims) < self.layout.num_dims:
            return None
        rates = self.numeric.inverse_lengthscale() * self.numeric.scale
        return rates.log().mean(-3).neg().exp()

    def embed_sources(self) -> None:
        """Give each source a position, if there are sources and they have none."""
        if self.layout.source_dim is None or self.source_embedding is not None:
            return
        (part,) = (self.options[1] or LevelEmbedding()).over([self.layout.source_dim])
        if part.requested is not None:
            raise ValueError("source_embedding takes no columns; it embeds source_dim.")
        self.source_embedding = part.bind(self.layout)

    def _embeddings(self) -> list[Embedding]:
        given = self.options[0]
        rest = self.layout.cat_dims
        parts: list[Embedding] = []
        for embedding in (e for e in given if e.requested is not None):
            columns = [i + self.layout.num_dims * (i < 0) for i in embedding.requested or []]
            if not set(columns) <= set(rest) or len(set(columns)) < len(columns):
                raise ValueError(
                    f"embedding columns {embedding.requested} must be in cat_dims "
                    f"{self.layout.cat_dims}, and each in one embedding only."
                )
            rest = [i for i in rest if i not in columns]
            parts += embedding.over(columns)
        general = [e for e in given if e.requested is None] or [LevelEmbedding()]
        if len(general) > 1:
            raise ValueError("Only one embedding may leave its columns unnamed.")
        # A column with descriptors gets its own, so that its departure can scale it.
        alone = [[i] for i in rest if i in self.layout.descriptors]
        groups = [[i for i in rest if i not in self.layout.descriptors], *alone]
        return parts + [part for group in groups for part in general[0].over(group)]

    def adapt(self, X: Tensor, y: Tensor) -> None:
        self.spread = Layout(self.layout.num_dims).source_moments(X, y)[1]

    def widen(self, factor: Tensor) -> None:
        self.spread = self.spread * factor

    def terms(self, X: Tensor) -> list[Term]:
        """All that the covariance needs from the rows of X. It is the sum of these terms:

        - the process that all sources share, over the design and any position of the source;
        - what each of the `source_models` adds, such as a source's own process and its offset;
        - within a search's bounds, a shared bowl;
        - each level's additive effect, and the linear trend in its descriptors.
        """
        levels, factor, additive = self._levels(X)
        blocks = levels if levels and not self.layout.numeric_dims else [self.numeric(X), *levels]
        features = join(blocks)
        position = [] if self.source_embedding is None else [self.source_embedding(X)]
        amplitude = (0.5 * self.log_variance).exp()
        slopes = partial(self._slopes, X)
        design = Design(X, features, amplitude, slopes, self.numeric.learnt_log_rates())
        gain = self.spread * torch.ones_like(X[..., None, :, :1])
        own: list[Term] = []
        for model in self.source_models:
            gain, terms = model.terms(design, gain)
            own += terms
        if self.trends is not None:
            additive.append(amplitude * self.trends.bowl(self._in_box(X)))
        if factor is not None:
            amplitude = amplitude * factor
        if additive:
            own.append(Term(gain * join(additive), None))
        return [Term(amplitude * gain, join([features, *position])), *own]

    def _in_box(self, X: Tensor) -> Tensor:
        return self.numeric.standardised(X).clamp(-1, 1)

    def _slopes(self, X: Tensor, process: Term) -> list[Term]:
        return [] if self.trends is None else self.trends.slopes(self._in_box(X), process)

    def _levels(self, X: Tensor) -> tuple[list[Tensor], Tensor | None, list[Tensor]]:
        """The categorical columns' coordinates, factor on the amplitude, and additive loadings."""
        places = [embedding(X) for embedding in self.embeddings]
        described = self.described
        factor: Tensor | None = None
        additive: list[Tensor] = []
        if self.effects is not None:
            factor, *additive = self.effects.terms(X)
        if described is None:
            return places, factor, additive
        for i, embedding in enumerate(self.embeddings):
            if isinstance(embedding, Embedding) and len(embedding.columns) == 1:
                places[i] = places[i] * described.departure(*embedding.columns)
        if self.effects is not None:
            departures = join([described.departure(column) for column in self.layout.cat_dims])
            additive = [additive[0] * (departures @ self.effects.owner.T)]
        coordinates, trend = described.terms(X)
        return [*places, coordinates], factor, [*additive, trend]

    def between(self, left: Sequence[Term], right: Sequence[Term]) -> Tensor:
        """Each sample's covariance, `... x samples x n x m`."""
        return covariance_of(left, right, self.correlation)

    @staticmethod
    def variance(terms: Sequence[Term]) -> Tensor:
        """Each sample's prior variance, `... x samples x n`."""
        return join([term.loadings for term in terms]).square().sum(-1)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        if params.get("last_dim_is_batch"):
            raise NotImplementedError("LatentKernel does not support last_dim_is_batch.")
        if diag:
            rows = [x.movedim(-2, 0).unsqueeze(-2) for x in self._with_batch(x1, x2)]
            return self.forward(rows[0], rows[1])[..., 0, 0].movedim(0, -1)
        left = self.terms(x1)
        return self.between(left, left if x2 is x1 else self.terms(x2)).mean(-3)

    def _with_batch(self, *inputs: Tensor) -> list[Tensor]:
        shape = torch.broadcast_shapes(self.batch_shape, *(x.shape[:-2] for x in inputs))
        return [x.expand(*shape, -1, -1) for x in inputs]

    def __call__(
        self, x1: Tensor, x2: Tensor | None = None, diag: bool = False, **params: Any
    ) -> Any:
        # Lazy evaluation would index the batch of parameters without knowing about samples.
        with eager_kernels if self.batch_shape else nullcontext():
            return super().__call__(x1, x2, diag=diag, **params)
