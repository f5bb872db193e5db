"""The training results as a Gaussian process sees them."""

from typing import NamedTuple

import torch
from torch import Tensor

# The noise variance of a row that is masked.
IGNORED = 1e20


class Readings(NamedTuple):
    """Warped results; the warp's squared slope; its log slope, while it is being learnt.

    Each is `... x samples x n`.
    """

    values: Tensor
    stretch: Tensor | None = None
    log_jacobian: Tensor | None = None


def without(outlier_mask: Tensor, noise: Tensor, residual: Tensor) -> tuple[Tensor, Tensor]:
    """The noise and residuals, `... x samples x n`, that leave out the outliers, `... x n`."""
    kept = (~outlier_mask).unsqueeze(-2).to(noise.dtype)
    return torch.addcmul(IGNORED * (1 - kept), noise, kept), residual * kept
