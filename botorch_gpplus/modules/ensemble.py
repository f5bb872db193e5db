"""A mean, a kernel and a likelihood, evaluated together for every member."""

import copy
from typing import Any, Self

import torch
from gpytorch import Module
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, Likelihood
from gpytorch.means import Mean
from linear_operator.operators import ZeroLinearOperator
from torch import Tensor

from botorch_gpplus.modules.base import EnsembleModule
from botorch_gpplus.modules.kernels import LatentKernel
from botorch_gpplus.modules.likelihoods import PartlyObservedLikelihood, SourceLikelihood
from botorch_gpplus.modules.means import EnsembleMean


class Ensemble(Module):
    """Results have a member dimension; a stock GPyTorch module counts as one shared member."""

    def __init__(self, mean_module: Mean, covar_module: Kernel, likelihood: Likelihood) -> None:
        super().__init__()
        self.mean_module, self.covar_module, self.likelihood = mean_module, covar_module, likelihood

    def precise_copy(self) -> Self:
        """A copy in double precision: nearly noise-free data need it, whatever their own dtype."""
        return copy.deepcopy(self).to(torch.double).requires_grad_(False)

    def parts(self) -> list[EnsembleModule]:
        return [module for module in self.modules() if isinstance(module, EnsembleModule)]

    def mean(self, X: Tensor) -> Tensor:
        if isinstance(self.mean_module, EnsembleMean):
            return self.mean_module.members(X)
        return self.mean_module(X).unsqueeze(-2)

    def terms(self, X: Tensor) -> Any:
        return self.covar_module.terms(X) if isinstance(self.covar_module, LatentKernel) else X

    def covariance(self, left: Any, right: Any) -> Tensor:
        if isinstance(self.covar_module, LatentKernel):
            return self.covar_module.between(left, right)
        return self.covar_module(left, right).to_dense().unsqueeze(-3)

    def variance(self, terms: Any) -> Tensor:
        if isinstance(self.covar_module, LatentKernel):
            return self.covar_module.variance(terms)
        return self.covar_module(terms, diag=True).unsqueeze(-2)

    def train_noise(self, X: Tensor) -> Tensor:
        likelihood = self.likelihood
        if isinstance(likelihood, SourceLikelihood):
            return likelihood.members(X)
        if isinstance(likelihood, PartlyObservedLikelihood):
            observed = likelihood.noise.unsqueeze(-2)
            return torch.where(observed.isnan(), likelihood.learnt.members(X), observed)
        if isinstance(likelihood, FixedNoiseGaussianLikelihood):
            return likelihood.noise.expand(X.shape[:-1]).unsqueeze(-2)
        nothing = ZeroLinearOperator(*X.shape[:-1], X.shape[-2], dtype=X.dtype, device=X.device)
        noisy = likelihood(MultivariateNormal(X.new_zeros(X.shape[:-1]), nothing), X)
        return noisy.lazy_covariance_matrix.diagonal(dim1=-2, dim2=-1).unsqueeze(-2)

    def forward(self, X: Tensor, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return each member's covariance, noise and residual on the training data."""
        terms = self.terms(X)
        covariance = self.covariance(terms, terms)
        noise, residual = self.train_noise(X), y.unsqueeze(-2) - self.mean(X)
        if not covariance.shape[:-1] == noise.shape == residual.shape:
            shape = torch.broadcast_shapes(covariance.shape[:-1], noise.shape, residual.shape)
            return covariance.expand(*shape, -1), noise.expand(shape), residual.expand(shape)
        return covariance, noise, residual


def scatter(means: Tensor) -> Tensor:
    """The covariance of the members' means: `... x members x n` to `... x n x n`."""
    deviation = means - means.mean(-2, keepdim=True)
    return deviation.mT @ deviation / means.shape[-2]
