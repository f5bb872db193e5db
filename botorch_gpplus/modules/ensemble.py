"""A mean, a kernel and a likelihood, evaluated together for every sample."""

from typing import TYPE_CHECKING, Self

import torch
from gpytorch import Module
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, Likelihood
from gpytorch.means import Mean
from linear_operator.operators import ZeroLinearOperator
from torch import Tensor

from botorch_gpplus.modules.base import EnsembleModule
from botorch_gpplus.modules.copying import copy_of
from botorch_gpplus.modules.kernels import LatentKernel
from botorch_gpplus.modules.likelihoods import (
    NOISE_FLOOR,
    PartlyObservedLikelihood,
    SourceLikelihood,
)
from botorch_gpplus.modules.means import EnsembleMean, SourceMean
from botorch_gpplus.modules.readings import Readings
from botorch_gpplus.modules.terms import Term

if TYPE_CHECKING:
    from botorch_gpplus.outcomes.response import Response
    from botorch_gpplus.sources.coupling import SourceCoupling

# A known variance this near the floor stands for zero.
EXACT = 100 * NOISE_FLOOR


class Ensemble(Module):
    """Results have a sample dimension; a stock GPyTorch module counts as one shared sample."""

    def __init__(
        self,
        mean_module: Mean,
        covar_module: Kernel,
        likelihood: Likelihood,
        response: "Response",
        coupling: "SourceCoupling | None",
    ) -> None:
        super().__init__()
        self.mean_module = mean_module
        self.covar_module = covar_module
        self.likelihood = likelihood
        self.response = response
        self.coupling = coupling

    def precise_copy(self) -> Self:
        """A copy in double precision: nearly noise-free data need it, whatever their own dtype."""
        return copy_of(self).to(torch.double).requires_grad_(False)

    def parts(self) -> list[EnsembleModule]:
        return [module for module in self.modules() if isinstance(module, EnsembleModule)]

    def rescale(self, factor: Tensor) -> None:
        """Scale each sample's latent values and noise by its factor, `batch x samples x 1 x 1`."""
        assert isinstance(self.mean_module, SourceMean)
        self.mean_module.rescale(factor)
        for part in self.parts():
            part.widen(factor)

    def mean(self, X: Tensor) -> Tensor:
        if isinstance(self.mean_module, EnsembleMean):
            return self.mean_module.per_sample(X)
        return self.mean_module(X).unsqueeze(-2)

    def terms(self, X: Tensor) -> list[Term]:
        if isinstance(self.covar_module, LatentKernel):
            return self.covar_module.terms(X)
        X = X.expand(
            *torch.broadcast_shapes(X.shape[:-2], self.response.layout.batch_shape), -1, -1
        )
        loadings = (
            self.response.layout.one_hot(X, None) if self.coupling is None else self.coupling(X)
        )
        return [Term(loadings, X.unsqueeze(-3))]

    def covariance(self, left: list[Term], right: list[Term]) -> Tensor:
        if isinstance(self.covar_module, LatentKernel):
            return self.covar_module.between(left, right)
        stock = self.covar_module(_inputs(left), _inputs(right)).to_dense().unsqueeze(-3)
        return left[0].loadings @ right[0].loadings.mT * stock

    def variance(self, terms: list[Term]) -> Tensor:
        variance = LatentKernel.variance(terms)
        if isinstance(self.covar_module, LatentKernel):
            return variance
        return variance * self.covar_module(_inputs(terms), diag=True).unsqueeze(-2)

    def noise_is_known(self, X: Tensor) -> Tensor:
        """Whether each row's noise was given, and so is a variance of the unwarped result."""
        likelihood = self.likelihood
        if isinstance(likelihood, FixedNoiseGaussianLikelihood):
            return ~likelihood.noise.expand(X.shape[:-1]).isnan().unsqueeze(-2)
        fixed = getattr(likelihood, "fixed", None) is not None
        return torch.full_like(X[..., None, :, 0], fixed, dtype=torch.bool)

    def train_noise(self, X: Tensor, rows: Tensor | slice = slice(None)) -> Tensor:
        """Each sample's noise on some `rows` of the training inputs X."""
        likelihood = self.likelihood
        shape = X.shape[:-1]
        X = X[..., rows, :]
        if isinstance(likelihood, SourceLikelihood):
            return likelihood.per_sample(X)
        if isinstance(likelihood, PartlyObservedLikelihood):
            observed = likelihood.noise[..., None, rows]
            return torch.where(observed.isnan(), likelihood.learnt.per_sample(X), observed)
        if isinstance(likelihood, FixedNoiseGaussianLikelihood):
            return likelihood.noise.expand(shape)[..., None, rows]
        nothing = ZeroLinearOperator(*X.shape[:-1], X.shape[-2], dtype=X.dtype, device=X.device)
        noisy = likelihood(MultivariateNormal(X.new_zeros(X.shape[:-1]), nothing), X)
        return noisy.lazy_covariance_matrix.diagonal(dim1=-2, dim2=-1).unsqueeze(-2)

    def noise_and_residual(self, X: Tensor, readings: Readings) -> tuple[Tensor, Tensor]:
        """Each sample's noise and residual on the warped scale, in one shape."""
        noise = self.train_noise(X)
        residual = readings.values - self.mean(X)
        given = getattr(self.likelihood, "fixed", None) is not None
        if readings.stretch is not None and (
            given or isinstance(self.likelihood, FixedNoiseGaussianLikelihood)
        ):
            noise = stretched(noise, readings.stretch).where(self.noise_is_known(X), noise)
        return torch.broadcast_tensors(noise, residual)

    def forward(
        self, X: Tensor, y: Tensor, readings: Readings | None = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return each sample's covariance, noise and residual on the training data."""
        terms = self.terms(X)
        covariance = self.covariance(terms, terms)
        noise, residual = self.noise_and_residual(X, readings or self.response.read(X, y))
        shape = torch.broadcast_shapes(covariance.shape[:-1], noise.shape)
        return covariance.expand(*shape, -1), noise.expand(shape), residual.expand(shape)


def _inputs(terms: list[Term]) -> Tensor:
    """The rows that a stock kernel's only term was made from."""
    assert terms[0].features is not None
    return terms[0].features.squeeze(-3)


def stretched(known: Tensor, stretch: Tensor) -> Tensor:
    """A known noise variance on the warped scale. An exact result stays exact."""
    return (known * stretch).clamp_min(NOISE_FLOOR).where(known > EXACT, known)


def scatter(means: Tensor) -> Tensor:
    """The covariance of the samples' means: `... x samples x n` to `... x n x n`."""
    deviation = means - means.mean(-2, keepdim=True)
    return deviation.mT @ deviation / means.shape[-2]
