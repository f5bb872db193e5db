"""What to run when there is no model to ask."""

from dataclasses import replace
from itertools import takewhile

from botorch_gpplus.policy.campaign import Proposal, State
from botorch_gpplus.policy.spread import SPREAD, at_its_price, next_spread_row
from botorch_gpplus.policy.stopping import Stop, Waiting, nothing_affordable
from botorch_gpplus.policy.turn import Turn

# Without a model, this many trials in a row are chosen at random before the campaign stops.
MAX_FALLBACKS = 3
AT_RANDOM = "It is a random design, because the model could not be used."


def until_measured(turn: Turn) -> Proposal | None:
    """While some outcome has no result: wait for the running trials, or else go on spreading."""
    campaign = turn.campaign
    if not campaign.unmeasured:
        return None
    row = next_spread_row(turn)
    if len(row) and campaign.having(State.PENDING) and not turn.forced:
        raise Waiting("The initial design is out. Complete a trial to go on.")
    if campaign.num_results:
        return at_random(turn, Waiting(f"No trial has reported {campaign.unmeasured}"))
    if not len(row):
        raise nothing_affordable(campaign)
    return at_its_price(campaign, row, SPREAD)


def at_random(turn: Turn, problem: Stop) -> Proposal:
    """A spread design in place of the model's, unless too many in a row have been."""
    campaign = turn.campaign
    latest = takewhile(lambda t: t.phase == "fallback" or t.is_proposed, reversed(campaign.trials))
    if len(list(latest)) >= MAX_FALLBACKS:
        raise type(problem)(
            f"{problem}, and the last {MAX_FALLBACKS} trials were already random. No more are "
            "suggested until that is mended."
        )
    if not len(row := next_spread_row(turn)):
        raise nothing_affordable(campaign)
    proposal = at_its_price(campaign, row, AT_RANDOM, "fallback")
    return replace(proposal, warning=f"{problem}; suggesting a random point.")
