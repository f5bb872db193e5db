"""What a returned sheet does to each trial."""

import math
from dataclasses import dataclass, field
from html import escape
from typing import Any

from ax.core.base_trial import BaseTrial

from ax_integration.data.records import Record, State
from ax_integration.reports.text import trials_text
from ax_integration.sheets.changes import (
    changed_results,
    changed_settings,
    changes_kind,
    changes_status,
    is_same_result,
    recorded,
    recorded_as,
)
from ax_integration.sheets.entries import Entry, rows_text
from ax_integration.sheets.returned import ReturnedSheet
from ax_integration.sheets.superseded import value_text


@dataclass(repr=False)
class Account:
    """What `record_results` did, as lists of trial indices. It prints as a few lines.

    Attributes:
        completed: Trials that now have their first results, or further ones.
        failed: Trials that are now marked as failed.
        cancelled: Trials that will never be run, and are now marked as abandoned.
        added: The new trials of extra runs.
        adjusted: Trials that were run with other settings than the suggested ones.
        tracked: Trials that got only metrics that are tracked, and so are not completed.
        corrected: Trials whose recorded values were changed.
        superseded: Trials whose rows have values that were corrected since, and are left out.
        unchanged: Trials that were recorded like this already.
        running: Trials on the sheet that still have no result.
        corrections: A sentence for each trial that was corrected, or whose correction was kept.
        notes: A sentence for each part of the table that was not used.
    """

    completed: list[int] = field(default_factory=list)
    failed: list[int] = field(default_factory=list)
    added: list[int] = field(default_factory=list)
    adjusted: list[int] = field(default_factory=list)
    tracked: list[int] = field(default_factory=list)
    corrected: list[int] = field(default_factory=list)
    superseded: list[int] = field(default_factory=list)
    unchanged: list[int] = field(default_factory=list)
    running: list[int] = field(default_factory=list)
    corrections: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    cancelled: list[int] = field(default_factory=list)

    def __repr__(self) -> str:
        groups = {
            "Completed": self.completed,
            "Failed": self.failed,
            "Cancelled": self.cancelled,
            "Added as extra runs": self.added,
            "Run with other settings than suggested": self.adjusted,
            "Recorded only tracking metrics": self.tracked,
            "Already recorded": self.unchanged,
            "Still running": self.running,
        }
        lines = [f"{title}: {trials_text(found)}." for title, found in groups.items() if found]
        return "\n".join([*lines, *self.corrections, *self.notes]) or "The table has no rows."

    def _repr_html_(self) -> str:
        return f'<pre class="tex2jax_ignore mathjax_ignore">{escape(repr(self))}</pre>'


def review(sheet: ReturnedSheet) -> tuple[Account, list[tuple[Entry, Record | None]]]:
    """The account of a sheet but for its new extra runs, and the rows that change anything."""
    account = Account(notes=_unused_parts(sheet), cancelled=sheet.cancelled)
    for record in (record for record in sheet.waiting if record.trial_index not in sheet.cancelled):
        group = account.running if record.state is State.PENDING else account.unchanged
        group.append(record.trial_index)
    for index, texts in sheet.superseded.items():
        account.superseded.append(index)
        account.corrections.append(
            f"Not recorded for trial {index}: {', '.join(texts)}, which was corrected since."
        )
    if sheet.superseded:
        account.corrections.append(
            "This looks like an older copy. To go back to its values, pass revert=True."
        )
    trials = sheet.experiment.trials
    news = [
        (entry, record)
        for entry, record in sheet.entries
        if record is None or _enter(account, entry, record, trials[record.trial_index])
    ]
    return account, news


def _unused_parts(sheet: ReturnedSheet) -> list[str]:
    notes = []
    if sheet.unused:
        notes.append(f"{rows_text(sheet.unused)} have no index and no result, and are not used.")
    if sheet.retyped:
        notes.append(
            f"The sheet has other settings but no result for {trials_text(sheet.retyped)}. "
            "Settings are recorded only from a row with a result."
        )
    if sheet.absent and sheet.strays:
        notes.append(
            f"The table lacks {sheet.absent}, and its columns {sheet.strays} are not read."
        )
    elif sheet.namesakes:
        notes.append(f"The columns {sheet.namesakes} are not read.")
    return notes


def _enter(account: Account, entry: Entry, record: Record, trial: BaseTrial) -> bool:
    """Enter a row in the account, and say whether it changes its trial."""
    index = trial.index
    is_pending = record.state is State.PENDING
    settings = changed_settings(entry, record)
    if is_pending and entry.status is None:
        account.running.append(index)
    corrections = _corrections(entry, record, trial)
    results = changed_results(entry, record, trial)
    if not (settings or results or corrections or changes_status(entry, trial)):
        account.unchanged.append(index)
        return False
    if is_pending and settings:
        account.adjusted.append(index)
    if corrections:
        account.corrected.append(index)
        account.corrections.append(f"Corrected trial {index}: {', '.join(corrections)}.")
    elif entry.failed:
        account.failed.append(index)
    elif entry.status is None and not trial.status.is_completed:
        account.tracked.append(index)
    else:
        account.completed.append(index)
    return True


def _corrections(entry: Entry, record: Record, trial: BaseTrial) -> list[str]:
    """What the row replaces, with each old value in full."""
    parts = []
    for name in changed_results(entry, record, trial):
        old = recorded(name, record, trial)[0]
        new = entry.results[name][0]
        if is_same_result(new, old, trial) and not changes_kind(entry, name, record, trial):
            parts.append(f"the error of {name}")
        elif not math.isnan(old):
            was = recorded_as(name, record, trial) or old
            parts.append(_change(name, was, entry.typed.get(name, new)))
    for name in entry.failures:
        if not math.isnan(old := recorded(name, record, trial)[0]):
            parts.append(_change(name, recorded_as(name, record, trial) or old, "failed"))
    if record.state is not State.PENDING:
        for name, new in changed_settings(entry, record).items():
            parts.append(_change(name, record.parameters.get(name), new))
        if entry.status is not None and changes_status(entry, trial):
            parts.append(
                _change("the status", trial.status.name.lower(), entry.status.name.lower())
            )
    return parts


def _change(name: str, old: Any, new: Any) -> str:
    return f"{name} from {value_text(old)} to {value_text(new)}"
