"""Batches that have to be full, and the comparison of one batch with another."""

import sys
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from botorch_gpplus.acquisition.tolerances import belief_of
from botorch_gpplus.policy.allowed import Allowed
from botorch_gpplus.policy.budget import BudgetState
from botorch_gpplus.policy.campaign import Campaign, Proposal, State
from botorch_gpplus.policy.compose import Policy
from botorch_gpplus.policy.default import ImprovementRule
from botorch_gpplus.policy.models import Models
from botorch_gpplus.policy.situation import Situation
from botorch_gpplus.policy.stopping import Exhausted, Finished, Stop, Waiting


@dataclass(frozen=True)
class WithoutWaiting:
    """Where `policy` would wait for results, the initial design goes on.

    With nothing known that is best done cheaply, though not on a source that was given no design.
    """

    policy: Policy

    def propose(
        self, campaign: Campaign, allowed: Allowed, models: Models, count: int
    ) -> list[Proposal]:
        try:
            return self.policy.propose(campaign, allowed, models, count)
        except Waiting as waiting:
            stop: Stop = waiting
        used = {trial.source for trial in campaign.having(State.PENDING)}
        sources = campaign.sources
        for chosen in sorted(range(len(sources)), key=lambda i: (i not in used, sources[i].cost)):
            sized = [s._replace(initial=sys.maxsize * (i == chosen)) for i, s in enumerate(sources)]
            longer = replace(campaign, sources=tuple(sized))
            try:
                return self.policy.propose(longer, allowed, models, count)
            except Waiting:
                continue
            except (Finished, Exhausted) as end:
                stop = end
        raise stop


@torch.no_grad()
def log_worth(campaign: Campaign, allowed: Allowed, models: Models, X: Tensor) -> float:
    """The log of the summed values of the batch X, each given the rows before it.

    Every batch has the best in all of the allowed space to beat, so that batches can be compared.
    """
    model = models.joint(campaign)
    objectives = campaign.objectives
    values = []
    for i, row in enumerate(X.split(1)):
        pending = torch.cat([campaign.rows(State.PENDING), X[:i]])
        belief = belief_of(model, objectives, allowed.tolerances, pending)
        situation = Situation(belief, campaign.price, objectives, BudgetState(), allowed.space)
        values.append(ImprovementRule(situation).formula.value(row))
    return float(torch.cat(values).logsumexp(0))
