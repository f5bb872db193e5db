"""Posterior sample paths, for BoTorch's Thompson sampling: each path follows one member."""

import math
from typing import Any

import torch
from botorch.sampling.pathwise import MatheronPath, SamplePath, draw_kernel_feature_paths
from botorch.sampling.pathwise.posterior_samplers import DrawMatheronPaths
from botorch.sampling.pathwise.update_strategies import gaussian_update
from botorch.sampling.pathwise.utils import get_input_transform, get_output_transform
from gpytorch.models import ExactGP
from torch import Tensor

from botorch_gpplus.models.latent_variable import LatentVariableGP
from botorch_gpplus.models.mixture import Mixture
from botorch_gpplus.modules import LatentKernel

NUM_FREQUENCIES = 512


def _weigh(features: Tensor, weights: Tensor) -> Tensor:
    """Take `... x members x q x k` and `... x members x k` to `... x q`."""
    return torch.einsum("...mqk,...mk->...q", features, weights)


class _Paths(SamplePath):
    def set_ensemble_as_batch(self, ensemble_as_batch: bool) -> None:
        """BoTorch sees a single model, so there is no ensemble dimension to move."""


class _PriorPaths(_Paths):
    """Random Fourier features of each kernel term, and the mean of the chosen member."""

    def __init__(self, mixture: Mixture, chosen: Tensor) -> None:
        super().__init__()
        self.mixture, self.chosen = mixture, chosen
        correlation = mixture.ensemble.covar_module.correlation
        self.frequencies, self.weights = [], []
        for loadings, features in mixture.terms:
            count, frequencies = loadings.shape[-1], None
            if features is not None:
                shape = (*chosen.shape[-1 - len(mixture.batch_shape) :], features.shape[-1])
                frequencies = correlation.frequencies(features.new_empty(*shape, NUM_FREQUENCIES))
                count *= 2 * NUM_FREQUENCIES
            self.frequencies.append(frequencies)
            noise = chosen.new_empty(*chosen.shape[:-1], 1, count).normal_()
            self.weights.append(chosen.unsqueeze(-1) * noise)

    def forward(self, X: Tensor) -> Tensor:
        ensemble, rows = self.mixture.ensemble, X.double()
        means = ensemble.mean(rows)
        total = _weigh(means.unsqueeze(-1), self.chosen.unsqueeze(-1))
        parts = zip(ensemble.terms(rows), self.frequencies, self.weights, strict=True)
        for (loadings, features), frequencies, weights in parts:
            if frequencies is not None:
                angle = features @ frequencies
                waves = torch.cat([angle.cos(), angle.sin()], -1) / math.sqrt(NUM_FREQUENCIES)
                loadings = (loadings.unsqueeze(-1) * waves.unsqueeze(-2)).flatten(-2)
            total = total + _weigh(loadings, weights)
        return total.to(X.dtype)


class _UpdatePaths(_Paths):
    """Matheron's correction, which bends each prior path through the data."""

    def __init__(self, prior: _PriorPaths, y: Tensor) -> None:
        super().__init__()
        self.mixture = mixture = prior.mixture
        values = prior.forward(mixture.X).unsqueeze(-2)
        noise = mixture.ensemble.train_noise(mixture.X).sqrt() * torch.randn_like(values)
        errors = prior.chosen.unsqueeze(-1) * (y.unsqueeze(-2) - values - noise)
        columns = errors.reshape(-1, *mixture.whitened.shape[:-1]).movedim(0, -1)
        self.weights = (
            torch.cholesky_solve(columns, mixture.factor).movedim(-1, 0).reshape_as(errors)
        )

    def forward(self, X: Tensor) -> Tensor:
        ensemble = self.mixture.ensemble
        cross = ensemble.covariance(ensemble.terms(X.double()), self.mixture.terms)
        return _weigh(cross, self.weights).to(X.dtype)


@DrawMatheronPaths.register(LatentVariableGP)
def _draw_paths(
    model: LatentVariableGP, *, sample_shape: torch.Size, **samplers: Any
) -> SamplePath:
    if not isinstance(model.covar_module, LatentKernel):
        return DrawMatheronPaths.dispatch(ExactGP)(model, sample_shape=sample_shape, **samplers)
    if samplers != {"prior_sampler": draw_kernel_feature_paths, "update_strategy": gaussian_update}:
        raise NotImplementedError("LatentKernel paths take no prior_sampler or update_strategy.")
    mixture, y = model.mixture, model.train_targets.detach()
    if mixture.update is not None:
        mixture = Mixture(model.ensemble, model.train_inputs[0], y)
    count = mixture.factor.shape[-3]
    member = torch.randint(count, (*sample_shape, *mixture.batch_shape), device=y.device)
    prior = _PriorPaths(mixture, torch.nn.functional.one_hot(member, count).double())
    return MatheronPath(
        prior_paths=prior,
        update_paths=_UpdatePaths(prior, y),
        input_transform=get_input_transform(model),
        output_transform=get_output_transform(model),
    )
