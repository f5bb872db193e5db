"""The default rule: expected improvement for its cost, with limits on cheap trials."""

import math
from typing import Self

import torch
from torch import Tensor

from botorch_gpplus.acquisition.cost_aware import ImprovementPerCost
from botorch_gpplus.acquisition.improvement import MAX_EXACT_OBJECTIVES
from botorch_gpplus.optim.search import Found
from botorch_gpplus.policy.campaign import Campaign, Proposal
from botorch_gpplus.policy.rule import Rule
from botorch_gpplus.policy.situation import Situation
from botorch_gpplus.policy.start import rows_of_history
from botorch_gpplus.policy.stopping import Waiting
from botorch_gpplus.policy.turn import Turn

# A cheap source is asked only while it is expected to explain this share of the target's variance.
# Before any data it is a little more, so a source stops as soon as the evidence is against it.
MIN_TRUST = 0.65
# A trial that collects what the model knows sees this share of the objectives' standard deviation.
COLLECTING = 0.3
# History has done the exploring. So the target collects for a trial in so many of its rows, up to
# this limit.
HISTORY_ROWS_PER_TRIAL = 10
MAX_TRIALS_ON_HISTORY = 10
# A lower fidelity may cost at most this share of the target. A dearer one would win by a hair, and
# still leave the target to be paid for.
MAX_COST_SHARE = 0.5
# A repeat must promise this many standard deviations of the noise. The best design's own repeats
# fall below that after about a dozen.
MIN_REPEAT_GAIN = 0.01


class ImprovementRule(Rule):
    """The target has to improve on its own designs, and a cheap trial on the best of any tried.

    The target's first trial, and the last that the budget allows, collect what the model knows.

    Args:
        situation: What trials are valued from.
        collects: Whether a target trial does so in any case.

    Attributes:
        is_last: Whether the budget leaves only one target trial.
    """

    formula: ImprovementPerCost

    @torch.no_grad()
    def __init__(self, situation: Situation, collects: bool = False) -> None:
        situation = situation.with_crowds_settled()
        super().__init__(situation)
        belief = situation.belief
        on_target = self.layout.on_target(belief.tried)
        own = belief.tried[on_target & situation.eligible(belief.tried)]
        designs = situation.designs_tried()
        baseline = self.layout.at_source(own) if len(own) else designs
        self.is_last = situation.budget.has_one_trial_left(float(situation.cost(baseline).mean()))
        self.formula = ImprovementPerCost(
            belief,
            situation.cost,
            situation.objectives,
            baseline,
            torch.cat([baseline, designs]) if self.layout.has_cheap_rows else None,
            COLLECTING if collects or self.is_last or not on_target.any() else 1,
        )

    @property
    def trust(self) -> Tensor:
        """Each source's E[r²]. With several objectives it is the greatest of theirs."""
        return self.situation.belief.trust[:, self.situation.objectives.objective_outputs].amax(-1)

    @classmethod
    def at(cls, turn: Turn) -> Self:
        if turn.campaign.awaits:
            raise Waiting(turn.campaign.awaits)
        return cls(turn.situation(), _follows_history(turn.campaign))

    def allowed(self, X: Tensor) -> Tensor:
        is_trusted = self.layout.sources(X)[0] @ self.trust > MIN_TRUST
        return self.is_timely(X) & (is_trusted | self.layout.on_target(X))

    def is_timely(self, X: Tensor) -> Tensor:
        """Whether the budget has room for each row, and the target can wait for a cheap one."""
        budget = self.situation.budget
        cheap = ~self.layout.on_target(X)
        cost = self.situation.cost(X)
        target_cost = self.situation.cost(self.layout.at_source(X))
        barred = torch.full_like(cheap, budget.target_is_due)
        if self.layout.fidelity_dim is not None:
            barred = barred | (cost > MAX_COST_SHARE * target_cost)
        # A cheap trial must leave enough to evaluate the same design on the target.
        return budget.affords(cost + target_cost * cheap) & ~(cheap & barred)

    @torch.no_grad()
    def worth_repeating(self, X: Tensor) -> Tensor:
        """Whether another noisy result at each row may still change which design is best."""
        belief = self.situation.belief
        insight = belief.insight(X)
        gain = self.formula.improvement(insight.mean, insight.std)
        gain = gain + self.formula.share(insight).log()
        for check in self.formula.checks:
            gain = gain.logaddexp(check(X))
        noise = belief.noise_variance(self.layout.at_source(X)).sqrt()
        least = MIN_REPEAT_GAIN * noise[:, self.situation.objectives.objective_outputs]
        # The target's value has no ρ², and would pick the best design again and again.
        on_target = self.layout.on_target(X)
        is_best = gain == gain.where(on_target, -math.inf).max()
        return (gain > least.log().sum(-1)) & (is_best | ~on_target)

    def choose(self, turn: Turn) -> Proposal:
        """A batch of cheap trials ends before the last target trial, which alone can use them."""
        proposal = super().choose(turn)
        campaign = turn.campaign
        has_cheap = any(t.is_proposed and t.source != campaign.target for t in campaign.trials)
        if self.is_last and has_cheap and self.layout.on_target(proposal.row.unsqueeze(0)):
            raise Waiting("The last target trial waits for the results of this batch.")
        return proposal

    def reason(self, campaign: Campaign, found: Found) -> str:
        on_target = self.layout.on_target(found.rows)
        target = found.among(on_target).best().rows
        cheap = found.among(~on_target).best().rows
        if not len(target):
            return "No target trial is on offer, and this one says most about the target."
        if campaign.source_column is None:
            return f"It {self._promise(target)}."
        if not len(cheap):
            return f"The target {self._promise(target)}, and {self._why_no_cheap(campaign)}."
        share = self.formula.share(self.situation.belief.insight(cheap))
        price = self.situation.cost(cheap) / self.situation.cost(target)
        offer = (
            f"{campaign.source_name(cheap[0])} removes {_percent(share)} of the target's "
            f"uncertainty at a promising design, for {_percent(price)} of the target's cost"
        )
        if self.layout.on_target(found.best().rows):
            return f"The target {self._promise(target)}, which beats the best cheap trial: {offer}."
        return f"A trial of {offer}."

    def _promise(self, row: Tensor) -> str:
        improvement = self.formula.improvement
        gain = improvement(*self.situation.belief.gaussians(row)).exp()
        if improvement.cells is None:
            return f"has a chance of {_percent(gain)} to meet the constraints"
        count = len(self.situation.objectives.objective_outputs)
        if count > MAX_EXACT_OBJECTIVES:
            return "is expected to extend the Pareto front most"
        what = "hypervolume" if count > 1 else "best result"
        return f"is expected to improve the {what} by {float(gain):.2g}"

    def _why_no_cheap(self, campaign: Campaign) -> str:
        budget = self.situation.budget
        if budget.target_is_due:
            return f"it is due after {budget.streak} cheap trials in a row"
        if self.layout.fidelity_dim is None and campaign.cheap_sources:
            most = self.trust[campaign.cheap_sources].max()
            if most <= MIN_TRUST:
                return (
                    f"no cheap source seems to explain more than {_percent(most)} of its variance"
                )
        return "no cheap trial is on offer that would leave enough for the target"


def _follows_history(campaign: Campaign) -> bool:
    trials = sum(trial.source == campaign.target for trial in campaign.trials)
    return trials < min(rows_of_history(campaign) // HISTORY_ROWS_PER_TRIAL, MAX_TRIALS_ON_HISTORY)


def _percent(share: Tensor) -> str:
    percent = 100 * float(share)
    if percent >= 1:
        return f"{percent:.0f}%"
    return f"{percent:.1g}%" if percent >= 0.01 else "0%"
