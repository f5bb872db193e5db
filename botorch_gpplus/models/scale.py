"""The scale on which a model is Gaussian, and the way between it and the user's units."""

import copy
from collections.abc import Callable, Iterator
from typing import Any

import torch
from botorch.models.transforms import Standardize
from torch import Tensor

from botorch_gpplus.models.assembly import BulkStandardize
from botorch_gpplus.models.latent_variable import LatentVariableGP
from botorch_gpplus.models.limits import Line, hidden_by_limits, link_at
from botorch_gpplus.outcomes.links import Link
from botorch_gpplus.outcomes.warp import Warp, quadrature

OUT_OF_REACH = 1e3


class Scale:
    """Undoes a model's outcome transform and its warp or link, which must not be decreasing.

    Inputs X are untransformed, `n x d`, and values are `... x n x m`. Nothing here checks X or
    reads from the device.
    """

    def __init__(self, model: LatentVariableGP) -> None:
        self.model = model.eval()
        transform: Any = getattr(model, "outcome_transform", None)
        straight = transform is None or transform._is_linear
        self.is_linear = straight and model.response.is_gaussian
        # `Standardize` reads a flag from the device in every call, so its line is taken once.
        self._line: Line | None = None
        self.transform: Any = None
        is_known = transform is None or type(transform) in (Standardize, BulkStandardize)
        if is_known or not model.response.is_gaussian:
            self._line = Line.of(model)
        else:
            self.transform = copy.deepcopy(transform).eval()

    def _rows(self, X: Tensor) -> Tensor:
        """The model's own inputs, `... x m x q x d` if it has several outputs."""
        rows = self.model.transform_inputs(X)
        return rows.unsqueeze(-3) if self.model.num_outputs > 1 else rows

    def _by_output(self, values: Tensor) -> Tensor:
        return values.mT if self.model.num_outputs > 1 else values.unsqueeze(-1)

    def _link(self, X: Tensor) -> Warp | Link:
        assert self._line is not None
        return link_at(self.model, self._rows(X), self._line).map(self._by_output)

    def _units(self) -> Line:
        assert self._line is not None
        return Line(*map(self._by_output, self._line))

    def to_results(self, X: Tensor, values: Tensor) -> Tensor:
        if self._line is None:
            return self.transform.untransform(values, X=X)[0]
        values = self._units().results(values)
        return values if self.is_linear else self._link(X).inverse(values)

    def from_results(self, X: Tensor, results: Tensor) -> Tensor:
        """A result beyond all that the scale can give gets a value that is far out, but finite."""
        if self._line is None:
            values = self.transform(results, X=X)[0]
        else:
            values = self._units().values(results if self.is_linear else self._link(X)(results))
        beyond = (results - self.to_results(X, torch.zeros_like(values))).sign() * OUT_OF_REACH
        return values.where(values.isfinite(), beyond)

    def result_moments(self, X: Tensor, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and variance in the user's units of a Gaussian on this scale."""
        if self._line is not None:
            line = self._units()
            moments = (line.results(mean), line.unit.square() * variance)
            return moments if self.is_linear else self._link(X).moments(*moments)
        if self.transform._is_linear:
            return self.transform.untransform(mean, variance, X=X)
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
        """The noise variance on this scale of an observation at each row, whose mean is given.

        It includes what a limit hides: a verdict says less than the latent value would.
        """
        response = self.model.response
        learnt, given = map(self._by_output, self.model.noise_parts(self._rows(X)))
        if response.is_warped:
            warp = response.warp_at(self._rows(X)).map(self._by_output)
            given = warp.with_noise(mean, 0 * mean, given)[1]
        noise = learnt + given
        if self.is_linear or self._line is None or not isinstance(link := self._link(X), Link):
            return noise
        return noise + hidden_by_limits(link, self._units(), mean, self.marginals(X)[1] + noise)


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
