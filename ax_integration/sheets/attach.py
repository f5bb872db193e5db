"""Adding a table of past results to an experiment."""

import warnings
from collections.abc import Mapping

import pandas as pd
from ax.api.client import Client
from ax.exceptions.core import AxOptimizationWarning

from ax_integration import hooks
from ax_integration.data.records import State
from ax_integration.data.trial_data import TrialData
from ax_integration.sheets.entries import (
    Entry,
    all_metrics,
    finish_trials,
    needed_metrics,
    read_entries,
    start_trial,
    warn_of_outsiders,
)
from ax_integration.sheets.sheet import INDEX
from ax_integration.space.encoder import Encoder
from ax_integration.space.reading import read_table
from ax_integration.strategy import trial_data_of
from botorch_gpplus import tables

# Rounding a suggested setting at the bench moves it by up to about this share of its range.
BENCH_ROUNDING = 0.02


def attach_results(
    client: Client, table: tables.Table, sem: Mapping[str, str] | None = None
) -> list[int]:
    """Attach each row as a new, completed trial, and return their indices.

    Nothing is attached if any row is bad. A row outside today's bounds or constraints teaches the
    model, but can't be the best result. Results of suggested trials go to `record_results`.

    Args:
        client: With its `gpplus_strategy` set.
        table: A DataFrame, or the path of a .csv or .xlsx file, with a column for each parameter
            and each metric. A row needs at least one metric.
        sem: For a metric, the column of its standard errors, which may have gaps.

    Example:
        >>> attach_results(client, "last_year.csv", sem={"yield": "yield_error"})
    """
    trial_data, experiment, sem = trial_data_of(client), hooks.experiment_of(client), sem or {}
    read = [*experiment.parameters, *all_metrics(experiment, trial_data.settings), *sem.values()]
    table = read_table(trial_data.encoder, table, "table", [*read, INDEX])
    table = tables.data_rows(table, read=read)
    entries, needed = read_entries(experiment, trial_data, table, sem), needed_metrics(experiment)
    present = [name for name in needed if name in table.columns]
    empty = [entry.results.keys().isdisjoint(needed) for entry in entries]
    tables.refuse(table[present[0]], empty, "has missing values", "Fill in or drop those rows.")
    for name in (name for name in needed if name not in present):
        message = f"table has no column {name!r}, so its rows teach only the other metrics."
        warnings.warn(message, AxOptimizationWarning, stacklevel=2)
    warn_of_outsiders(trial_data, entries)
    _warn_of_running_trials(trial_data, table, entries)
    trials = [start_trial(experiment, entry.point) for entry in entries]
    finish_trials(client, list(zip(trials, entries, strict=True)))
    return [trial.index for trial in trials]


def _warn_of_running_trials(
    trial_data: TrialData, table: pd.DataFrame, entries: list[Entry]
) -> None:
    running, today = trial_data.having(State.PENDING), trial_data.encoder
    if not (running and entries):
        return
    points = [record.parameters for record in running] + [entry.point for entry in entries]
    encoder = Encoder(today.search_space, trial_data.settings, today.device, points)
    X = encoder.encode(points)
    gaps = encoder.space().distance(X[: len(running)], X[len(running) :], exact_steps=False)
    named = set(table[INDEX]) if INDEX in table.columns else set()
    if matched := [
        record.trial_index
        for record, gap in zip(running, gaps.tolist(), strict=True)
        if gap <= BENCH_ROUNDING or record.trial_index in named
    ]:
        warnings.warn(
            f"Some rows match the running trials {matched}. attach_results makes new trials, so "
            "those stay running and their cost counts twice. Use record_results to finish them.",
            AxOptimizationWarning,
            stacklevel=3,
        )
