"""Where a campaign stands against its limits. The policy itself is `Allowance`'s."""

import math

from ax_integration.generation.ledger import Ledger
from ax_integration.generation.records import NO_TRIAL, State
from botorch_gpplus.acquisition.allowance import Allowance


def allowance_of(ledger: Ledger) -> Allowance:
    """Running and failed trials count, both as money spent and as cheap samples in a row."""
    settings = ledger.settings
    ends_on_target = settings.budget is not None and settings.patience is None
    streak: list[float] = []
    for record in ledger.having(State.PENDING, State.DONE, State.FAILED):
        chosen = record.phase == "model" or record.trial_index == NO_TRIAL
        if record.source == settings.target_source:
            streak = streak if record.state is State.FAILED else []
        # The longer streak is for samples that have earned it, so not for a design or a table.
        elif chosen or not ends_on_target:
            streak.append(record.cost)
    spent = math.fsum(record.cost for record in ledger.records)
    return Allowance(settings.budget or math.inf, spent, tuple(streak), ends_on_target)


def patience_is_spent(ledger: Ledger) -> bool:
    """Whether `patience` model-chosen trials have finished since the target's last better value.

    Trials chosen before the search space or the objective last changed don't count.
    """
    if ledger.settings.patience is None:
        return False
    latest, today = max((r.trial_index for r in ledger.front()), default=-1), ledger.fingerprint
    later = [r for r in ledger.having(State.DONE, State.FAILED) if r.trial_index > latest]
    steps = sum(r.phase == "model" and r.notes.get("problem", today) == today for r in later)
    return steps >= ledger.settings.patience
