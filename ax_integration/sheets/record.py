"""A sheet comes back, and its results finish the trials."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from html import escape
from pathlib import Path
from typing import Any

from ax.core.data import Data
from ax.core.trial import Trial
from ax.exceptions.core import AxOptimizationWarning

from ax_integration import hooks
from ax_integration.data.records import Record, State
from ax_integration.reports.text import shown, trials_text
from ax_integration.sheets import internals
from ax_integration.sheets.entries import (
    Entry,
    finish_trials,
    needed_metrics,
    start_trial,
    warn_of_outsiders,
)
from ax_integration.sheets.returned import (
    SHEET_OF_EXTRA,
    ReturnedSheet,
    changed_results,
    changed_settings,
    changes_status,
)
from ax_integration.sheets.sheet import KEPT_CHECK, check_code
from ax_integration.space.reading import read_table
from ax_integration.strategy import trial_data_of
from botorch_gpplus import tables


@dataclass(repr=False)
class Account:
    """What `record_results` did, as lists of trial indices. It prints as a few lines.

    Attributes:
        completed: Trials that now have their first results, or further ones.
        failed: Trials that are now marked as failed.
        added: The new trials of extra runs.
        adjusted: Trials that were run with other settings than the suggested ones.
        corrected: Trials whose recorded values were changed.
        unchanged: Trials that were recorded like this already.
        running: Trials on the sheet that still have no result.
        notes: A sentence for each correction, and for any row that was not used.
    """

    completed: list[int] = field(default_factory=list)
    failed: list[int] = field(default_factory=list)
    added: list[int] = field(default_factory=list)
    adjusted: list[int] = field(default_factory=list)
    corrected: list[int] = field(default_factory=list)
    unchanged: list[int] = field(default_factory=list)
    running: list[int] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def __repr__(self) -> str:
        groups = {
            "Completed": self.completed,
            "Failed": self.failed,
            "Added as extra runs": self.added,
            "Run with other settings than suggested": self.adjusted,
            "Already recorded": self.unchanged,
            "Still running": self.running,
        }
        lines = [f"{title}: {trials_text(found)}." for title, found in groups.items() if found]
        return "\n".join([*lines, *self.notes]) or "The table has no rows."

    def _repr_html_(self) -> str:
        return f'<pre class="tex2jax_ignore mathjax_ignore">{escape(repr(self))}</pre>'


def record_results(
    client: Any, table: tables.Table, sem: Mapping[str, str] | None = None
) -> Account:
    """Finish trials by their `trial_index`, and return an account of what was done.

    A row's settings are taken as those that were really used. A blank result leaves its trial as
    it is, "failed" marks it as failed, and a row without an index is an extra run. Handing in a
    sheet again changes nothing, but a changed value corrects the old one, with a warning. If any
    row is bad, nothing is recorded.

    Args:
        client: A `Client` or an `AxClient`, with a `gpplus_strategy`.
        table: A sheet from `suggest_batch`: a DataFrame, or the path of a .csv or .xlsx file.
        sem: For a metric, the column of its standard errors, which may have gaps.

    Example:
        >>> print(record_results(client, "week3.xlsx"))
    """
    trial_data, experiment = trial_data_of(client), hooks.experiment_of(client)
    sheet = ReturnedSheet(experiment, trial_data, table, sem or {})
    account, news = _review(sheet)
    # Warnings come first: where they are errors, nothing must have been recorded.
    warn_of_outsiders(trial_data, [entry for entry, _ in news])
    if account.corrected:
        warnings.warn(" ".join(account.notes), AxOptimizationWarning, stacklevel=2)
    finished = []
    for entry, record in news:
        if record is None:
            trial = start_trial(experiment, entry.point)
            trial.update_run_metadata({SHEET_OF_EXTRA: sheet.indices})
            account.added.append(trial.index)
        else:
            trial = _revised(client, entry, record)
        finished.append((trial, entry))
    finish_trials(client, finished)
    return account


def _review(sheet: ReturnedSheet) -> tuple[Account, list[tuple[Entry, Record | None]]]:
    """The account of a sheet but for its new extra runs, and the rows that change anything."""
    account, news = Account(), []
    account.running = [i for i in sheet.waiting if sheet.records[i].state is State.PENDING]
    account.unchanged = [i for i in sheet.waiting if i not in account.running]
    for entry, record in sheet.entries:
        if record is None or _note(account, sheet, entry, record):
            news.append((entry, record))
    if sheet.unused:
        account.notes.append(f"Rows {sheet.unused} have no index and no result, and are not used.")
    return account, news


def _note(account: Account, sheet: ReturnedSheet, entry: Entry, record: Record) -> bool:
    """Enter a row in the account, and say whether it changes its trial."""
    index, trial = record.trial_index, sheet.experiment.trials[record.trial_index]
    settings = changed_settings(entry, record)
    results = changed_results(entry, record, sheet.experiment)
    if not (settings or results or changes_status(entry, trial)):
        account.unchanged.append(index)
        return False
    changes: list[tuple[str, Any, Any]] = [
        (name, old, entry.results[name][0]) for name, old in results.items() if old is not None
    ]
    if record.state is State.PENDING:
        account.adjusted += [index] * bool(settings)
    else:
        changes += [(name, record.parameters.get(name), new) for name, new in settings.items()]
        if changes_status(entry, trial):
            now = "failed" if entry.failed else "completed"
            changes.append(("the status", trial.status.name.lower(), now))
    if changes:
        account.corrected.append(index)
        parts = [
            f"{name} from {shown(old)} to {shown(new)}" if old != new else f"the error of {name}"
            for name, old, new in changes
        ]
        account.notes.append(f"Corrected trial {index}: {', '.join(parts)}.")
    else:
        (account.failed if entry.failed else account.completed).append(index)
    return True


def _revised(client: Any, entry: Entry, record: Record) -> Trial:
    """The record's trial, with the entry's settings, and without results that no longer hold."""
    experiment, settings = hooks.experiment_of(client), changed_settings(entry, record)
    trial = experiment.trials[record.trial_index]
    assert isinstance(trial, Trial)
    if settings:
        trial.update_run_metadata({KEPT_CHECK: check_code(trial)})
        inactive = experiment.parameters.keys() - entry.point.keys()
        kept = {name: v for name, v in record.parameters.items() if name not in inactive}
        internals.replace_arm(client, trial, kept | settings)
        record.notes.pop("cost", None)  # it was that of the suggested settings
    for name, (mean, error) in entry.results.items():
        if math.isnan(error):  # a corrected value keeps its standard error
            entry.results[name] = mean, record.measurements.get(name, (mean, error))[1]
    if trial.index in experiment.data.trial_indices:
        rows = experiment.data.full_df.copy()
        own = rows["trial_index"] == trial.index
        rows.loc[own, "arm_name"] = trial.arms[0].name
        void = own & rows["metric_name"].isin(needed_metrics(experiment)) & entry.failed
        experiment.data = Data(df=rows[~void])
    return trial


def has_unrecorded_results(client: Any, path: Path) -> bool:
    """Whether a file has results, in rows that are not all recorded as they stand."""
    trial_data, experiment = trial_data_of(client), hooks.experiment_of(client)
    metrics = needed_metrics(experiment)
    if not path.stat().st_size:
        return False
    try:
        table = read_table(trial_data.encoder, path, "path", metrics)
        if all(tables.is_blank(values).all() for name, values in table.items() if name in metrics):
            return False
        return bool(_review(ReturnedSheet(experiment, trial_data, path, {}))[1])
    except tables.TableError:
        return True
