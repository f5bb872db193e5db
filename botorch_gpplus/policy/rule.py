"""How a policy chooses once it has models: a formula, and what limits the trials that it values."""

from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from botorch_gpplus.acquisition.formula import Formula
from botorch_gpplus.optim.search import Found, Search
from botorch_gpplus.policy.campaign import Campaign, Proposal
from botorch_gpplus.policy.repeats import repeatable
from botorch_gpplus.policy.situation import Situation
from botorch_gpplus.policy.stopping import Exhausted, nothing_affordable
from botorch_gpplus.policy.turn import Turn


class Rule:
    """A subclass builds its `formula`, gives a `reason`, and overrides what else it needs to.

    Attributes:
        seeks_optimum: Whether a better result is what counts as progress.
        figure_names: The keys of `figures`.
    """

    seeks_optimum: ClassVar[bool] = True
    figure_names: ClassVar[tuple[str, ...]] = ()
    formula: Formula

    def __init__(self, situation: Situation) -> None:
        self.situation = situation
        self.layout = situation.belief.layout

    @classmethod
    def check(cls, campaign: Campaign) -> None:
        """Raise BoTorch's `UnsupportedError` for a kind of campaign that the rule can't run."""

    @classmethod
    def at(cls, turn: Turn) -> Self:
        return cls(turn.situation())

    def allowed(self, X: Tensor) -> Tensor:
        """Whether each row of X may be chosen, while the target is an alternative."""
        return self.situation.affordable(X)

    def worth_repeating(self, X: Tensor) -> Tensor:
        """Whether another noisy result at each row may still be of use."""
        return torch.zeros_like(X[:, 0], dtype=torch.bool)

    def reason(self, campaign: Campaign, found: Found) -> str:
        """One sentence on why the best row that was found has its source."""
        raise NotImplementedError

    def figures(self, row: Tensor) -> dict[str, Any]:
        """Numbers to keep with the trial of a `1 x d` row."""
        return {}

    def search(self, search: Search) -> Found:
        """If the target is not on offer, no trial has to wait for it."""
        allowed = self.allowed if search.offers_target(self.layout) else self.situation.affordable
        return self.situation.maximise(self.formula, search, allowed)

    def choose(self, turn: Turn) -> Proposal:
        repeats = repeatable(turn)
        if len(repeats):
            repeats = repeats[self.worth_repeating(repeats)]
        if turn.is_exhausted and not len(repeats):
            raise Exhausted("Every design has been tried, and no repeat would help.")
        found = self.search(turn.search(repeats))
        if not len(row := found.best().rows):
            raise nothing_affordable(turn.campaign)
        with torch.no_grad():
            if turn.forced:
                reason = f"The request asked for {turn.campaign.source_name(row[0])}."
            else:
                reason = self.reason(turn.campaign, found)
            cost = float(self.situation.cost(row))
            return Proposal(row[0], reason, "model", cost, figures=self.figures(row))
