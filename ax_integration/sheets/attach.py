"""Adding a table of past results to an experiment."""

import warnings
from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any

import pandas as pd
from ax.core.experiment import Experiment
from ax.exceptions.core import AxOptimizationWarning

from ax_integration import hooks
from ax_integration.data.trial_data import TrialData
from ax_integration.sheets import internals
from ax_integration.sheets.copies import check_not_suggested, without_copies
from ax_integration.sheets.entries import (
    Entry,
    all_metrics,
    check_room,
    finish_trials,
    needed_metrics,
    read_entries,
    start_trials,
    warn_of_bounds,
    warn_of_outsiders,
)
from ax_integration.sheets.sheet import CHECK, INDEX, own_columns
from ax_integration.space.reading import known_labels, read_table
from ax_integration.storage.access import changing
from ax_integration.strategy import trial_data_of
from botorch_gpplus import tables


def attach_results(
    client: Any,
    table: tables.Table,
    sem: Mapping[str, str] | None = None,
    *,
    sheet: str | None = None,
    name: str | None = None,
) -> list[int]:
    """Attach each row as a new, finished trial, and return their indices.

    Nothing is attached if any row is bad. Rows that are not run yet are left out, and a warning
    says how many. A result of "failed" makes a failed trial. A row outside today's bounds or
    constraints teaches the model, but can't be the best result. Of a table that was attached
    before, only the new rows are. Results of suggested trials go to `record_results`.

    Args:
        client: A `Client` or an `AxClient` with a `gpplus_strategy`, or a campaign's location.
        table: A DataFrame, or the path of a .csv or .xlsx file, with a column for each parameter
            and each metric. A row that has run needs a metric of an objective or a constraint.
        sem: For a metric, the column of its standard errors, which may have gaps.
        sheet: The tab to read, in a workbook that has several.
        name: The campaign's name, in a database that holds several.

    Example:
        >>> attach_results("primer.json", "last_year.csv", sem={"yield": "yield_error"})
    """
    sem = sem or {}
    with ExitStack() as on_failure:
        with changing(client, name) as campaign:
            experiment = hooks.experiment_of(campaign)
            trial_data = trial_data_of(campaign)
            rows = _rows_that_ran(experiment, trial_data, table, sem, sheet)
            check_room(experiment, len(rows))
            entries = read_entries(experiment, trial_data, rows, sem)
            _check_metrics(experiment, rows, entries)
            check_not_suggested(experiment, trial_data, rows, entries)
            entries = without_copies(experiment, trial_data, entries)
            warn_of_outsiders(trial_data, entries)
            warn_of_bounds(experiment, trial_data, entries)
            # If they stayed in a client whose database has failed, a retry would add them twice.
            on_failure.callback(internals.undoer(experiment))
            trials = start_trials(experiment, entries)
            finish_trials(campaign, list(zip(trials, entries, strict=True)))
        on_failure.pop_all()
    return [trial.index for trial in trials]


def _rows_that_ran(
    experiment: Experiment,
    trial_data: TrialData,
    given: tables.Table,
    sem: Mapping[str, str],
    tab: str | None,
) -> pd.DataFrame:
    metrics = all_metrics(experiment, trial_data.settings)
    read = [*experiment.parameters, *metrics, *sem.values()]
    own = own_columns(experiment, trial_data.settings)
    table = read_table(
        trial_data.encoder, given, "table", [*read, INDEX], results=metrics, sheet=tab
    )
    if own[CHECK] in table.columns and not isinstance(given, pd.DataFrame):
        # It began as a sheet of ours, whose decimal points say nothing of what was typed.
        written = [*experiment.parameters, *own.values()]
        names = [*read, *own.values()]
        table = read_table(
            trial_data.encoder, given, "table", names, results=metrics, sheet=tab, written=written
        )
    table = tables.data_rows(table, read=read, labels=known_labels(trial_data.encoder))
    return tables.rows_that_ran(table, metrics)


def _check_metrics(experiment: Experiment, table: pd.DataFrame, entries: list[Entry]) -> None:
    needed = needed_metrics(experiment)
    present = [name for name in needed if name in table.columns]
    empty = [entry.status is None for entry in entries]
    remedy = "Those rows have only metrics that are tracked. Fill them in, or drop them."
    tables.refuse(table[present[0]], empty, "has missing values", remedy)
    for name in (name for name in needed if name not in present):
        message = f"table has no column {name!r}, so its rows teach only the other metrics."
        warnings.warn(message, AxOptimizationWarning, stacklevel=3)
