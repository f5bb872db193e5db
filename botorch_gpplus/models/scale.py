"""The scale on which a model is Gaussian, and the way between it and the user's units."""

import copy
from collections.abc import Callable, Iterator
from typing import Any

import torch
from botorch.models.transforms import Standardize
from torch import Tensor

from botorch_gpplus.models.assembly import BulkStandardize
from botorch_gpplus.models.latent_variable import LatentVariableGP
from botorch_gpplus.outcomes.warp import Warp, quadrature

OUT_OF_REACH = 1e3


class Scale:
    """Undoes a model's outcome transform and its learnt warp, which must both be increasing.

    Inputs X are untransformed, `n x d`, and values are `... x n x m`. Nothing here checks X or
    reads from the device.
    """

    def __init__(self, model: LatentVariableGP) -> None:
        self.model = model.eval()
        self.transform: Any = copy.deepcopy(getattr(model, "outcome_transform", None))
        if self.transform is not None:
            self.transform.eval()
        straight = self.transform is None or self.transform._is_linear
        self.is_linear = straight and not model.response.is_warped
        # `Standardize` reads a flag from the device in every call, so its line is taken once.
        self._line: tuple[Tensor, Tensor] | None = None
        if self.transform is not None and type(self.transform) in (Standardize, BulkStandardize):
            zero = torch.zeros_like(self.transform.means)
            centre, variance = self.transform.untransform(zero, zero + 1)
            self._line = centre, variance.sqrt()

    def _rows(self, X: Tensor) -> Tensor:
        """The model's own inputs, `... x m x q x d` if it has several outputs."""
        rows = self.model.transform_inputs(X)
        return rows.unsqueeze(-3) if self.model.num_outputs > 1 else rows

    def _by_output(self, values: Tensor) -> Tensor:
        return values.mT if self.model.num_outputs > 1 else values.unsqueeze(-1)

    def _warp(self, X: Tensor) -> Warp:
        return Warp(*map(self._by_output, self.model.response.warp_at(self._rows(X))))

    def to_results(self, X: Tensor, values: Tensor) -> Tensor:
        if self.model.response.is_warped:
            values = self._warp(X).inverse(values)
        if self._line is not None:
            return self._line[0] + self._line[1] * values
        return values if self.transform is None else self.transform.untransform(values, X=X)[0]

    def from_results(self, X: Tensor, results: Tensor) -> Tensor:
        """A result beyond all that the scale can give gets a value that is far out, but finite."""
        if self._line is not None:
            values = (results - self._line[0]) / self._line[1]
        else:
            values = results if self.transform is None else self.transform(results, X=X)[0]
        if self.model.response.is_warped:
            values = self._warp(X)(values)
        beyond = (results - self.to_results(X, torch.zeros_like(values))).sign() * OUT_OF_REACH
        return values.where(values.isfinite(), beyond)

    def result_moments(self, X: Tensor, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and variance in the user's units of a Gaussian on this scale."""
        if self.transform is None or self.transform._is_linear:
            if self.model.response.is_warped:
                mean, variance = self._warp(X).moments(mean, variance)
            if self._line is not None:
                return self._line[0] + self._line[1] * mean, self._line[1].square() * variance
            if self.transform is not None:
                mean, variance = self.transform.untransform(mean, variance, X=X)
            return mean, variance
        nodes, weights = quadrature(mean.dtype, mean.device)
        nodes, weights = (v.reshape(-1, *[1] * mean.ndim) for v in (nodes, weights[:, 0]))
        results = self.to_results(X, mean + nodes * variance.sqrt())
        centre = (weights * results).sum(0)
        return centre, (weights * (results - centre).square()).sum(0)

    def moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The noise-free means, `n x q x m`, and covariances, `n x q x q x m`, at `n x q x d`."""
        model = self.model
        rows = self._rows(X)
        mean, covariance = model.mixture.moments(rows)
        if model.response.is_warped:
            mean = mean + model.response.warp_at(rows).drift(mean, model.noise_parts(rows).learnt)
        covariance = (
            covariance.movedim(-3, -1) if model.num_outputs > 1 else covariance.unsqueeze(-1)
        )
        return self._by_output(mean), covariance

    def marginals(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The noise-free means and variances, both `n x m`."""
        mean, covariance = self.moments(X.unsqueeze(-2))
        return mean[:, 0], covariance[:, 0, 0].clamp_min(torch.finfo(X.dtype).tiny)

    def against(self, reference: Tensor) -> Callable[[Tensor], Tensor]:
        """A function from `n x d` rows to their covariances with `r x d` others, `n x r x m`."""
        covariance = self.model.mixture.against(self._rows(reference))
        if self.model.num_outputs > 1:
            return lambda X: covariance(self._rows(X)).movedim(-3, -1)
        return lambda X: covariance(self._rows(X)).unsqueeze(-1)

    def noise(self, X: Tensor, mean: Tensor) -> Tensor:
        """The noise variance on this scale of an observation at each row, whose mean is given."""
        learnt, given = map(self._by_output, self.model.noise_parts(self._rows(X)))
        if self.model.response.is_warped:
            given = self._warp(X).with_noise(mean, 0 * mean, given)[1]
        return learnt + given


class Scales:
    """The scales of several models' outputs side by side, at the rows of X or at its one row."""

    def __init__(self, scales: list[Scale], X: Tensor) -> None:
        self.scales = scales
        self.X = X
        self.is_linear = all(scale.is_linear for scale in scales)

    def _parts(self, values: Tensor) -> Iterator[tuple[Scale, Tensor]]:
        sizes = [scale.model.num_outputs for scale in self.scales]
        return zip(self.scales, values.split(sizes, -1), strict=True)

    def to_results(self, values: Tensor) -> Tensor:
        return torch.cat([scale.to_results(self.X, v) for scale, v in self._parts(values)], -1)

    def from_results(self, results: Tensor) -> Tensor:
        return torch.cat([scale.from_results(self.X, v) for scale, v in self._parts(results)], -1)

    def result_moments(self, mean: Tensor, std: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and standard deviation in the user's units of Gaussians on these scales."""
        pairs = zip(self._parts(mean), self._parts(std.square()), strict=True)
        parts = [scale.result_moments(self.X, m, v) for (scale, m), (_, v) in pairs]
        mean, variance = (torch.cat(values, -1) for values in zip(*parts, strict=True))
        return mean, variance.clamp_min(torch.finfo(mean.dtype).tiny).sqrt()
