"""Results that are no plain number. Ax holds the number, and a note on the trial says the rest."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from ax.core.base_trial import BaseTrial

from botorch_gpplus import tables

# In a trial's `run_metadata`, before the name of each such metric.
NOTE = "gpplus_typed:"


class Typed(NamedTuple):
    """A limit such as "<0.5", or a verdict such as "pass".

    Attributes:
        text: As it was typed.
        value: The limit, or 1 for a pass and 0 for a fail.
        side: −1 if the result is at most `value`, 1 if it is at least that, and 0 for a verdict.
    """

    text: str
    value: float
    side: int

    @property
    def is_verdict(self) -> bool:
        return not self.side


def typed_at(column: tables.Outcomes, row: int) -> Typed | None:
    if (text := column.typed[row]) is None:
        return None
    return Typed(text, float(column.values[row]), int(column.censored[row]))


def note(trial: BaseTrial, typed: Mapping[str, Typed | None]) -> None:
    """Say of each metric how it was typed, with None for a plain number."""
    for name, result in typed.items():
        if result is not None or NOTE + name in trial.run_metadata:
            trial.update_run_metadata({NOTE + name: result and list(result)})


def notes_of(trial: BaseTrial) -> dict[str, Typed]:
    """By the metric's name."""
    return {
        key.removeprefix(NOTE): Typed(*stored)
        for key, stored in trial.run_metadata.items()
        if str(key).startswith(NOTE) and stored
    }


def retyped(stored: BaseTrial, trial: BaseTrial) -> list[str]:
    """The metrics of a `stored` trial that its other copy has as another kind of result."""
    old = {name: typed.side for name, typed in notes_of(stored).items()}
    new = {name: typed.side for name, typed in notes_of(trial).items()}
    names = [name for name in old | new if old.get(name) != new.get(name)]
    return sorted(stored.lookup_data().metric_names.intersection(names)) if names else []


def holds_for(typed: Typed, mean: float) -> bool:
    """A note lapses when one of Ax's own calls replaces its number. Ax may also round that."""
    return math.isclose(typed.value, mean, rel_tol=1e-9, abs_tol=1e-10)
