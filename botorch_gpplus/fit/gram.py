"""The log density straight from a kernel's terms, with its gradient in closed form.

Autograd would keep and revisit a dozen n x n matrices. Here symmetry halves the products, and
nearly every step is in place.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from botorch_gpplus.fit.likelihood import log_density
from botorch_gpplus.modules.correlations import RadialCorrelation, distance_factors
from botorch_gpplus.modules.discrepancy import Term

# A tensor, and the gradient of the log density in it.
Slope = tuple[Tensor, Tensor]


def density_of_terms(
    correlation: RadialCorrelation, terms: Sequence[Term], noise: Tensor, residual: Tensor
) -> tuple[Tensor, list[Slope]]:
    """log N(residual | 0, Σ (L Lᵀ) ∘ r(F) + diag(noise)), over the terms' loadings and features.

    Returns the value, `batch x members`, and its gradient in each tensor that it came from.
    """
    weight, shape = correlation.weight(), (*residual.shape, -1)
    with torch.no_grad():
        amplitude = terms[0].loadings
        kept: list[Any] = []
        for i, (loadings, features) in enumerate(terms):
            if features is None:
                kept.append(None)
                continue
            left, right = distance_factors(features.expand(shape))
            profile = correlation.profile(left @ right.mT, weight)
            # The leading term has a single column of loadings, so its product need not be formed.
            product = loadings.expand(shape) @ loadings.mT if i else None
            if product is None:
                covariance = (profile.value * amplitude).mul_(amplitude.mT)
            else:
                covariance.addcmul_(product, profile.value)
            kept.append((profile, product, right[..., :-1]))
        for flat in (t.loadings.expand(shape).flatten(0, -3) for t in terms if t.features is None):
            covariance.flatten(0, -3).baddbmm_(flat, flat.mT)
        covariance.diagonal(dim1=-2, dim2=-1).add_(noise)
        value, alpha, excess = log_density(covariance, residual)

        slopes = [(residual, -alpha), (noise, -0.5 * excess.diagonal(dim1=-2, dim2=-1))]
        for (loadings, features), parts in zip(terms, kept, strict=True):
            if parts is None or features is None:
                slopes.append((loadings, (excess @ loadings).neg_()))
                continue
            profile, product, features_and_one = parts
            weighted = profile.value.mul_(excess)
            slopes.append((loadings, (weighted @ loadings).neg_()))
            if profile.slope is not profile.value:
                weighted = profile.slope.mul_(excess)
            if product is None:
                pull = (weighted @ (loadings * features_and_one)).mul_(loadings)
            else:
                pull = weighted.mul_(product) @ features_and_one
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
