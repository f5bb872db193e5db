"""Active learning: the budget goes to a good emulator of the target."""

from typing import Any, Self

from torch import Tensor

from botorch_gpplus.acquisition.learning import VarianceReduction
from botorch_gpplus.optim.search import Found
from botorch_gpplus.policy.budget import MAX_BUDGETED_STREAK
from botorch_gpplus.policy.campaign import Campaign
from botorch_gpplus.policy.rule import Rule
from botorch_gpplus.policy.situation import Situation
from botorch_gpplus.policy.turn import Turn

# The points over which a campaign averages the target's variance.
NUM_REFERENCES = 256


class LearningRule(Rule):
    """The fall in the target's mean variance over the `r x d` `reference` points, for its cost."""

    seeks_optimum = False
    figure_names = ("expected_error",)
    formula: VarianceReduction

    def __init__(self, situation: Situation, reference: Tensor) -> None:
        super().__init__(situation)
        self.formula = VarianceReduction(
            situation.belief, situation.cost, reference, MAX_BUDGETED_STREAK
        )

    @classmethod
    def at(cls, turn: Turn) -> Self:
        """It averages over all that is allowed on the target, whatever the request holds fixed."""
        return cls(turn.situation(), turn.allowed.target_sample(turn.layout, NUM_REFERENCES))

    def allowed(self, X: Tensor) -> Tensor:
        """A cheap trial is of use by itself, so it waits only for a target trial that is due."""
        affordable = self.situation.affordable
        if not self.situation.budget.target_is_due:
            return affordable(X)
        is_last_resort = ~affordable(self.layout.at_source(X))
        return affordable(X) & (self.layout.on_target(X) | is_last_resort)

    def reason(self, campaign: Campaign, found: Found) -> str:
        row = found.best().rows
        error = float(self.formula.expected_error(row)[0, 0])
        cost = float(self.situation.cost(row))
        return f"It lowers the expected error most for its cost of {cost:.3g}, to {error:.3g}."

    def figures(self, row: Tensor) -> dict[str, Any]:
        return {"expected_error": self.formula.expected_error(row)[0].tolist()}
