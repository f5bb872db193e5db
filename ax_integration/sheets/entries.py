"""The rows of a table of results, and their way into an experiment."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
from ax.api.client import Client
from ax.core.arm import Arm
from ax.core.base_trial import BaseTrial
from ax.core.data import Data, DataRow
from ax.core.experiment import Experiment
from ax.core.trial import Trial
from ax.core.trial_status import TrialStatus
from ax.exceptions.core import AxOptimizationWarning

from ax_integration import hooks
from ax_integration.data.bounds import is_outside
from ax_integration.data.records import Record, State
from ax_integration.data.trial_data import TrialData
from ax_integration.data.typed import Typed, note, typed_at
from ax_integration.settings import GPPlusSettings, SettingsError
from ax_integration.sheets import internals
from ax_integration.sheets.results import holds_verdicts, read_column, signature_of
from ax_integration.space.encoder import Encoder, Parameters
from ax_integration.space.reading import metrics_in, read_points
from botorch_gpplus import tables
from botorch_gpplus.limits import check_size
from botorch_gpplus.tables.cells import is_placeholder, says_failed
from botorch_gpplus.tables.messages import ROWS_SHOWN

# The mean and the standard error of each metric that was measured, by name.
Results = dict[str, tuple[float, float]]


@dataclass
class Entry:
    """One row: its label in the table, the settings that were used, and what came of them.

    Attributes:
        status: What its trial becomes. With tracking metrics alone it is None, and that stays.
        failures: The metrics whose cell says "failed".
        typed: Those of its results that are a limit or a verdict.
    """

    row: Any
    point: Parameters
    results: Results
    status: TrialStatus | None = TrialStatus.COMPLETED
    failures: list[str] = field(default_factory=list)
    typed: dict[str, Typed] = field(default_factory=dict)

    @property
    def failed(self) -> bool:
        return self.status is TrialStatus.FAILED


def needed_metrics(experiment: Experiment) -> list[str]:
    config = experiment.optimization_config
    return sorted(config.metric_names if config else ())


def all_metrics(experiment: Experiment, settings: GPPlusSettings) -> list[str]:
    """Every metric that a table may report, with the objectives and constraints first."""
    names = [*needed_metrics(experiment), *experiment.metrics, settings.cost_metric]
    return list(dict.fromkeys(filter(None, names)))


def read_entries(
    experiment: Experiment,
    trial_data: TrialData,
    table: pd.DataFrame,
    sem: Mapping[str, str],
    others: Sequence[str] = (),
    records: Sequence[Record | None] = (),
) -> list[Entry]:
    """An entry for each row.

    `others` are columns that are known to be no metric. `records` has each row's trial, if the
    table names any.
    """
    settings = trial_data.settings
    today = trial_data.encoder
    # A source that still has a cost is known, also if no trial has used it.
    past = [record.parameters for record in trial_data.records]
    past += [{settings.source or "": label} for label in settings.cost_of]
    encoder = Encoder(today.search_space, settings, today.device, past)
    points = read_points(encoder, table, "table", within_bounds=False)
    names = metrics_in(
        table,
        needed_metrics(experiment),
        all_metrics(experiment, settings),
        [*experiment.parameters, *sem.values(), *others],
        "table",
    )
    records = records or [None] * len(table)
    columns = {}
    failures = {name: _where(says_failed, table[name]) for name in names}
    needed = needed_metrics(experiment)
    broke = np.any([failures[name] for name in names if name in needed], axis=0)
    for name in names:
        metric = signature_of(experiment, name)
        # Beside "failed", a dash or "n/a" only says that there was nothing to measure.
        is_void = broke & _where(is_placeholder, table[name]) & ~_where(_says_fail, table[name])
        cells = _without(table[name], failures[name] | is_void)
        replaced = {r.trial_index for r in compress(records, ~tables.is_pending(cells)) if r}
        pass_fail = holds_verdicts(trial_data, metric, cells, replaced)
        if pass_fail is False:
            failures[name] |= _where(_says_fail, table[name])
        cells = _without(cells, failures[name])
        columns[name] = read_column(trial_data, metric, cells, points, pass_fail)
    means = {name: column.values for name, column in columns.items()}
    errors = {name: np.full(len(table), np.nan) for name in means}
    for name, column in sem.items():
        if name not in errors:
            raise SettingsError(f"sem names the metric {name!r}. {tables.suggestion(name, means)}")
        errors[name] = tables.read_results(tables.column_of(table, column))
        tables.refuse(table[column], errors[name] < 0, "has negative standard errors", "")
    entries = []
    for i, (row, point) in enumerate(zip(table.index.tolist(), points, strict=True)):
        measured = [name for name in means if not np.isnan(means[name][i])]
        results = {name: (float(means[name][i]), float(errors[name][i])) for name in measured}
        typed = {name: found for name in measured if (found := typed_at(columns[name], i))}
        entry = Entry(row, encoder.completed(point), results, typed=typed)
        entry.failures = [name for name, says in failures.items() if says[i]]
        entry.status = status_of(entry, records[i], needed)
        entries.append(entry)
    return entries


def _says_fail(cell: Any) -> bool:
    return isinstance(cell, str) and tables.folded(cell) == "fail"


def _where(holds: Callable[[Any], bool], cells: pd.Series) -> np.ndarray:
    return np.array(list(map(holds, cells)), dtype=bool)


def _without(cells: pd.Series, rows: np.ndarray) -> pd.Series:
    return cells.astype(object).mask(rows) if rows.any() else cells


def status_of(entry: Entry, record: Record | None, needed: Sequence[str]) -> TrialStatus | None:
    """What the entry's trial becomes, or None if it stays as it is."""
    if any(name in entry.failures for name in needed):
        return TrialStatus.FAILED
    if any(name in entry.results for name in needed):
        return TrialStatus.COMPLETED
    # A measurement that is only tracked may fail, and leave the trial's results standing.
    has_results = record is not None and record.state is State.DONE
    return TrialStatus.FAILED if entry.failures and not has_results else None


def warn_of_bounds(experiment: Experiment, trial_data: TrialData, entries: Sequence[Entry]) -> None:
    source = trial_data.settings.source or ""
    for name in trial_data.settings.bounds_of:
        metric = signature_of(experiment, name)
        if rows := [
            entry.row
            for entry in entries
            if name in entry.results
            and is_outside(
                entry.results[name][0], trial_data.bounds.at(metric, entry.point.get(source))
            )
        ]:
            message = (
                f"{rows_text(rows)} have a value of {name!r} outside its bounds. It is kept, and "
                "counts as at the bound."
            )
            warnings.warn(message, AxOptimizationWarning, stacklevel=3)


def warn_of_outsiders(trial_data: TrialData, entries: Sequence[Entry]) -> None:
    today = trial_data.encoder
    points = [entry.point for entry in entries]
    encoder = Encoder(today.search_space, trial_data.settings, today.device, points or [{}])
    X = encoder.encode(points)
    placed = X.isfinite().all(-1).numpy()
    outside = placed & ~encoder.allows(X).numpy()
    where = "lie outside the search space"
    if trial_data.settings.forbid:
        where += " or are forbidden"
    for mask, fate in (
        (outside, f"{where}: they teach the model, but can't be best"),
        (~placed, "have no place on a log or logit scale, and are left out of the model"),
    ):
        if rows := [entries[i].row for i in np.flatnonzero(mask).tolist()]:
            warnings.warn(f"{rows_text(rows)} {fate}.", AxOptimizationWarning, stacklevel=3)


def rows_text(rows: list[Any]) -> str:
    more = f" and {len(rows) - ROWS_SHOWN} more" if len(rows) > ROWS_SHOWN else ""
    return f"Rows {rows[:ROWS_SHOWN]}{more}"


def check_room(experiment: Experiment, count: int) -> None:
    """Refuse `count` more trials if no model could then be fitted."""
    if count:
        check_size("With the new ones, the campaign", "rows", len(experiment.trials) + count)


def start_trials(experiment: Experiment, entries: Sequence[Entry]) -> list[Trial]:
    """Unlike a client's own call, this takes points outside the search space."""
    trials = []
    for index, entry in enumerate(entries, max(experiment.trials, default=-1) + 1):
        trial = internals.new_trial(experiment, index).add_arm(Arm(entry.point))
        trials.append(trial.mark_running(no_runner_required=True))
    return trials


def finish_trials(client: Any, finished: Sequence[tuple[BaseTrial, Entry]]) -> None:
    """Attach the results in one go, since a client's own calls copy all the data for each trial."""
    experiment = hooks.experiment_of(client)
    measured = {name for _, entry in finished for name in entry.results}
    if isinstance(client, Client) and (new := sorted(measured - experiment.metrics.keys())):
        client.configure_tracking_metrics(new)
    elif new := sorted(measured - experiment.metrics.keys()):
        client.add_tracking_metrics(new)
    step = np.nan if isinstance(client, Client) else None  # as each client marks a final result
    signatures = {name: metric.signature for name, metric in experiment.metrics.items()}
    rows = [
        DataRow(trial.index, trial.arms[0].name, name, signatures[name], *pair, step)
        for trial, entry in finished
        for name, pair in entry.results.items()
    ]
    if rows:
        experiment.attach_data(Data(data_rows=rows))
    for trial, entry in finished:
        note(trial, {name: entry.typed.get(name) for name in (*entry.results, *entry.failures)})
        if entry.failed:  # Ax calls it unsafe to correct a trial that has ended
            trial.mark_failed(unsafe=True)
        elif entry.status is not None:
            trial.mark_completed(unsafe=True)
