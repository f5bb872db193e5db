"""Keeping `attach_results` from making a second trial of a run that the campaign holds."""

import warnings
from collections import defaultdict
from collections.abc import Hashable, Mapping
from typing import Any

import pandas as pd
from ax.core.experiment import Experiment
from ax.exceptions.core import AxOptimizationWarning

from ax_integration.data.records import Record, State
from ax_integration.data.trial_data import TrialData
from ax_integration.sheets.codes import codes_of
from ax_integration.sheets.entries import Entry, rows_text
from ax_integration.sheets.results import signature_of
from ax_integration.sheets.sheet import CHECK, own_columns
from ax_integration.space.encoder import Encoder
from botorch_gpplus import tables

# Rounding a suggested setting at the bench moves it by up to about this share of its range.
BENCH_ROUNDING = 0.02
# One design may well read the same twice. So many that do are a table that was attached before.
MIN_COPIES = 2
# A spreadsheet may have rounded off the digits after these.
COMPARED_DIGITS = 10


def check_not_suggested(
    experiment: Experiment, trial_data: TrialData, table: pd.DataFrame, entries: list[Entry]
) -> None:
    """Refuse a sheet of this campaign, and warn of rows that only look like its running trials."""
    if (column := own_columns(experiment, trial_data.settings)[CHECK]) in table.columns:
        ours = {code for t in experiment.trials.values() if t.arms for code in codes_of(t)}
        tables.refuse(
            table[column],
            [tables.folded(str(code)) in ours for code in table[column]],
            "has the codes of this campaign's trials",
            "attach_results would count them twice. Give this sheet to record_results.",
        )
    running = trial_data.having(State.PENDING)
    today = trial_data.encoder
    if not (running and entries):
        return
    points = [record.parameters for record in running] + [entry.point for entry in entries]
    encoder = Encoder(today.search_space, trial_data.settings, today.device, points)
    X = encoder.encode(points)
    gaps = encoder.space().distance(X[: len(running)], X[len(running) :], exact_steps=False)
    pairs = zip(running, gaps.tolist(), strict=True)
    if matched := [record.trial_index for record, gap in pairs if gap <= BENCH_ROUNDING]:
        warnings.warn(
            f"Some rows match the running trials {matched}. attach_results makes new trials, so "
            "those stay running and their cost counts twice. Use record_results to finish them.",
            AxOptimizationWarning,
            stacklevel=3,
        )


def without_copies(
    experiment: Experiment, trial_data: TrialData, entries: list[Entry]
) -> list[Entry]:
    """The new rows of a table that was attached before, and all rows of any other."""
    records = trial_data.having(State.DONE, State.FAILED)
    unpaired: dict[Hashable, list[Record]] = defaultdict(list)
    for record in records:
        unpaired[_run(record.parameters, record.reported)].append(record)
    copies = []
    others = []
    for entry in entries:
        results = {signature_of(experiment, name): pair for name, pair in entry.results.items()}
        if twins := unpaired.get(_run(entry.point, results)):
            twins.pop()
            copies.append(entry)
        else:
            others.append(entry)
    tried = {_rounded(record.parameters) for record in records}
    if not _were_attached(copies, [entry for entry in others if _rounded(entry.point) in tried]):
        if copies:
            _warn(copies, "They are attached as repeats.")
        return entries
    _refuse_edits(others, [record for twins in unpaired.values() for record in twins])
    _warn(copies, "They count as attached before, and are left out.")
    return others


def _were_attached(copies: list[Entry], repeats: list[Entry]) -> bool:
    """Whether more designs read the same than otherwise. True repeats often share a verdict."""
    if repeats:
        copies = [entry for entry in copies if entry.results.keys() - entry.typed.keys()]
    return len({_rounded(entry.point) for entry in copies}) >= max(MIN_COPIES, len(repeats) + 1)


def _refuse_edits(entries: list[Entry], unpaired: list[Record]) -> None:
    attached = {_rounded(r.parameters): r.trial_index for r in unpaired if r.phase is None}
    for entry in entries:
        if (index := attached.get(_rounded(entry.point))) is not None:
            raise tables.TableError(
                f"This table was attached before, but row {entry.row} has other results than "
                f"trial {index}, which has its settings. To correct that trial, give "
                "record_results a table with its trial_index. If the row is a repeat, attach it "
                "on its own."
            )


def _warn(copies: list[Entry], fate: str) -> None:
    rows = rows_text([entry.row for entry in copies])
    message = f"{rows} have the same settings and results as earlier trials. {fate}"
    warnings.warn(message, AxOptimizationWarning, stacklevel=4)


def _run(point: Mapping[str, Any], results: Mapping[str, tuple[float, float]]) -> Hashable:
    return _rounded(point), _rounded({metric: mean for metric, (mean, _) in results.items()})


def _rounded(values: Mapping[str, Any]) -> Hashable:
    return frozenset(
        (name, float(f"{value:.{COMPARED_DIGITS}g}") if isinstance(value, float) else value)
        for name, value in values.items()
    )
