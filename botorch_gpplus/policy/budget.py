"""What the budget still buys, and when the target is due."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import takewhile

from torch import Tensor

# The target checks the model after this many cheap trials in a row. A campaign that may stop at any
# step can't leave its best guess untried for as long as one that will end on the target.
MAX_STREAK = 6
MAX_BUDGETED_STREAK = 20
# Sums of costs such as 0.1 must not miss a limit by rounding.
SLACK = 1 + 1e-9


def cheap_trials_in_a_row(on_target: Sequence[bool]) -> int:
    """How many trials have come since the last one of the target."""
    return len(list(takewhile(lambda is_target: not is_target, reversed(on_target))))


@dataclass(frozen=True)
class BudgetState:
    """What the next trial may spend.

    Attributes:
        budget: The total not to exceed.
        spent: The part of it that is gone, or promised to pending points.
        streak: The number of cheap trials since the target's last.
        may_stop_early: Whether something other than the budget can end the campaign.
    """

    budget: float = math.inf
    spent: float = 0.0
    streak: int = 0
    may_stop_early: bool = False

    @property
    def left(self) -> float:
        return self.budget * SLACK - self.spent

    @property
    def is_limited(self) -> bool:
        return math.isfinite(self.budget)

    @property
    def ends_on_target(self) -> bool:
        """Whether only the budget ends the campaign, so that a target trial is sure to come."""
        return self.is_limited and not self.may_stop_early

    @property
    def target_is_due(self) -> bool:
        return self.streak >= (MAX_BUDGETED_STREAK if self.ends_on_target else MAX_STREAK)

    def affords(self, cost: Tensor) -> Tensor:
        return cost <= self.left

    def has_one_trial_left(self, target_cost: float) -> bool:
        return self.left < 2 * target_cost
