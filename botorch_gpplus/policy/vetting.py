"""Among a finite set of designs, cheap trials vet the finalists for the next target trial.

A partly related source is a poor guide to a whole space. But its reading of a promising design
still tells which of a few such designs the target should take. In a continuous space the best
design's rivals are only its neighbours, which one reading moves alike, so nothing is vetted there.
"""

import math
from dataclasses import replace
from typing import Self

import torch
from botorch.utils.sampling import draw_sobol_normal_samples
from torch import Tensor

from botorch_gpplus.acquisition.cost_aware import ImprovementPerCost
from botorch_gpplus.optim.search import Found, Search
from botorch_gpplus.policy.campaign import Campaign
from botorch_gpplus.policy.default import ImprovementRule
from botorch_gpplus.policy.turn import Turn

# So many of the target's best designs are in the running.
NUM_FINALISTS = 64
# The readings that each cheap trial is imagined to give, and how many are valued at once.
NUM_READINGS = 32
READINGS_AT_ONCE = 8
# A design that is passed over is often tried later anyway, so only this share of a gain lasts.
LASTING_SHARE = 0.5
# An exact reading leaves this share of the variance, as EI needs some.
LEAST_DOUBT = 1e-6


@torch.no_grad()
def vetting_gains(formula: ImprovementPerCost, log_values: Tensor, X: Tensor) -> Tensor:
    """By what share a cheap trial is expected to raise the value of the next target trial.

    That takes the vetted design if its reading is good, and else the best of the others.

    Args:
        formula: What valued the finalists.
        log_values: Those of at least two finalists, from the best down.
        X: The same designs on a cheap source.
    """
    insight = formula.belief.insight(X)
    share = insight.share.clamp(0, 1 - LEAST_DOUBT)
    normal = draw_sobol_normal_samples(share.shape[-1], NUM_READINGS, X.device, X.dtype, seed=0)
    means = insight.mean + normal.unsqueeze(1) * insight.std * share.sqrt()
    std = insight.std * (1 - share).sqrt() * formula.exploration
    parts = [
        formula.improvement(mean.flatten(0, 1), std.repeat(len(mean), 1))
        for mean in means.split(READINGS_AT_ONCE)
    ]
    # On average a reading leaves a design's value as it is.
    factors = NUM_READINGS * torch.cat(parts).view(NUM_READINGS, -1).softmax(0)
    values = (log_values - log_values[0]).exp()
    rival = torch.ones_like(values)
    rival[0] = values[1]
    return ((factors * values).maximum(rival).mean(0) - 1).clamp_min(0)


class VettingRule(ImprovementRule):
    """`ImprovementRule`, whose cheap trials vet the target's finalists where that is possible.

    A source needs no trust for that: one that says little gains too little to pay its cost.

    Attributes:
        vets: Whether this turn's cheap trials do so.
    """

    vets = False

    @classmethod
    def at(cls, turn: Turn) -> Self:
        rule = super().at(turn)
        belief = rule.situation.belief
        has_choice = bool(turn.campaign.cheap_sources) and not turn.forced
        has_result = bool(turn.layout.on_target(belief.tried).any())
        # The rest of a batch is chosen before a reading could change it.
        is_in_time = not len(belief.pending)
        rule.vets = has_choice and has_result and is_in_time and _has_listed_designs(turn)
        return rule

    def search(self, search: Search) -> Found:
        if not self.vets:
            return super().search(search)

        def on_target(X: Tensor) -> Tensor:
            return self.layout.on_target(X) & self.situation.affordable(X)

        found = self.situation.maximise(self.formula, replace(search, shortlists={}), on_target)
        finalists = found.best(NUM_FINALISTS)
        if len(finalists.rows) < 2:
            return super().search(search)
        for code in range(self.layout.num_sources):
            if code != self.layout.target_source:
                X = search.space.blanked(self.layout.at_source(finalists.rows, code))
                found = found.joined(X, self._scores(finalists, X, search))
        return found

    @torch.no_grad()
    def _scores(self, finalists: Found, X: Tensor, search: Search) -> Tensor:
        """The log of each cheap row's gain for its cost, as the finalists' own scores are."""
        is_open = search.offers(X)
        if not is_open.any():
            return torch.full_like(finalists.scores, -math.inf)
        gains = LASTING_SHARE * vetting_gains(self.formula, finalists.scores, X)
        price = self.situation.cost(X) / self.situation.cost(finalists.rows[:1])
        scores = finalists.scores[0] + (gains / price).log()
        return scores.where(is_open & self.is_timely(X), -math.inf)

    def _why_no_cheap(self, campaign: Campaign) -> str:
        if not self.vets or self.situation.budget.target_is_due:
            return super()._why_no_cheap(campaign)
        return "no cheap trial that the budget allows is likely to change that choice"


def _has_listed_designs(turn: Turn) -> bool:
    """Whether the designs are a finite set, on sources that have no order."""
    is_finite = turn.pool is not None and not turn.allowed.is_sample
    return is_finite and turn.layout.fidelity_dim is None
