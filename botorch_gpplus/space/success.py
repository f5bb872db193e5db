"""The chance that an evaluation succeeds, learnt from those that did and did not."""

import math
from typing import NamedTuple

import torch
from botorch.utils.probability.utils import log_ndtr
from torch import Tensor

from botorch_gpplus.outcomes.intervals import Intervals
from botorch_gpplus.space.search_space import Space

# Kernels drawn from the prior, and how many of those with the most evidence make the prediction.
NUM_DRAWS = 64
NUM_KEPT = 8
# The classifier's time grows with the cube of its rows, so it reads no more than these.
MAX_ROWS = 160
# Of expectation propagation.
SWEEPS = 20
# Caution rises steeply with the share of failed evaluations, which holds that share near a quarter.
CAUTION = 2000
CAUTION_POWER = 3
# From this amplitude up a kernel describes a region that always fails, and calls for that caution.
SHARP = 20
# The kernels' prior. Amplitudes span these decades, from failures anywhere to a sharp edge.
LEAST_DECADE = -1
DECADES = 4.5
# The usual length scale is a third of the cube's side, in one dimension.
USUAL_RATE = 3
# The spreads of the logs of all rates together, of each rate and of the bend, and of the logit of
# what sources share. They are wide, and the evidence chooses among the draws.
COMMON_SPREAD = 0.5
RATE_SPREAD = 0.9
BEND_SPREAD = 1.5
SHARED_SPREAD = 3
# Two labels lie about a third of the cube's side apart: this, in each of two features.
LABEL_SIZE = 0.25
# No draw lies further into a prior's tail than this share, about three standard deviations.
TAIL = 1e-3


class Sites(NamedTuple):
    """A probit classifier's posterior: mean k' weights, variance k** − ‖whitener k‖²."""

    weights: Tensor
    whitener: Tensor
    log_evidence: Tensor


def propagate(covariance: Tensor, signs: Tensor) -> Sites:
    """Expectation propagation for P(sign) = Φ(sign g), with g ~ N(0, covariance).

    Laplace's method would be simpler, but it blurs the sharp edge of a region that always fails.

    Args:
        covariance: `batch x n x n`.
        signs: `n` values, 1 or −1.
    """
    zero = covariance.new_zeros(covariance.shape[:-1])
    noise, readings, constant = Intervals(signs, SWEEPS).as_gaussian(covariance, zero + 1, zero)
    factor = torch.linalg.cholesky(covariance + torch.diag_embed(noise))
    whitener = torch.linalg.solve_triangular(factor, torch.diag_embed(zero + 1), upper=False)
    whitened = (whitener @ readings.unsqueeze(-1)).squeeze(-1)
    log_roots = (math.sqrt(math.tau) * factor.diagonal(dim1=-2, dim2=-1)).log()
    log_evidence = constant - (log_roots + 0.5 * whitened.square()).sum(-1)
    return Sites((whitener.mT @ whitened.unsqueeze(-1)).squeeze(-1), whitener, log_evidence)


class _Kernel(NamedTuple):
    """amplitude (1 + φ·φ' + bend exp(−‖φ − φ'‖²)), times `shared` between different sources.

    φ is the design, scaled by `rates`. The linear part carries an edge on beyond the data. A small
    amplitude stands for failures that strike anywhere, and a large one for a sharp edge.
    """

    rates: Tensor
    amplitude: Tensor
    bend: Tensor
    shared: Tensor

    @classmethod
    def drawn(cls, columns: Tensor, like: Tensor) -> "_Kernel":
        """`columns` names the input that each feature comes from."""
        count = int(columns.max()) + 1 if len(columns) else 0
        engine = torch.quasirandom.SobolEngine(4 + count, scramble=True, seed=0)
        unit = engine.draw(NUM_DRAWS, dtype=torch.double).to(like).unsqueeze(1)
        normal = torch.special.ndtri(unit.clamp(TAIL, 1 - TAIL))
        log_rates = math.log(USUAL_RATE / max(1, count) ** 0.5) + COMMON_SPREAD * normal[..., :1]
        return cls(
            rates=(log_rates + RATE_SPREAD * normal[..., 4:])[..., columns].exp(),
            amplitude=10 ** (DECADES * unit[..., 1:2] + LEAST_DECADE),
            bend=(BEND_SPREAD * normal[..., 2:3]).exp(),
            shared=(SHARED_SPREAD * normal[..., 3:4]).sigmoid(),
        )

    def between(self, a: Tensor, b: Tensor, same_source: Tensor) -> Tensor:
        a = a * self.rates
        b = b * self.rates
        product = a @ b.mT
        squared = a.square().sum(-1, True) + b.square().sum(-1, True).mT - 2 * product
        total = self.amplitude * (1 + product + self.bend * squared.neg().exp())
        return total * self.shared.where(~same_source, 1)

    def variance(self, a: Tensor) -> Tensor:
        return (self.amplitude * (1 + (a * self.rates).square().sum(-1, True) + self.bend))[..., 0]


class SuccessModel:
    """A Gaussian process classifier over design and source, averaged over its kernels.

    Args:
        space: Gives the columns' scales, and says which hold codes.
        worked: `n x d` points whose evaluation gave a result.
        failed: `m x d` points whose evaluation did not.
        source_dim: The source column, if there is one.
    """

    def __init__(
        self, space: Space, worked: Tensor, failed: Tensor, source_dim: int | None
    ) -> None:
        self.worked = worked
        self.failed = failed
        self.source_dim = source_dim
        seen = torch.cat([worked, failed, space.bounds]).nan_to_num()
        self.lower, self.upper = seen.aminmax(dim=0)
        self.numeric = [i for i in range(seen.shape[-1]) if i not in space.unordered]
        self.codes = {i: seen[:, i].unique() for i in space.unordered if i != source_dim}
        # Successes far from every failure say the least, so they are the first to be left out.
        failed = failed[-MAX_ROWS // 2 :]
        nearest = space.distance(worked, failed, exact_steps=False).argsort(stable=True)
        self.X = torch.cat([worked[nearest[: MAX_ROWS - len(failed)]], failed])
        signs = torch.ones_like(self.X[:, 0])
        signs[len(signs) - len(failed) :] = -1
        widths = [1] * len(self.numeric) + [len(codes) for codes in self.codes.values()]
        columns = [i for i, width in enumerate(widths) for _ in range(width)]
        self.kernel = _Kernel.drawn(seen.new_tensor(columns, dtype=torch.long), seen.double())
        sites = propagate(self._covariance(self.X), signs.double())
        evidence = sites.log_evidence.nan_to_num(-math.inf)
        chance_of_region = float(evidence.softmax(0)[self.kernel.amplitude.flatten() > SHARP].sum())
        evidence, best = evidence.topk(NUM_KEPT)
        self.kernel = _Kernel(*(part[best] for part in self.kernel))
        self.sites = Sites(*(part[best] for part in sites))
        self.log_weights = evidence.log_softmax(0).unsqueeze(-1)
        share = len(self.failed) / (len(self.failed) + len(worked))
        self.caution = CAUTION * (chance_of_region * share) ** CAUTION_POWER
        self.log_chances = self.log_chance(self.X)

    def _features(self, X: Tensor) -> Tensor:
        unit = (X.nan_to_num() - self.lower) / (self.upper - self.lower).clamp_min(1e-30) - 0.5
        levels = [(X[:, i, None] == codes) * LABEL_SIZE for i, codes in self.codes.items()]
        return torch.cat([unit[:, self.numeric], *levels], -1).double()

    def _same_source(self, X: Tensor) -> Tensor:
        column = [] if self.source_dim is None else [self.source_dim]
        return (self.X[:, None, column] == X[:, column]).all(-1)

    def _covariance(self, X: Tensor) -> Tensor:
        return self.kernel.between(self._features(self.X), self._features(X), self._same_source(X))

    def log_weight(self, X: Tensor) -> Tensor:
        """The log of the factor on an acquisition value: P (P / safest P)^caution, `n` of them.

        The response's model never sees a failing region, so its promise there never fades, and
        with P alone most evaluations would go to it. The second factor compares a point with its
        source's safest, so that it does not count failures that strike everywhere alike.
        """
        log_chance = self.log_chance(X)
        same = self._same_source(X)
        safest = self.log_chances.unsqueeze(-1).where(same, -math.inf).amax(0)
        return log_chance + self.caution * (log_chance - safest).clamp_max(0)

    def log_chance(self, X: Tensor) -> Tensor:
        """Map `n x d` points to the logs of their `n` chances of success."""
        cross = self._covariance(X)
        mean = (self.sites.weights.unsqueeze(-2) @ cross).squeeze(-2)
        explained = (self.sites.whitener @ cross).square().sum(-2)
        variance = (self.kernel.variance(self._features(X)) - explained).clamp_min(0)
        return (log_ndtr(mean / (1 + variance).sqrt()) + self.log_weights).logsumexp(0).to(X)
