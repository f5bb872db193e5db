"""Why a policy has no trial to propose."""

from botorch_gpplus.policy.budget import SLACK
from botorch_gpplus.policy.campaign import Campaign
from botorch_gpplus.policy.turn import Turn


class Stop(Exception):
    """After the first trial of a batch, this only ends the batch."""


class Finished(Stop):
    """The budget or the patience is spent."""


class Exhausted(Stop):
    """No row is left that could help."""


class Waiting(Stop):
    """More can be proposed once a result has come."""


class ModelFailed(Stop):
    """The model can't be used, and enough trials have been chosen without it."""


def nothing_affordable(campaign: Campaign) -> Stop:
    """Why a search or a design found no row."""
    state = campaign.budget_state
    if not state.is_limited:
        return Exhausted("No untried point was found.")
    message = f"{state.spent:g} of the budget of {state.budget:g} is spent."
    if state.spent * SLACK >= state.budget:
        return Finished(message)
    if campaign.source_column is None:
        return Finished(f"{message} The rest does not buy another trial.")
    return Finished(
        f"{message} The rest does not buy a target trial, and without one cheap trials could not "
        "change the result."
    )


def stop_without_progress(turn: Turn) -> None:
    campaign = turn.campaign
    if campaign.patience is not None and campaign.stalled >= campaign.patience:
        raise Finished(f"No better target value in {campaign.patience} steps.")
