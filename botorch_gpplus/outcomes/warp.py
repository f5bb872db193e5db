"""The monotone map from results to the scale on which they are Gaussian."""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

# The nodes of an integral over a Gaussian, and the terms of Mehler's series for a covariance.
NUM_NODES = 32
NUM_TERMS = 16


@cache
def quadrature(dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor]:
    """Gauss-Hermite nodes, and their weights times each normalised Hermite polynomial."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(NUM_NODES)
    norms = np.sqrt([math.factorial(k) for k in range(NUM_TERMS + 1)])
    basis = np.polynomial.hermite_e.hermevander(nodes, NUM_TERMS) / norms
    with torch.inference_mode(False):
        return (
            torch.tensor(nodes, dtype=dtype, device=device),
            torch.tensor(weights[:, None] / weights.sum() * basis, dtype=dtype, device=device),
        )


class Warp(NamedTuple):
    """z = level + log((1 + bend · u) / (1 + cap · u)) / rate, where u = y − pivot.

    That is the logarithm of the distance from a floor, or from a ceiling if `bend` and `rate` are
    negative. With a `cap` of the other sign it is a logit, which has both. Beyond the results `low`
    and `high` it goes on in a straight line, so predictions can't run away. Each field broadcasts
    against the values.
    """

    bend: Tensor
    rate: Tensor
    pivot: Tensor
    level: Tensor
    low: Tensor
    high: Tensor
    cap: Tensor

    @classmethod
    def identity(cls, like: Tensor) -> "Warp":
        """It is all tails."""
        return cls(*[torch.ones_like(like)] * 2, *[torch.zeros_like(like)] * 5)

    def map(self, reshape: Callable[[Tensor], Tensor]) -> "Warp":
        """The same warp, with each of its fields reshaped."""
        return Warp(*map(reshape, self))

    def in_units(self, zero: Tensor, unit: Tensor) -> "Warp":
        """The same warp between zero + unit · y and zero + unit · z."""
        places = (zero + unit * v for v in (self.pivot, self.level, self.low, self.high))
        return Warp._make([self.bend / unit, self.rate / unit, *places, self.cap / unit])

    def curve(self, y: Tensor) -> Tensor:
        """The warp of results that lie between `low` and `high`."""
        u = y - self.pivot
        return self.level + ((self.bend * u).log1p() - (self.cap * u).log1p()) / self.rate

    def slope(self, y: Tensor) -> Tensor:
        u = y.clamp(self.low, self.high) - self.pivot
        return (self.bend - self.cap) / self.rate / ((1 + self.bend * u) * (1 + self.cap * u))

    def __call__(self, y: Tensor) -> Tensor:
        inside = y.clamp(self.low, self.high)
        return self.curve(inside) + self.slope(inside) * (y - inside)

    def inverse(self, z: Tensor) -> Tensor:
        inside = z.clamp(self.curve(self.low), self.curve(self.high))
        growth = (self.rate * (inside - self.level)).expm1()
        bend = self.bend - (1 + growth) * self.cap
        tail = (1 + growth) * self.rate * (z - inside) * ((self.bend - self.cap) / bend)
        return self.pivot + (growth + tail) / bend

    def _at_nodes(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """The results at the nodes, along a last dimension, and the nodes' weights."""
        nodes, weights = quadrature(mean.dtype, mean.device)
        std = variance.clamp_min(torch.finfo(mean.dtype).tiny).sqrt()
        warp = self.map(lambda part: part.unsqueeze(-1))
        return warp.inverse(mean.unsqueeze(-1) + std.unsqueeze(-1) * nodes), weights

    def moments(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and variance of the result, if its warped value is Gaussian."""
        results, weights = self._at_nodes(mean, variance)
        centre = results @ weights[:, 0]
        return centre, (results - centre.unsqueeze(-1)).square() @ weights[:, 0]

    def hermite_coefficients(self, mean: Tensor, variance: Tensor) -> Tensor:
        """cₖ for k ≥ 1. Results whose warped values correlate by r covary by Σ cₖ c′ₖ rᵏ."""
        results, weights = self._at_nodes(mean, variance)
        return (results - results @ weights[:, :1]) @ weights[:, 1:]

    def drift(self, mean: Tensor, noise: Tensor) -> Tensor:
        """The change of a warped value that moves its result as much as `noise` does on average."""
        return self(self.moments(mean, noise)[0]) - mean

    def with_noise(self, mean: Tensor, variance: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """Changes to the warped mean and variance that add `noise` to the result's, and no bias.

        They are exact for the logarithm, and are used in its tails too.
        """
        result = self.moments(mean, variance)[0]
        u = result.clamp(self.low, self.high) - self.pivot
        curvature = (self.bend + self.cap + 2 * self.bend * self.cap * u) / (self.bend - self.cap)
        rate = self.rate * curvature * (self.high > self.low)
        square = rate.square() + torch.finfo(rate.dtype).eps
        slope = self.slope(result)
        added = (square * noise * slope.square() * (-square * variance).exp()).log1p() / square
        return -0.5 * rate * added, added
