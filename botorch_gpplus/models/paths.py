"""Posterior sample paths, for BoTorch's Thompson sampling: each path follows one sample."""

import copy
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from botorch.sampling.pathwise import MatheronPath, SamplePath, draw_kernel_feature_paths
from botorch.sampling.pathwise.features import gen_kernel_features
from botorch.sampling.pathwise.posterior_samplers import DrawMatheronPaths
from botorch.sampling.pathwise.update_strategies import gaussian_update
from botorch.sampling.pathwise.utils import get_input_transform, get_output_transform
from gpytorch.models import ExactGP
from torch import Tensor

from botorch_gpplus.linalg.solver import weigh
from botorch_gpplus.models.latent_variable import LatentVariableGP
from botorch_gpplus.models.limits import Line, link_at
from botorch_gpplus.models.mixture import Mixture
from botorch_gpplus.modules import LatentKernel

# With a sine and a cosine for each, as many features as BoTorch's own paths have.
NUM_FREQUENCIES = 512
# Training rows at which a path is evaluated in one call, which bounds the memory.
ROWS_AT_ONCE = 1024


class _Paths(SamplePath):
    def set_ensemble_as_batch(self, ensemble_as_batch: bool) -> None:
        """BoTorch sees a single model, so there is no ensemble dimension to move."""


class _PriorPaths(_Paths):
    """Random Fourier features of each kernel term, and the mean of the chosen sample."""

    def __init__(self, mixture: Mixture, chosen: Tensor) -> None:
        super().__init__()
        self.mixture = mixture
        self.chosen = chosen
        kernel = mixture.ensemble.covar_module
        self.stock_features = None
        self.frequencies = []
        self.weights = []
        for loadings, features in mixture.ensemble.terms(mixture.X[..., :1, :]):
            count = loadings.shape[-1]
            frequencies = None
            if not isinstance(kernel, LatentKernel):
                self.stock_features = gen_kernel_features(
                    kernel, mixture.X.shape[-1], 2 * NUM_FREQUENCIES
                )
                count *= 2 * NUM_FREQUENCIES
            elif features is not None:
                shape = (*chosen.shape[-1 - len(mixture.batch_shape) :], features.shape[-1])
                frequencies = kernel.correlation.frequencies(
                    features.new_empty(*shape, NUM_FREQUENCIES)
                )
                count *= 2 * NUM_FREQUENCIES
            self.frequencies.append(frequencies)
            noise = chosen.new_empty(*chosen.shape[:-1], 1, count).normal_()
            self.weights.append(chosen.unsqueeze(-1) * noise)

    def forward(self, X: Tensor) -> Tensor:
        ensemble = self.mixture.ensemble
        rows = X.double()
        means = ensemble.mean(rows)
        total = weigh(means.unsqueeze(-1), self.chosen.unsqueeze(-1))
        parts = zip(ensemble.terms(rows), self.frequencies, self.weights, strict=True)
        for (loadings, features), frequencies, weights in parts:
            waves = None if self.stock_features is None else self.stock_features(rows).unsqueeze(-3)
            if frequencies is not None and features is not None:
                angle = features @ frequencies
                waves = torch.cat([angle.cos(), angle.sin()], -1) / math.sqrt(NUM_FREQUENCIES)
            if waves is not None:
                loadings = (loadings.unsqueeze(-1) * waves.unsqueeze(-2)).flatten(-2)
            total = total + weigh(loadings, weights)
        return total.to(X.dtype)


class _UpdatePaths(_Paths):
    """Matheron's correction, which bends each prior path through the data."""

    def __init__(self, prior: _PriorPaths) -> None:
        super().__init__()
        solver = prior.mixture.solver
        # In parts, since each row has thousands of random features.
        values = torch.cat(
            [prior.forward(X) for X in solver.X.split(ROWS_AT_ONCE, -2)], -1
        ).unsqueeze(-2)
        noise = solver.noise.sqrt() * torch.randn_like(values)
        results = solver.residual + solver.ensemble.mean(solver.X)
        errors = (results - values - noise) * ~solver.outlier_mask.unsqueeze(-2)
        self.shift = solver.interpolant(prior.chosen.unsqueeze(-1) * errors)

    def forward(self, X: Tensor) -> Tensor:
        return self.shift(X.double()).to(X.dtype)


class _WarpedPaths(MatheronPath):
    """Takes the sum of the prior and the update back through the warp and the limits."""

    def __init__(self, model: LatentVariableGP, **parts: Any) -> None:
        super().__init__(**parts)
        self.of_model = (copy.deepcopy(model),)  # in a tuple, or it would count as a path

    def forward(self, x: Tensor, **kwargs: Any) -> Tensor:
        (model,) = self.of_model
        values: Any = super().forward(x, **kwargs)
        if model.response.is_warped:
            values = model.response.warp_at(x).moments(values, model.noise_parts(x).learnt)[0]
        line = Line.of(model)
        if model.response.pass_fail:
            return link_at(model, x, line).inverse(values)
        if model.response.is_limited:
            return values.clamp(*map(line.values, model.response.limits_at(x)))
        return values


def _inputs_of(model: LatentVariableGP) -> Callable[[Tensor], Tensor]:
    return copy.deepcopy(model).transform_inputs


@DrawMatheronPaths.register(LatentVariableGP)
def _draw_paths(
    model: LatentVariableGP, *, sample_shape: torch.Size, **samplers: Any
) -> SamplePath:
    is_gaussian = model.response.is_gaussian
    plain = (
        model.coupling is None and is_gaussian and not (model.discounted | (model.sides != 0)).any()
    )
    if plain and not isinstance(model.covar_module, LatentKernel):
        return DrawMatheronPaths.dispatch(ExactGP)(model, sample_shape=sample_shape, **samplers)
    if samplers != {"prior_sampler": draw_kernel_feature_paths, "update_strategy": gaussian_update}:
        raise NotImplementedError("These paths take no prior_sampler or update_strategy.")
    mixture = model.mixture
    y = model.train_targets.detach()
    if mixture.update is not None:
        mixture = Mixture(
            model.ensemble,
            model.train_inputs[0],
            y,
            model.discounted,
            model.sides,
            model.is_approximate,
        )
    count = mixture.solver.residual.shape[-2]
    sample = torch.randint(count, (*sample_shape, *mixture.batch_shape), device=y.device)
    prior = _PriorPaths(mixture, torch.nn.functional.one_hot(sample, count).double())
    transform = get_input_transform(model) if model.stand_ins is None else _inputs_of(model)
    kind = MatheronPath if is_gaussian else partial(_WarpedPaths, model)
    return kind(
        prior_paths=prior,
        update_paths=_UpdatePaths(prior),
        input_transform=transform,
        output_transform=get_output_transform(model),
    )
