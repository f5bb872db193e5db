"""What the fitted models expect of a trial, while other trials are still awaited."""

import copy
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import torch
from botorch.models import ModelListGP
from botorch.models.model import Model
from botorch.models.transforms.input import InputTransform
from botorch.sampling.pathwise.utils import get_train_inputs
from scipy import stats
from torch import Tensor

from botorch_gpplus.models import LatentVariableGP
from botorch_gpplus.models.scale import Scale, Scales
from botorch_gpplus.models.validation import check_inputs
from botorch_gpplus.space.lookup import Lookup

# A settled point keeps this share of its noise variance, so that near twins can be factorised.
SETTLED_NOISE = 1e-3
# Below this, Student's t has no mean. The model's prior on the target's scale is worth as much.
MIN_DEGREES_OF_FREEDOM = 2
# From this many rows up, it pays to look for those that share a design.
MANY_ROWS = 256


def submodels(model: Model) -> list[LatentVariableGP]:
    models: list[Any] = list(model.models) if isinstance(model, ModelListGP) else [model]
    if not all(isinstance(part, LatentVariableGP) and not part.batch_shape for part in models):
        raise TypeError(
            "model must be an unbatched MultiSourceGP or LatentVariableGP, or a ModelListGP of "
            f"them, got {type(model).__name__}."
        )
    names = ("source_dim", "target_source", "num_sources", "fidelity_dim", "target_fidelity")
    if any(
        part.is_one_to_many
        for m in models
        for part in m.modules()
        if isinstance(part, InputTransform)
    ):
        raise ValueError(
            "These acquisition functions take no input transform that turns one point into many, "
            "such as InputPerturbation. Use a stock acquisition function with a risk measure."
        )
    kinds = {tuple(getattr(m.layout, name) for name in names) for m in models}
    if len(kinds) > 1:
        raise ValueError("The models of a ModelListGP must have the same sources and target.")
    return models


def evaluated_inputs(model: LatentVariableGP) -> Tensor:
    """The `n x d` training inputs, in the user's units."""
    (X,) = get_train_inputs(model, transformed=False)
    return X[0] if X.ndim > 2 else X


def degrees_of_freedom(model: LatentVariableGP) -> int:
    """Of the Student's t that takes the place of the posterior's Gaussian in an owner's answers.

    The model's priors are scaled by the spread of the target's own results, which a few of them
    often understate. As in a regression, the target's offset takes one degree, and its slope on
    the other sources a second.
    """
    on_target = model.layout.on_target(evaluated_inputs(model))
    return max(MIN_DEGREES_OF_FREEDOM, int(on_target.sum()) - (1 if on_target.all() else 2))


def widening(model: LatentVariableGP) -> float:
    """How many times wider that makes a 95% interval."""
    return float(stats.t.ppf(0.975, degrees_of_freedom(model)) / stats.norm.ppf(0.975))


class Insight(NamedTuple):
    """What a trial says of the target at its design. Each part is `n x m`.

    Attributes:
        mean: The target's Gaussian mean.
        std: Its standard deviation.
        share: ρ², the share of its variance that the trial would remove.
    """

    mean: Tensor
    std: Tensor
    share: Tensor


class Belief:
    """The posterior of all m outputs. Pending points count as if they had given their mean.

    Args:
        model: A fitted GP+ model, or a `ModelListGP` of them.
        pending: `p x d` points whose results are awaited.
        settled: Marks those of them whose value will be known as if there were no noise.

    Attributes:
        fitted: The models as they were fitted.
    """

    @torch.no_grad()
    def __init__(
        self, model: Model, pending: Tensor | None = None, settled: Tensor | None = None
    ) -> None:
        self.model = model
        self.fitted = submodels(model)
        self.num_outputs = model.num_outputs
        self.layout = self.fitted[0].layout
        self.pending = evaluated_inputs(self.fitted[0])[:0]
        if pending is not None and len(pending):
            self.check("X_pending", pending)
            self.pending = pending
        self.settled = self.pending[:0] if settled is None else self.pending[settled]
        self._is_settled = settled

    @cached_property
    @torch.no_grad()
    def models(self) -> list[LatentVariableGP]:
        """The fitted models, given the pending points."""
        if not len(self.pending):
            return self.fitted
        return [_given_its_mean(part, self.pending, self._is_settled) for part in self.fitted]

    @cached_property
    @torch.no_grad()
    def scales(self) -> list[Scale]:
        return [Scale(part) for part in self.models]

    def check(self, name: str, X: Tensor) -> None:
        """Refuse rows that the model can't read. An input transform does its own checking."""
        if not hasattr(self.fitted[0], "input_transform"):
            check_inputs(name, X, self.layout)

    def settling(self, settled: Tensor) -> "Belief":
        """The same belief, with the pending points that the mask marks taken as `settled`."""
        belief = Belief(self.model, self.pending, settled)
        belief.layout = self.layout
        return belief

    def with_target(self, column: int, coordinate: float) -> "Belief":
        """The same belief, with another source or fidelity taken for the target."""
        moved = copy.copy(self)
        if column == self.layout.fidelity_dim:
            moved.layout = replace(self.layout, target_fidelity=coordinate)
        else:
            moved.layout = replace(self.layout, target_source=int(coordinate))
        return moved

    @cached_property
    def tried(self) -> Tensor:
        """The rows of every model, with the pending points."""
        return torch.cat([evaluated_inputs(model) for model in self.models]).detach()

    def gaussians(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and standard deviation, both `n x m`, on the scales where they are Gaussian."""
        means, variances = zip(*(scale.marginals(X) for scale in self.scales), strict=True)
        return torch.cat(means, -1), torch.cat(variances, -1).sqrt()

    def marginals(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and standard deviation, both `n x m`, at the rows of X, in the user's units."""
        return Scales(self.scales, X).result_moments(*self.gaussians(X))

    def insight(self, X: Tensor) -> Insight:
        parts = []
        for scale, (mean, covariance) in zip(self.scales, self._beside_target(X), strict=True):
            variance = covariance.diagonal(dim1=1, dim2=2).clamp_min(torch.finfo(X.dtype).tiny)
            noisy = variance[..., 1] + scale.noise(X, mean[:, 1])
            share = (covariance[:, 0, 1] / variance[..., 0]) * (covariance[:, 0, 1] / noisy)
            parts.append(torch.stack([mean[:, 0], variance[..., 0].sqrt(), share]))
        mean, std, share = torch.cat(parts, -1)
        return Insight(mean, std, share * self.measured(X))

    def _beside_target(self, X: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Each model's `Scale.moments` of the target at each row's design, and of the row."""
        pairs = torch.stack([self.layout.at_source(X), X], -2)
        if X.requires_grad or len(X) < MANY_ROWS or (on_target := self.layout.on_target(X)).all():
            yield from (scale.moments(pairs) for scale in self.scales)
            return
        # A target row is read from the pair of a cheap row at the same design, if there is one.
        cheap = (~on_target).nonzero()[:, 0]
        twin, has_twin = Lookup(pairs[cheap, 0])(X)
        is_needed = ~(on_target & has_twin)
        place = is_needed.cumsum(0) - 1
        place = place.where(is_needed, place[cheap[twin]])
        for scale in self.scales:
            mean, covariance = (part[place] for part in scale.moments(pairs[is_needed]))
            mean[on_target] = mean[on_target, :1]
            covariance[on_target] = covariance[on_target, :1, :1]
            yield mean, covariance

    def noise_variance(self, X: Tensor) -> Tensor:
        """That of a reading at each row, `n x m`, in the user's units."""
        return torch.cat([model.observation_variance(X) for model in self.models], -1)

    def measured(self, X: Tensor) -> Tensor:
        """Map `n x d` rows to `n x m`: 1 where a row's source gives that output, else 0."""
        return self.layout.sources(X)[0] @ self._measures

    @cached_property
    def _measures(self) -> Tensor:
        """`sources x m`. A source with results for only some outputs does not give the others."""
        columns = [
            self.layout.sources(evaluated_inputs(model))[0].any(0)
            for model in self.fitted
            for _ in range(model.num_outputs)
        ]
        has_rows = torch.stack(columns, -1)
        measures = (has_rows | ~has_rows.any(-1, keepdim=True)).to(self.pending)
        measures[self.layout.target_source] = 1
        return measures

    @cached_property
    @torch.no_grad()
    def trust(self) -> Tensor:
        """E[r²], `sources x m`, where r is a source's correlation with the target."""
        codes = range(self.layout.num_sources)
        rows = torch.cat([self.layout.at_source(self.tried[:1], code) for code in codes])
        squares = [model.source_correlations(rows).square().mean(0) for model in self.fitted]
        return torch.cat(squares, -1).to(self.pending)


def _given_its_mean(model: LatentVariableGP, X: Tensor, settled: Tensor | None) -> Any:
    scale = Scale(model)
    mean, variance = scale.marginals(X)
    expected, _ = scale.result_moments(X, mean, variance)
    if settled is None:
        return model.condition_on_observations(X, expected, shares=True)
    noise = scale.noise(X, mean)
    noise = noise.where(~settled.unsqueeze(-1), SETTLED_NOISE * noise)
    return model.condition_on_observations(X, expected, noise=noise, shares=True)
