"""A sheet comes back, and its results finish the trials."""

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

from ax.core.data import Data
from ax.core.experiment import Experiment
from ax.exceptions.core import AxOptimizationWarning

from ax_integration import hooks
from ax_integration.data.records import BATCH, Record
from ax_integration.sheets import internals
from ax_integration.sheets.account import Account, review
from ax_integration.sheets.changes import changed_settings, recorded
from ax_integration.sheets.codes import give_code, keep_codes
from ax_integration.sheets.entries import (
    Entry,
    check_room,
    finish_trials,
    start_trials,
    warn_of_bounds,
    warn_of_outsiders,
)
from ax_integration.sheets.extras import SHEET_OF_EXTRA
from ax_integration.sheets.returned import ReturnedSheet
from ax_integration.sheets.superseded import note_cells
from ax_integration.storage.access import changing
from ax_integration.strategy import trial_data_of
from botorch_gpplus import tables


def record_results(
    client: Any,
    table: tables.Table,
    sem: Mapping[str, str] | None = None,
    *,
    sheet: str | None = None,
    name: str | None = None,
    revert: bool = False,
) -> Account:
    """Finish trials by their `trial_index`, and return an account of what was done.

    A row's settings are taken as those that were really used. A blank result leaves its trial as
    it is, "failed" marks it as failed, and "cancelled" as abandoned, which frees its cost. A row
    without an index is an extra run. Handing in a sheet again changes nothing, but a changed value
    corrects the old one, with a warning. A value that was corrected since is left out, so an older
    copy of the sheet undoes nothing. In a table without any index, a new value is a replicate. If
    any row is bad, nothing is recorded.

    A result may also be a limit such as "<0.5", or a verdict such as "pass" or "fail".

    Args:
        client: A `Client` or an `AxClient` with a `gpplus_strategy`, or a campaign's location.
        table: A sheet from `suggest_batch`: a DataFrame, or the path of a .csv or .xlsx file.
        sem: For a metric, the column of its standard errors, which may have gaps.
        sheet: The tab to read, in a workbook that has several.
        name: The campaign's name, in a database that holds several.
        revert: Whether to go back to values that were corrected since.

    Example:
        >>> print(record_results("primer.json", "week3.xlsx"))
    """
    with changing(client, name) as campaign:
        experiment = hooks.experiment_of(campaign)
        trial_data = trial_data_of(campaign)
        returned = ReturnedSheet(experiment, trial_data, table, sem or {}, sheet, revert)
        account, news = review(returned)
        revisions = [(entry, record) for entry, record in news if record is not None]
        extras = [entry for entry, record in news if record is None]
        changed = {record.trial_index for _, record in revisions}
        check_room(experiment, len(extras))
        warn_of_outsiders(trial_data, [entry for entry, _ in news])
        warn_of_bounds(experiment, trial_data, [entry for entry, _ in news])
        for entry, record in returned.entries:
            if record is not None and (entry.failures or record.trial_index in changed):
                note_cells(experiment.trials[record.trial_index], entry, record)
        _revise(campaign, revisions)
        finished = [(experiment.trials[record.trial_index], entry) for entry, record in revisions]
        for trial, entry in zip(start_trials(experiment, extras), extras, strict=True):
            give_code(trial)
            note_cells(trial, entry, None)
            trial.update_run_metadata({SHEET_OF_EXTRA: returned.suggested})
            if returned.batch is not None:
                trial.update_run_metadata({BATCH: returned.batch})
            finished.append((trial, entry))
            account.added.append(trial.index)
            if entry.status is None:
                account.running.append(trial.index)
        finish_trials(campaign, finished)
        for index in account.cancelled:
            experiment.trials[index].mark_abandoned()
    if account.corrections:
        warnings.warn(" ".join(account.corrections), AxOptimizationWarning, stacklevel=2)
    return account


def _revise(client: Any, revisions: Sequence[tuple[Entry, Record]]) -> None:
    """Give the trials their rows' settings, and take away the results that no longer hold."""
    experiment = hooks.experiment_of(client)
    points = {}
    for entry, record in revisions:
        trial = experiment.trials[record.trial_index]
        keep_codes(trial)
        if settings := changed_settings(entry, record):
            inactive = experiment.parameters.keys() - entry.point.keys()
            kept = {name: v for name, v in record.parameters.items() if name not in inactive}
            points[trial.index] = kept | settings
            record.notes.pop("cost", None)  # it was that of the suggested settings
        for name, (mean, error) in entry.results.items():
            if math.isnan(error):  # a corrected value keeps its standard error
                entry.results[name] = (mean, recorded(name, record, trial)[1])
    arm_names = internals.replace_arms(client, points)
    void = {(record.trial_index, name) for entry, record in revisions for name in entry.failures}
    _revise_data(experiment, arm_names, void)


def _revise_data(
    experiment: Experiment, arm_names: Mapping[int, str], void: set[tuple[int, str]]
) -> None:
    if experiment.data.trial_indices.isdisjoint([*arm_names, *(index for index, _ in void)]):
        return
    rows = experiment.data.full_df
    indices = rows["trial_index"]
    names = [arm_names.get(i, old) for i, old in zip(indices, rows["arm_name"], strict=True)]
    holds = [key not in void for key in zip(indices, rows["metric_name"], strict=True)]
    experiment.data = Data(df=rows.assign(arm_name=names)[holds])
