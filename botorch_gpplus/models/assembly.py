"""Turns a model's arguments into bound modules and transforms."""

import copy
from dataclasses import replace
from typing import Any

import torch
from botorch.models import SingleTaskGP
from botorch.models.transforms import Standardize
from botorch.models.transforms.input import InputTransform
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, Likelihood
from gpytorch.means import Mean
from gpytorch.priors import LogNormalPrior
from gpytorch.settings import min_fixed_noise
from torch import Tensor

from botorch_gpplus.models.validation import BadInputError
from botorch_gpplus.modules import LatentKernel, NetworkMean, SourceLikelihood, SourceMean
from botorch_gpplus.modules.base import EnsembleModule
from botorch_gpplus.modules.layout import Layout
from botorch_gpplus.modules.likelihoods import NOISE_FLOOR
from botorch_gpplus.outcomes.response import Response
from botorch_gpplus.process_state import SharedSetting
from botorch_gpplus.sources import source_models
from botorch_gpplus.sources.coupling import SourceCoupling

# In median distances from the median.
FAR_OUT = 100
# Lowers GPyTorch's least observed variance to our own floor.
exact_noise = SharedSetting(lambda: min_fixed_noise(NOISE_FLOOR, NOISE_FLOOR))


def bind(module: Any, layout: Layout) -> Any:
    """Bind a copy, so one set of options can serve many models. Stock modules pass through."""
    if not isinstance(module, EnsembleModule):
        return module
    if not hasattr(module, "layout"):
        return copy.deepcopy(module).bind(layout)
    if module.layout != layout:
        raise BadInputError(f"This {type(module).__name__} belongs to a model with other columns.")
    return copy.deepcopy(module)


def bind_kernel(given: Kernel, layout: Layout) -> Kernel:
    kernel = bind(given, layout)
    if isinstance(kernel, LatentKernel) and not kernel.source_models:
        for name, model in source_models(layout, kernel.wants_discrepancy).items():
            setattr(kernel, name, model)
    return kernel


def bind_mean(mean: Mean | None, layout: Layout, kernel: Kernel) -> Mean:
    if mean is None:
        return SourceMean(shared=bool(layout.calibration_priors)).bind(layout)
    if not isinstance(mean, NetworkMean):
        return bind(mean, layout)
    if not isinstance(kernel, LatentKernel):
        raise BadInputError("NetworkMean reads the embeddings of a LatentKernel covar_module.")
    if not layout.calibration_priors:  # a position would let a simulator differ outside its bias
        kernel.embed_sources()
    mean = copy.deepcopy(mean)
    mean.share(kernel)
    return mean if hasattr(mean, "layout") else mean.bind(layout)


def bind_likelihood(given: Likelihood | None, layout: Layout, Yvar: Tensor | None) -> Any:
    """None lets `SingleTaskGP` build the likelihood for observed noise."""
    if Yvar is None:
        return bind(SourceLikelihood() if given is None else given, layout)
    if given is not None and not getattr(given, "partly_observed", False):
        if isinstance(given, FixedNoiseGaussianLikelihood):
            return given
        raise BadInputError("train_Yvar and likelihood both set the noise: pass one of them.")
    return None


def bind_response(
    model: Any, robust: bool, learn_warp: bool | None, stated: Tensor, pass_fail: bool
) -> Response:
    layout = model.layout
    kernel = model.covar_module
    transform = getattr(model, "outcome_transform", None)
    linear = transform is None or transform._is_linear
    one_scale = layout.num_sources > 1 and (
        bool(layout.calibration_priors)
        or not getattr(kernel, "wants_discrepancy", True)
        or getattr(model.mean_module, "shared", False)
        or getattr(model.likelihood, "shared", False)
    )
    if learn_warp and (one_scale or not linear):
        raise BadInputError(
            "learn_warp needs a linear outcome_transform, and sources with their own scales: no "
            "calibration, no shared mean or noise, and a kernel with a discrepancy."
        )
    if pass_fail:
        _check_parts_for_verdicts(model)
        return Response(False, False, False, stated, pass_fail).bind(layout)
    if not linear and stated.isfinite().any():
        raise BadInputError("outcome_bounds needs a linear outcome_transform, such as the default.")
    learn_limits = linear and learn_warp is not False
    if learn_warp is None:
        learn_warp = linear and not one_scale and isinstance(model.mean_module, SourceMean)
    return Response(robust, learn_warp, learn_limits, stated, pass_fail).bind(layout)


def _check_parts_for_verdicts(model: Any) -> None:
    """The latent value has no units, so every part must scale with it."""
    is_learnt = isinstance(model.likelihood, SourceLikelihood) and model.likelihood.fixed is None
    is_ours = isinstance(model.covar_module, LatentKernel) and isinstance(
        model.mean_module, SourceMean
    )
    if not (is_learnt and is_ours) or hasattr(model, "outcome_transform"):
        raise BadInputError(
            "pass_fail needs a LatentKernel, the default mean and learnt noise. It takes no "
            "train_Yvar and no outcome_transform."
        )


def verdict_likelihood() -> SourceLikelihood:
    """Noise blurs the edge between pass and fail. As a rule it is a fifth of the latent spread."""
    return SourceLikelihood(floor=1e-4, prior=LogNormalPrior(-3.0, 2.0))


def bind_coupling(kernel: Kernel, layout: Layout, like: Tensor) -> SourceCoupling | None:
    """A stock kernel knows nothing of sources, so it is given what sets them apart."""
    if layout.num_sources == 1 or isinstance(kernel, LatentKernel):
        return None
    return SourceCoupling().bind(layout).to(like)


class BulkStandardize(Standardize):
    """`Standardize`, with its mean and spread taken after pulling in results that lie very far out.

    One result of 1e14 would otherwise round the others to a single value.
    """

    def forward(
        self, Y: Tensor, Yvar: Tensor | None = None, X: Tensor | None = None
    ) -> tuple[Tensor, Tensor | None]:
        if not self.training:
            return super().forward(Y, Yvar, X)
        super().forward(_bulk(Y), None, X)
        return (Y - self.means) / self.stdvs, None if Yvar is None else Yvar / self.stdvs.square()


def _bulk(Y: Tensor) -> Tensor:
    centre = Y.median(-2, keepdim=True).values
    gaps = (Y - centre).abs()
    reach = (
        FAR_OUT * gaps.where(gaps > 0, torch.nan).nanmedian(-2, keepdim=True).values.nan_to_num()
    )
    return Y.clamp(centre - reach, centre + reach)


def standardize(Y: Tensor) -> Standardize:
    """The stock transform leaves responses near 1e-9 unscaled; this one stops at rounding."""
    rounding = 8 * torch.finfo(Y.dtype).eps * float(_bulk(Y).abs().amax(-2).min())
    tiny = torch.finfo(Y.dtype).tiny ** 0.5
    return BulkStandardize(Y.shape[-1], batch_shape=Y.shape[:-2], min_stdv=max(rounding, tiny))


def variance_unit(model: SingleTaskGP, X: Tensor) -> Tensor:
    """One squared unit of the response on the transformed scale, for each batch."""
    unit = X.new_ones(*model.batch_shape, X.shape[-2], model.num_outputs)
    if hasattr(model, "outcome_transform"):
        transform: Any = copy.deepcopy(model.outcome_transform)
        unit = transform.eval()(unit, unit, X=X[..., 0, :, :] if model.num_outputs > 1 else X)[1]
    return unit.mean(-2).view(model.train_targets.shape[:-1])


@torch.no_grad()
def transformed_layout(layout: Layout, X: Tensor, transform: InputTransform | None) -> Layout:
    """The layout that the modules see, after a transform that must keep codes and NaN in place."""
    if transform is None:
        return layout
    result = copy.deepcopy(transform).to(X)(X)
    fidelity = [] if layout.fidelity_dim is None else [layout.fidelity_dim]
    for column in [*layout.levels, *layout.calibration_priors, *fidelity]:
        if column >= result.shape[-1] or not torch.allclose(
            result[..., column], X[..., column], rtol=0, atol=0, equal_nan=True
        ):
            free = [i for i in layout.numeric_dims if i not in layout.calibration_priors]
            raise BadInputError(
                f"input_transform changes column {column}, which holds codes, a fidelity or a "
                "calibration parameter. Restrict it to the other columns, as in "
                f"Normalize(d, indices={free})."
            )
    return replace(layout, num_dims=result.shape[-1])
