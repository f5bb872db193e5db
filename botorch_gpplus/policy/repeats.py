"""Running a design again: on request, or because its results are noisy."""

import torch
from torch import Tensor

from botorch_gpplus.policy.campaign import Proposal, State
from botorch_gpplus.policy.spread import at_its_price
from botorch_gpplus.policy.stopping import Exhausted, nothing_affordable
from botorch_gpplus.policy.turn import Turn

REPEATS = "It repeats the one design that was asked for."


class NotAllowedError(ValueError):
    """The one design that was asked for breaks a constraint or a rule, or is no candidate."""


def repeat_on_request(turn: Turn) -> Proposal | None:
    """The one design that the request leaves, although it has been suggested before."""
    if not (_is_one_design(turn) and turn.is_exhausted):
        return None
    assert turn.pool is not None
    X = turn.pool if turn.forced else turn.pool[turn.layout.on_target(turn.pool)]
    if not len(X):
        raise NotAllowedError(NotAllowedError.__doc__)
    proposal = at_its_price(turn.campaign, X[:1], REPEATS, "repeat")
    if proposal.cost > turn.campaign.budget_state.left:
        raise nothing_affordable(turn.campaign)
    return proposal


def _is_one_design(turn: Turn) -> bool:
    """Whether the request leaves nothing to choose, but perhaps the source."""
    held = set(turn.allowed.fixed)
    if (dependents := turn.space.dependents) is not None:
        held.update(dependents.ruled_out(turn.space.choices))
    design = turn.campaign.columns.design_dims
    return bool(design) and held.issuperset(design)


def stop_when_exhausted(turn: Turn) -> None:
    if turn.is_exhausted and not len(repeatable(turn)):
        raise Exhausted("Every candidate that could help has been suggested.")


def repeatable(turn: Turn) -> Tensor:
    """The finished rows that noise may make worth running again. Candidates run once each.

    Noise must have shown itself. But when only the budget is left, a repeat may look for it.
    """
    campaign = turn.campaign
    if turn.allowed.candidates is not None:
        return campaign.X[:0]
    sources = range(len(campaign.sources))
    if turn.layout.fidelity_dim is not None:  # a cheap trial can just as well move a little
        sources = range(campaign.target, campaign.target + 1)
    may_look = campaign.budget_state.is_limited and turn.is_exhausted
    verdicts = {source: campaign.is_noisy(source) for source in sources}
    noisy = {s for s, verdict in verdicts.items() if (may_look if verdict is None else verdict)}
    X = campaign.rows_of([t.state is State.DONE and t.source in noisy for t in campaign.trials])
    X = torch.unique(X, dim=0) if len(X) else X
    return X[turn.space.contains(X)]
