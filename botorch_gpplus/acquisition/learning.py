"""The value of a trial for a good emulator of the target, rather than for its optimum."""

import torch
from torch import Tensor

from botorch_gpplus.acquisition.belief import Belief
from botorch_gpplus.acquisition.costs import Cost
from botorch_gpplus.acquisition.formula import Formula

# The search looks around this many reference points.
NUM_STARTS = 64


class VarianceReduction(Formula):
    """log[ΔV(x, s) / cost(x, s)], where ΔV is the fall in the target's mean variance.

    One noisy sample y removes cov(f(r), y)² / var(y) of the variance at each reference point r.
    Variances are in the user's units. Several outputs add up, each over its own present variance.

    Args:
        belief: The posterior.
        cost: That of each row.
        reference: `r x d` points of the target.
        places: So many trials may come between two of the target's. Each uses up one of these
            places, so that share of the target's cost is added to its own.
    """

    @torch.no_grad()
    def __init__(self, belief: Belief, cost: Cost, reference: Tensor, places: int) -> None:
        super().__init__(belief, cost)
        self.reference = reference
        self.places = places
        variance = belief.marginals(reference)[1].square()
        self.mean_variance = variance.mean(0)
        # What each point's Gaussian variance adds to that mean.
        self.weights = variance / belief.gaussians(reference)[1].square() / len(variance)
        self.covariances = [scale.against(reference) for scale in belief.scales]

    def _removed(self, X: Tensor) -> Tensor:
        """Map `n x d` rows to the mean variance that each would remove, `n x m`."""
        parts = []
        for scale, covariance in zip(self.belief.scales, self.covariances, strict=True):
            mean, variance = scale.marginals(X)
            parts.append(covariance(X).square() / (variance + scale.noise(X, mean)).unsqueeze(-2))
        return (torch.cat(parts, -1) * self.weights).sum(-2) * self.belief.measured(X)

    @torch.no_grad()
    def expected_error(self, X: Tensor) -> Tensor:
        """The target's root mean squared error, `n x m`, once each row of X has been sampled."""
        return (self.mean_variance - self._removed(X)).clamp_min(0).sqrt()

    def promising(self, X: Tensor) -> Tensor:
        return self.reference[:NUM_STARTS]

    def value(self, X: Tensor) -> Tensor:
        share = (self._removed(X) / self.mean_variance).sum(-1)
        cost = self.cost(X) + self.cost(self.layout.at_source(X)) / self.places
        return share.clamp_min(torch.finfo(X.dtype).tiny).log() - cost.log()
