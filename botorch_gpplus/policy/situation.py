"""What a rule values trials from. A campaign gives one, and so do a BoTorch user's arguments."""

from dataclasses import dataclass

import torch
from torch import Tensor

from botorch_gpplus.acquisition.belief import Belief
from botorch_gpplus.acquisition.costs import Cost
from botorch_gpplus.acquisition.objectives import ObjectivesAndConstraints
from botorch_gpplus.policy.budget import BudgetState
from botorch_gpplus.space.search_space import Space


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

    def designs_tried(self) -> Tensor:
        """The eligible designs of any source, at the target. Failing those, the nearest to any."""
        tried = self.belief.tried
        if (eligible := self.eligible(tried)).any():
            return self.belief.layout.at_source(tried[eligible])
        assert self.space is not None
        return self.belief.layout.at_source(self.space.mended(self.space.snap(tried)))
