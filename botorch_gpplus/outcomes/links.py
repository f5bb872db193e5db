"""The ways from a Gaussian latent value to a result that has limits, or to the chance of a pass."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
import torch
from botorch.utils.probability.utils import ndtr, phi
from torch import Tensor

from botorch_gpplus.outcomes.warp import NUM_NODES, NUM_TERMS, Warp

# An integral over a Gaussian reaches this many standard deviations, and a chance rises from 0 to 1
# within this many widths.
REACH = 7.0
# A chance of exactly 0 or 1, as in the limit `stable >= 1`, stands for one that is this near it.
CERTAIN = 0.01

Reshape = Callable[[Tensor], Tensor]


@cache
def _legendre(dtype: torch.dtype, device: torch.device) -> Tensor:
    """Gauss-Legendre nodes and weights on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(NUM_NODES)
    with torch.inference_mode(False):
        return torch.tensor(np.stack([nodes + 1, weights]) / 2, dtype=dtype, device=device)


class Link(ABC):
    """A map from results to latent values, like a `Warp`, whose inverse is flat at its ends."""

    @abstractmethod
    def __call__(self, y: Tensor) -> Tensor:
        """The latent value of each result."""

    @abstractmethod
    def slope(self, y: Tensor) -> Tensor:
        """Its derivative, which is zero beyond the limits."""

    @abstractmethod
    def inverse(self, z: Tensor) -> Tensor:
        """The result of each latent value."""

    @abstractmethod
    def map(self, reshape: Reshape) -> "Link":
        """The same link, with each of its tensors reshaped."""

    @abstractmethod
    def range(self) -> tuple[Tensor, Tensor]:
        """The least and the greatest result."""

    @abstractmethod
    def cuts(self) -> tuple[Tensor, Tensor]:
        """The noisy latent values below and above which a reading has those."""

    def _rise(self) -> tuple[Tensor, Tensor]:
        """Where the inverse starts and ends its rise."""
        return self.cuts()

    def _at_nodes(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Results, standard normal nodes and weights, in three pieces that meet at the kinks."""
        shares, weights = _legendre(mean.dtype, mean.device)
        std = variance.clamp_min(torch.finfo(mean.dtype).tiny ** 0.5).sqrt()
        start, end = ((cut - mean).clamp(-REACH * std, REACH * std) / std for cut in self._rise())
        reach = torch.full_like(start, REACH)
        edges = torch.stack([-reach, start, end, reach], -1).unsqueeze(-1)
        widths = edges.diff(dim=-2)
        nodes = (edges[..., :-1, :] + widths * shares).flatten(-2)
        weights = (widths * weights).flatten(-2) * phi(nodes)
        link = self.map(lambda part: part.unsqueeze(-1))
        results = link.inverse(mean.unsqueeze(-1) + std.unsqueeze(-1) * nodes)
        return results, nodes, weights / weights.sum(-1, keepdim=True)

    def moments(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and variance of the result, if its latent value is Gaussian."""
        results, _, weights = self._at_nodes(mean, variance)
        centre = (weights * results).sum(-1).clamp(*self.range())
        return centre, (weights * (results - centre.unsqueeze(-1)).square()).sum(-1)

    def hermite_coefficients(self, mean: Tensor, variance: Tensor) -> Tensor:
        """As `Warp`'s."""
        results, nodes, weights = self._at_nodes(mean, variance)
        deviations = results - (weights * results).sum(-1, keepdim=True)
        basis = [torch.ones_like(nodes), nodes]
        for k in range(1, NUM_TERMS):
            basis.append((nodes * basis[k] - math.sqrt(k) * basis[k - 1]) / math.sqrt(k + 1))
        terms = torch.stack([(weights * deviations * part).sum(-1) for part in basis[1:]], -1)
        # The quadrature's error must not take their squares above the variance.
        tiny = torch.finfo(mean.dtype).tiny ** 0.5
        whole = (weights * deviations.square()).sum(-1, keepdim=True) + tiny
        return terms * (terms.square().sum(-1, keepdim=True) / whole).clamp_min(1).rsqrt()


@dataclass(frozen=True)
class Limited(Link):
    """The warp's result, moved to `least` or `most` if it lies beyond (Tobin 1958)."""

    warp: Warp
    least: Tensor
    most: Tensor

    def __call__(self, y: Tensor) -> Tensor:
        """It is infinite for a result beyond the limits."""
        return (
            self.warp(y).masked_fill(y < self.least, -math.inf).masked_fill(y > self.most, math.inf)
        )

    def slope(self, y: Tensor) -> Tensor:
        return self.warp.slope(y) * ((self.least <= y) & (y <= self.most))

    def inverse(self, z: Tensor) -> Tensor:
        return self.warp.inverse(z).clamp(self.least, self.most)

    def map(self, reshape: Reshape) -> "Limited":
        return Limited(self.warp.map(reshape), reshape(self.least), reshape(self.most))

    def range(self) -> tuple[Tensor, Tensor]:
        return self.least, self.most

    def cuts(self) -> tuple[Tensor, Tensor]:
        return self.warp(self.least), self.warp(self.most)


@dataclass(frozen=True)
class Chance(Link):
    """Φ(z / width): the chance that z is positive, with noise of that standard deviation added."""

    width: Tensor

    def _normal(self, y: Tensor) -> Tensor:
        return torch.special.ndtri(y.masked_fill(y == 0, CERTAIN).masked_fill(y == 1, 1 - CERTAIN))

    def __call__(self, y: Tensor) -> Tensor:
        return self.width * self._normal(y)

    def slope(self, y: Tensor) -> Tensor:
        return (self.width / phi(self._normal(y))).nan_to_num(0)

    def inverse(self, z: Tensor) -> Tensor:
        return ndtr(z / self.width)

    def map(self, reshape: Reshape) -> "Chance":
        return Chance(reshape(self.width))

    def range(self) -> tuple[Tensor, Tensor]:
        return torch.zeros_like(self.width), torch.ones_like(self.width)

    def cuts(self) -> tuple[Tensor, Tensor]:
        return torch.zeros_like(self.width), torch.zeros_like(self.width)

    def _rise(self) -> tuple[Tensor, Tensor]:
        return -REACH * self.width, REACH * self.width

    def moments(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        centre = ndtr(mean / (variance + self.width.square()).sqrt())
        return centre, super().moments(mean, variance)[1]
