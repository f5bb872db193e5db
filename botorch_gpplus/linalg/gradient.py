"""The log density straight from a kernel's terms, with its gradient in closed form.

Autograd would keep and revisit a dozen n x n matrices. Here symmetry halves the products, and
nearly every step is in place.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from botorch_gpplus.linalg.density import log_density
from botorch_gpplus.modules.correlations import Profile, RadialCorrelation, distance_factors
from botorch_gpplus.modules.terms import Term, covariance_of

# A tensor, and the gradient of the log density in it.
Slope = tuple[Tensor, Tensor]


def density_of_terms(
    correlation: RadialCorrelation, terms: Sequence[Term], noise: Tensor, residual: Tensor
) -> tuple[Tensor, list[Slope]]:
    """log N(residual | 0, Σ (L Lᵀ) ∘ r(F) + diag(noise)), over the terms' loadings and features.

    Returns the value, `batch x samples`, and its gradient in each tensor that it came from.
    """
    weight = correlation.weight()
    shape = (*residual.shape, -1)
    kept: list[tuple[Profile, Tensor]] = []

    def correlate(features: Tensor, _: Tensor) -> Tensor:
        left, right = distance_factors(features.expand(shape))
        kept.append((correlation.profile(left @ right.mT, weight), right[..., :-1]))
        return kept[-1][0].value

    with torch.no_grad():
        covariance = covariance_of(terms, terms, correlate)
        covariance.diagonal(dim1=-2, dim2=-1).add_(noise)
        value, alpha, excess = log_density(covariance, residual)
        slopes = [(residual, -alpha), (noise, -0.5 * excess.diagonal(dim1=-2, dim2=-1))]
        for loadings, features in terms:
            if features is None:
                slopes.append((loadings, (excess @ loadings).neg_()))
                continue
            profile, features_and_one = kept.pop(0)
            weighted = profile.value.mul_(excess)
            slopes.append((loadings, (weighted @ loadings).neg_()))
            if profile.slope is not profile.value:
                weighted = profile.slope.mul_(excess)
            if loadings.shape[-1] == 1:  # the loadings' product need not be formed
                pull = (weighted @ (loadings * features_and_one)).mul_(loadings)
            else:
                pull = weighted.mul_(loadings @ loadings.mT) @ features_and_one
            slopes.append((features, (pull[..., -1:] * features).sub_(pull[..., :-1]).mul_(2)))
            if weight is not None and profile.gap is not None:
                change = (profile.gap.mul_(excess) @ loadings).mul_(loadings)
                slopes.append((weight, change.sum((-2, -1), keepdim=True).mul_(-0.5)))
    return value, slopes


class _Seed(torch.autograd.Function):
    """A scalar with the given gradients. As `grad_outputs` they would make torch import SymPy."""

    @staticmethod
    def forward(ctx: Any, slopes: list[Tensor], *tensors: Tensor) -> Tensor:
        ctx.slopes = slopes
        return tensors[0].new_zeros(())

    @staticmethod
    def backward(ctx: Any, outer: Tensor) -> tuple[Tensor | None, ...]:
        return None, *ctx.slopes


def pull_back(slopes: list[Slope], parameters: list[Tensor], rank: int) -> Tensor:
    """Carry gradients back to `parameters`, and join them after their first `rank` dimensions."""
    used = [(tensor, slope) for tensor, slope in slopes if tensor.requires_grad]
    root = _Seed.apply([s.sum_to_size(t.shape) for t, s in used], *(t for t, _ in used))
    parts = torch.autograd.grad(root, parameters, materialize_grads=True)
    return torch.cat([p.reshape(*p.shape[:rank], p.shape[rank:].numel()) for p in parts], -1)
