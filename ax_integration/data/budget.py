"""Where a campaign stands against its limits."""

import math

from ax_integration.data.records import State
from ax_integration.data.trial_data import TrialData
from botorch_gpplus.acquisition.budget import BudgetState, cheap_trials_in_a_row


def budget_state_of(trial_data: TrialData) -> BudgetState:
    """Running and failed trials count, both as money spent and as cheap trials in a row."""
    settings = trial_data.settings
    on_target = [
        record.source == settings.target_source
        for record in trial_data.having(State.PENDING, State.DONE, State.FAILED)
        # A failure of the target checks nothing.
        if not (record.source == settings.target_source and record.state is State.FAILED)
    ]
    return BudgetState(
        settings.budget or math.inf,
        math.fsum(record.cost for record in trial_data.records),
        cheap_trials_in_a_row(on_target),
        may_stop_early=settings.patience is not None,
    )


def patience_is_spent(trial_data: TrialData) -> bool:
    """Whether `patience` model-chosen trials have finished since the target's last better value.

    Trials chosen before the search space or the objective last changed don't count.
    """
    if trial_data.settings.patience is None:
        return False
    latest, today = (
        max((r.trial_index for r in trial_data.front()), default=-1),
        trial_data.fingerprint,
    )
    later = [r for r in trial_data.having(State.DONE, State.FAILED) if r.trial_index > latest]
    steps = sum(r.phase == "model" and r.notes.get("problem", today) == today for r in later)
    return steps >= trial_data.settings.patience
