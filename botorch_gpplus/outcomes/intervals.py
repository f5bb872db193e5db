"""Readings which only say that the noisy latent value lies on one side of a limit.

A result at a bound, a detection limit and a verdict all do. Expectation propagation (Minka 2001)
replaces each by the Gaussian reading that has the same effect on the mean and the variance, its
*site*. The rest of the model then sees an ordinary table.
"""

import math
from typing import NamedTuple

import torch
from botorch.utils.probability.utils import ndtr, phi
from torch import Tensor

# All sites are updated at once, which converges only if damped. A fit needs them at every step.
DAMPING = 0.7
SWEEPS = 30
FIT_SWEEPS = 10
# A site removes at least this share of its row's variance, and leaves at least that much.
LEAST_SHARE = 1e-6
# A reading that is still to come is taken to remove at least this share.
LEAST_EXPECTED_SHARE = 0.05
# A limit that is this many standard deviations away is out of reach.
REACH = 6.0


class Sites(NamedTuple):
    """What turns readings at their limits into Gaussian ones. It is zero for the other rows.

    Attributes:
        offset: To add to each reading, `... x samples x n`.
        variance: To add to its noise.
        log_constant: To add to the Gaussian log density of all rows, `... x samples`.
    """

    offset: Tensor
    variance: Tensor
    log_constant: Tensor


def site(mean: Tensor, variance: Tensor, side: Tensor) -> tuple[Tensor, Tensor]:
    """The Gaussian reading and variance that stand for side · z > 0 if z ~ N(mean, variance)."""
    std = variance.sqrt()
    z = side * mean / std
    hazard = math.sqrt(2 / math.pi) / torch.special.erfcx(z * -math.sqrt(0.5))
    gap = (z + hazard).clamp_min(LEAST_SHARE)
    share = (hazard * gap).clamp(LEAST_SHARE, 1 - LEAST_SHARE)
    return mean + side * std / gap, variance / share - variance


def added_noise(mean: Tensor, variance: Tensor, least: Tensor, most: Tensor) -> Tensor:
    """The noise that hides as much of z ~ N(mean, variance) as reading it only within limits."""
    std = variance.sqrt()
    hidden = torch.zeros_like(mean)
    for distance in (mean - least, most - mean):
        z = distance.clamp(-REACH * std, REACH * std) / std
        beyond = ndtr(-z)
        hidden = hidden + beyond + phi(z) * (z - phi(z) / beyond)
    return variance / (1 - hidden).clamp(LEAST_EXPECTED_SHARE, 1) - variance


class Intervals:
    """The rows of a table that lie on one side of their value.

    Args:
        sides: `batch x n`. It is 1 for "at least", −1 for "at most", and 0 for an exact row.
        sweeps: Of expectation propagation. Their number is fixed, so nothing reads from the device.
    """

    def __init__(self, sides: Tensor, sweeps: int = SWEEPS) -> None:
        is_open = (sides != 0).reshape(-1, sides.shape[-1]).any(0)
        rows = is_open.nonzero()[:, 0]
        self.sweeps = sweeps
        self.sides = sides[..., None, rows].double()
        self.columns = (torch.arange(len(is_open), device=rows.device)[:, None] == rows).double()

    def __bool__(self) -> bool:
        return bool(self.columns.shape[-1])

    def as_gaussian(
        self, covariance: Tensor, noise: Tensor, residual: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The noise and the residuals with their sites, and what to add to their log density.

        Sites that have converged are stationary, so the gradient need not go through them.
        """
        sites = self.sites(covariance, noise, residual)
        return noise + sites.variance, residual + sites.offset, sites.log_constant

    @torch.no_grad()
    def sites(self, covariance: Tensor, noise: Tensor, residual: Tensor) -> Sites:
        """Take each sample's prior covariance, and its noise and residuals at the limits."""
        counted = self.sides.abs()
        factor = torch.linalg.cholesky_ex(covariance + torch.diag_embed(noise))[0]
        columns = _solve(factor, self.columns) * counted.unsqueeze(-2)
        # Given the exact rows, the distances d from the limits have density exp(pull·d − d·Λd / 2).
        precision = columns.mT @ columns + torch.diag_embed(1 - counted)
        pull = -(columns.mT @ _solve(factor, residual.unsqueeze(-1))).squeeze(-1)
        identity = torch.eye(pull.shape[-1], dtype=pull.dtype, device=pull.device)
        weight = torch.zeros_like(pull)  # a site's precision
        shift = torch.zeros_like(pull)  # its mean times that
        for sweep in range(self.sweeps + 1):
            factor = torch.linalg.cholesky_ex(precision.addcmul(identity, weight.unsqueeze(-1)))[0]
            root = _solve(factor, identity)
            joint = (root * root).sum(-2)
            centre = ((pull + shift).unsqueeze(-2) @ root.mT @ root).squeeze(-2)
            # The cavity is each row's posterior without its own site.
            variance = joint / (1 - weight * joint).clamp_min(LEAST_SHARE)
            mean = variance * (centre / joint - shift)
            if sweep < self.sweeps:
                reading, spread = site(mean, variance, self.sides)
                weight = weight.lerp(spread.reciprocal(), DAMPING)
                shift = shift.lerp(reading / spread, DAMPING)
        spread = weight.reciprocal()
        reading = shift * spread
        total = variance + spread
        log_chance = torch.special.log_ndtr(self.sides * mean * variance.rsqrt())
        log_density = -0.5 * ((math.tau * total).log() + (reading - mean).square() / total)
        return Sites(
            (reading * counted) @ self.columns.T,
            (spread * counted) @ self.columns.T,
            ((log_chance - log_density) * counted).sum(-1),
        )


def _solve(factor: Tensor, columns: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(factor, columns, upper=False)
