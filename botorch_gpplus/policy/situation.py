"""What a rule values trials from. A campaign gives one, and so do a BoTorch user's arguments."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from botorch_gpplus.acquisition.belief import Belief
from botorch_gpplus.acquisition.costs import Cost
from botorch_gpplus.acquisition.formula import Formula
from botorch_gpplus.acquisition.objectives import ObjectivesAndConstraints
from botorch_gpplus.optim.search import Found, Search
from botorch_gpplus.policy.budget import BudgetState
from botorch_gpplus.space.search_space import Space

# So many pending points within this share of every input's range are a crowd.
CROWD = 3
CROWD_RADIUS = 0.02


@dataclass(frozen=True, eq=False)
class Situation:
    """
    Attributes:
        belief: The posterior, with the pending points.
        cost: That of each row.
        objectives: What is sought.
        budget: What may still be spent.
        space: The target's rows that may count as the best so far. The others only teach. If None,
            all count.
    """

    belief: Belief
    cost: Cost
    objectives: ObjectivesAndConstraints
    budget: BudgetState
    space: Space | None = None

    def eligible(self, X: Tensor) -> Tensor:
        """Whether each row's design may count as the best so far, whatever its source."""
        if self.space is None:
            return torch.ones_like(X[:, 0], dtype=torch.bool)
        return self.space.contains(self.space.blanked(self.belief.layout.at_source(X)))

    def affordable(self, X: Tensor) -> Tensor:
        return self.budget.affords(self.cost(X))

    def with_crowds_settled(self) -> "Situation":
        """Pending points that count at their noisy mean would draw ever more copies of themselves.

        Up to a crowd that is of use, as they average the noise and find the slope. After it, their
        value counts as settled, so the rest of a batch looks elsewhere.
        """
        if self.space is None or len(self.belief.pending) < CROWD:
            return self
        crowded = self.space.crowd_sizes(self.belief.pending, CROWD_RADIUS) >= CROWD
        return replace(self, belief=self.belief.settling(crowded)) if crowded.any() else self

    def maximise(
        self, formula: Formula, search: Search, allowed: Callable[[Tensor], Tensor]
    ) -> Found:
        """Among the `allowed` rows. One joins a settled crowd only if no other is left."""
        space = self.space
        settled = self.belief.settled
        if space is None or not len(settled):
            return search.run(formula, allowed)

        def is_apart(X: Tensor) -> Tensor:
            return allowed(X) & (space.distance(X, settled, exact_steps=False) >= CROWD_RADIUS)

        found = search.run(formula, is_apart)
        return found if len(found.rows) else search.run(formula, allowed)

    def designs_tried(self) -> Tensor:
        """The eligible designs of any source, at the target. Failing those, the nearest to any."""
        tried = self.belief.tried
        if (eligible := self.eligible(tried)).any():
            return self.belief.layout.at_source(tried[eligible])
        assert self.space is not None
        return self.belief.layout.at_source(self.space.mended(self.space.snap(tried)))
