"""The posterior of a warped response, in the user's units."""

from functools import cached_property

import torch
from botorch.posteriors import GPyTorchPosterior
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator.operators import DenseLinearOperator
from torch import Tensor

from botorch_gpplus.models.mixture import MAX_DENSE_POINTS
from botorch_gpplus.models.prediction import LazyCovariance, Prediction
from botorch_gpplus.outcomes.links import Link
from botorch_gpplus.outcomes.warp import Warp


class WarpedPosterior(GPyTorchPosterior):
    """A Gaussian posterior taken through the inverse of a warp, or of a link with limits.

    Quantiles, densities and samples are exact, and moments come from quadrature. `distribution` is
    the Gaussian with the same mean and covariance, for the parts of BoTorch that need one.

    Args:
        gaussian: The posterior on the warped scale.
        warp: The warp of each point and output, `... x q x m`.
    """

    def __init__(self, gaussian: GPyTorchPosterior, warp: Warp | Link) -> None:
        self.gaussian = gaussian
        self.warp = warp
        self._is_mt = gaussian._is_mt

    @cached_property
    def distribution(self) -> MultivariateNormal:  # type: ignore[override]
        source = self.gaussian.distribution
        mean = self.mean
        variance = self.variance
        interleaved = getattr(source, "_interleaved", True)

        def flat(values: Tensor) -> Tensor:
            return (values if interleaved else values.mT).flatten(-2).unsqueeze(-1)

        def covariance() -> Tensor:
            std = flat(self.gaussian.variance.sqrt())
            correlation = source.covariance_matrix / (std * std.mT)
            terms = self.warp.hermite_coefficients(self.gaussian.mean, self.gaussian.variance)
            series = torch.zeros_like(correlation)
            for term in map(flat, reversed(terms.unbind(-1))):
                series = (series + term * term.mT) * correlation
            # What the series leaves out of each variance goes to the diagonal.
            return series.diagonal_scatter(flat(variance).squeeze(-1), dim1=-2, dim2=-1)

        if mean.shape[-2] > MAX_DENSE_POINTS and not variance.requires_grad:
            matrix = LazyCovariance.of(flat(variance).squeeze(-1), covariance)
        else:
            matrix = DenseLinearOperator(covariance())
        if self._is_mt:
            return MultitaskMultivariateNormal(mean, matrix, interleaved=interleaved)
        return Prediction(mean.squeeze(-1), matrix)

    @cached_property
    def _moments(self) -> tuple[Tensor, Tensor]:
        return self.warp.moments(self.gaussian.mean, self.gaussian.variance)

    @property
    def mean(self) -> Tensor:
        return self._moments[0]

    @property
    def variance(self) -> Tensor:
        return self._moments[1].clamp_min(torch.finfo(self.dtype).tiny)

    def quantile(self, value: Tensor) -> Tensor:
        return self.warp.inverse(self.gaussian.quantile(value))

    def density(self, value: Tensor) -> Tensor:
        if value.numel() > 1:
            return torch.stack([self.density(part) for part in value])
        normal = torch.distributions.Normal(self.gaussian.mean, self.gaussian.variance.sqrt())
        return normal.log_prob(self.warp(value)).exp() * self.warp.slope(value)

    def rsample(self, sample_shape: torch.Size | None = None) -> Tensor:
        return self.warp.inverse(self.gaussian.rsample(sample_shape))

    def rsample_from_base_samples(self, sample_shape: torch.Size, base_samples: Tensor) -> Tensor:
        samples = self.gaussian.rsample_from_base_samples(sample_shape, base_samples)
        return self.warp.inverse(samples)

    # The rest is the Gaussian's, and must not build the covariance.

    @property
    def base_sample_shape(self) -> torch.Size:
        return self.gaussian.base_sample_shape

    @property
    def device(self) -> torch.device:
        return self.gaussian.device

    @property
    def dtype(self) -> torch.dtype:
        return self.gaussian.dtype

    def _extended_shape(self, sample_shape: torch.Size = torch.Size()) -> torch.Size:  # noqa: B008
        return self.gaussian._extended_shape(sample_shape)
