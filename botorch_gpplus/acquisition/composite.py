"""The published multi-fidelity formula."""

import torch
from botorch.utils.probability.utils import phi
from torch import Tensor

from botorch_gpplus.acquisition.belief import Belief
from botorch_gpplus.acquisition.costs import Cost
from botorch_gpplus.acquisition.formula import Formula


class Composite(Formula):
    """τⱼ φ((bⱼ − μⱼ) / τⱼ) / costⱼ for a cheap source j, and (μ − b) / cost for the target.

    Args:
        belief: The posterior of one output.
        cost: That of each row.
        sign: 1 to maximise, −1 to minimise.
        X: The `n x d` rows whose results count as the best so far.
        y: Their `n` results. bⱼ is the best from source j, or from any source if j has none.
    """

    is_log = False

    def __init__(self, belief: Belief, cost: Cost, sign: float, X: Tensor, y: Tensor) -> None:
        super().__init__(belief, cost)
        self.sign = sign
        gain = sign * y
        member = self.layout.sources(X)[0].bool()
        best = gain.unsqueeze(-1).where(member, -torch.inf).amax(0)
        self.best = best.where(member.any(0), gain.max())

    def merit(self, mean: Tensor) -> Tensor:
        return self.sign * mean[:, 0]

    def value(self, X: Tensor) -> Tensor:
        mean, std = (moment[:, 0] for moment in self.belief.marginals(X))
        gain = self.sign * mean - self.layout.sources(X)[0] @ self.best
        return gain.where(self.layout.on_target(X), std * phi(gain / std)) / self.cost(X)
