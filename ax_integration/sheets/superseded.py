"""Keeping an older copy of a sheet from undoing a later correction.

A trial notes each cell that it has held. If one comes again after the trial has moved on, it is
superseded: only a value that the trial has never held is a correction.
"""

import math
from typing import Any

from ax.core.base_trial import BaseTrial
from ax.core.parameter import DerivedParameter
from ax.core.trial_status import TrialStatus

from ax_integration.data.records import Record
from ax_integration.data.typed import Typed
from ax_integration.sheets.changes import (
    changed_settings,
    changes_kind,
    is_same_result,
    is_same_setting,
    recorded,
    recorded_as,
)
from ax_integration.sheets.entries import Entry, needed_metrics, status_of
from ax_integration.space.encoder import Parameters

# In a trial's `run_metadata`: a list of [name, kind, value].
HELD = "gpplus_held"
SETTING = "setting"
ERROR = "error"
FAILED = "failed"
# The kind of a result, by the side of its limit. A verdict is its number.
RESULTS = {-1: "at most", 0: "result", 1: "at least"}


def note_cells(trial: BaseTrial, entry: Entry, record: Record | None) -> None:
    """Note the entry's results, and what the record holds before the entry replaces it."""
    cells: list[list[Any]] = [[name, FAILED, None] for name in entry.failures]
    for name, pair in entry.results.items():
        cells += _cells(name, *pair, entry.typed.get(name))
    if record is not None:
        old = record.parameters
        cells += [[n, SETTING, old[n]] for n in changed_settings(entry, record) if n in old]
        for name in (*entry.results, *entry.failures):
            cells += _cells(name, *recorded(name, record, trial), recorded_as(name, record, trial))
        if trial.status.is_failed and not entry.failed and not _standing_failures(record, trial):
            # It was failed without a sheet, or by an earlier release.
            cells += [[name, FAILED, None] for name in entry.results]
    held = list(trial.run_metadata.get(HELD, []))
    for cell in cells:
        if cell not in held:
            held.append(cell)
    trial.update_run_metadata({HELD: held})


def _cells(name: str, mean: float, error: float, typed: Typed | None) -> list[list[Any]]:
    cells: list[list[Any]] = [[name, _kind(typed), mean], [name, ERROR, error]]
    return [cell for cell in cells if math.isfinite(cell[-1])]


def _kind(typed: Typed | None) -> str:
    return RESULTS[typed.side if typed else 0]


def _held(trial: BaseTrial, name: str, kind: str) -> list[Any]:
    return [value for *key, value in trial.run_metadata.get(HELD, []) if key == [name, kind]]


def former_results(trial: BaseTrial) -> list[tuple[str, float | None]]:
    """Each metric's name with each result that it has had, or with None for a failure."""
    cells = trial.run_metadata.get(HELD, [])
    return [(name, value) for name, kind, value in cells if kind not in (SETTING, ERROR)]


def was_corrected(record: Record, trial: BaseTrial) -> bool:
    """Whether it has held any cell that it holds no more."""
    today: list[list[Any]] = []
    cells = trial.run_metadata.get(HELD, [])
    for name in {name for name, kind, _ in cells if kind != SETTING}:
        held = _cells(name, *recorded(name, record, trial), recorded_as(name, record, trial))
        today += held or [[name, FAILED, None]]
    return any(cell not in today for cell in cells)


def _standing_failures(record: Record, trial: BaseTrial) -> list[str]:
    """The metrics for which the trial counts as failed."""
    names = needed_metrics(trial.experiment) if trial.status.is_failed else []
    return [n for n in names if _held(trial, n, FAILED) and _lacks(n, record, trial)]


def _lacks(name: str, record: Record, trial: BaseTrial) -> bool:
    return math.isnan(recorded(name, record, trial)[0])


def without_superseded(entry: Entry, record: Record, trial: BaseTrial) -> tuple[Entry, list[str]]:
    """The entry with the record's own values in place of superseded ones, and a text for each."""
    if HELD not in trial.run_metadata:
        return entry, []
    needed = needed_metrics(trial.experiment)
    point, texts = _current_settings(entry, record, trial)
    kept = Entry(entry.row, point, {})
    for name, (mean, error) in entry.results.items():
        typed = entry.typed.get(name)
        old_mean, old_error = recorded(name, record, trial)
        is_retyped = changes_kind(entry, name, record, trial)
        if _is_superseded(mean, math.nan if is_retyped else old_mean, trial, name, _kind(typed)):
            texts.append(_cell_text(name, typed or mean))
            continue
        if _is_superseded(error, old_error, trial, name, ERROR):
            texts.append(_cell_text(f"the error of {name}", error))
            error = old_error
        kept.results[name] = (mean, error)
        if typed is not None:
            kept.typed[name] = typed
    for name in entry.failures:
        has_recovered = name in needed and not trial.status.is_failed
        if _held(trial, name, FAILED) and (has_recovered or not _lacks(name, record, trial)):
            texts.append(_cell_text(name, FAILED))
        else:
            kept.failures.append(name)
    kept.status = status_of(kept, record, needed)
    standing = _standing_failures(record, trial)
    if standing and kept.results.keys().isdisjoint(standing):  # a blank erases no failure
        kept.status = TrialStatus.FAILED
    return kept, texts


def _current_settings(
    entry: Entry, record: Record, trial: BaseTrial
) -> tuple[Parameters, list[str]]:
    texts = []
    point = dict(record.parameters)
    for name, value in changed_settings(entry, record).items():
        if isinstance(trial.experiment.parameters.get(name), DerivedParameter):
            continue
        if any(is_same_setting(value, old) for old in _held(trial, name, SETTING)):
            texts.append(_cell_text(name, value))
        elif name in point:  # an old setting may have made other parameters active
            point[name] = value
    return (point if texts else entry.point), texts


def _is_superseded(new: float, current: float, trial: BaseTrial, name: str, kind: str) -> bool:
    if is_same_result(new, current, trial):
        return False
    return any(is_same_result(new, old, trial) for old in _held(trial, name, kind))


def _cell_text(name: str, value: Any) -> str:
    return f"{name} = {value_text(value)}"


def value_text(value: Any) -> str:
    if isinstance(value, Typed):
        return value.text
    return f"{value:.15g}" if isinstance(value, float) else str(value)
