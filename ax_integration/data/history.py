"""Tables of earlier campaigns, as the records of sources that are never asked."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import pandas as pd
import torch
from ax.core.experiment import Experiment
from ax.exceptions.core import AxOptimizationWarning

from ax_integration.data.records import NO_TRIAL, Record, State
from ax_integration.data.typed import typed_at
from ax_integration.settings import GPPlusSettings, SettingsError, as_table
from ax_integration.space.encoder import ORIGIN, OWN_TRIALS, Encoder, Parameters
from ax_integration.space.reading import metrics_in, read_points, read_table, unknown_labels
from botorch_gpplus import tables
from botorch_gpplus.limits import check_size
from botorch_gpplus.tables.labels import STRAY


def read_history(
    experiment: Experiment, settings: GPPlusSettings, past: Sequence[Parameters]
) -> list[Record]:
    """A record for each row that has a metric. `past` holds the points of the campaign's trials."""
    if not settings.history:
        return []
    check_size("history", "rows", sum(len(stored["index"]) for _, stored in settings.history))
    encoder = Encoder(experiment.search_space, settings, torch.device("cpu"), past)
    taken = {*encoder.all_sources, *settings.cost_of, OWN_TRIALS}
    labelled = settings.source if encoder.fidelity is None else None
    records = []
    for name, stored in settings.history:
        argument = f"history[{name!r}]"
        table = read_table(encoder, as_table(stored), argument, experiment.metrics)
        sources = _sources(name, table, labelled, encoder.all_sources)
        if clash := taken & set(sources):
            raise SettingsError(f"{argument} is named like the source {clash.pop()!r}. Rename it.")
        taken |= set(sources)
        with tables.within(argument):
            points = _points(encoder, settings, table, argument, past)
            columns = _results(experiment, table, argument, under_way=bool(past))
        rows = [
            _record(row, point | {labelled or ORIGIN: source}, source, columns)
            for row, (point, source) in enumerate(zip(points, sources, strict=True))
        ]
        records += (ran := [record for record in rows if record.measurements])
        if ran and not past:
            tables.rows_that_ran(table, experiment.metrics, argument)  # it says how many did not
    return records


def _record(
    row: int, point: Parameters, source: str, columns: dict[str, tables.Outcomes]
) -> Record:
    values = {name: float(column.values[row]) for name, column in columns.items()}
    measurements = {name: (v, math.nan) for name, v in values.items() if not math.isnan(v)}
    typed = {name: note for name, column in columns.items() if (note := typed_at(column, row))}
    return Record(NO_TRIAL, point, State.DONE, measurements, source=source, typed=typed)


def _sources(name: str, table: pd.DataFrame, column: str | None, known: list[Any]) -> list[str]:
    """The sources of an earlier campaign were biased too, so each is trusted on its own."""
    if column not in table.columns or table[column].nunique() <= 1:
        return [name] * len(table)
    blank = tables.is_blank(table[column])
    tables.refuse(table[column], blank, f"of history[{name!r}] has missing values", "Fill them in.")
    labels = _as_labels(table[column], list(map(str, known)), sources=True)
    return [f"{name}: {label}" if labels.nunique() > 1 else name for label in labels]


def _points(
    encoder: Encoder,
    settings: GPPlusSettings,
    table: pd.DataFrame,
    argument: str,
    past: Sequence[Parameters],
) -> list[Parameters]:
    if settings.source is not None and (encoder.fidelity is None or settings.source not in table):
        table = table.assign(**{settings.source: settings.target_source})
    for axis in encoder.axes:
        if axis.name in table.columns and axis.parameter.python_type is str:
            known = axis.labels or axis.values or []
            table = table.assign(**{axis.name: _as_labels(table[axis.name], known)})
    others = [
        {axis.name: label}
        for axis in encoder.axes
        if axis.name in table.columns
        for label in unknown_labels(axis, table[axis.name])
    ]
    fixed = encoder.search_space.parameters.keys() - set(encoder.names)
    others += [{name: value} for name in fixed & set(table.columns) for value in set(table[name])]
    wider = Encoder(encoder.search_space, settings, encoder.device, [*past, *others])
    return read_points(wider, table, argument, within_bounds=False)


def _as_labels(values: pd.Series, known: list[str], sources: bool = False) -> pd.Series:
    """Spelt as the `known` labels are, or else as text."""
    match = tables.Matcher(known)
    given = values[~tables.is_blank(values)]
    spelt = {}
    for cell in set(given):
        found = match(cell)
        if not (found or sources):
            found = match(str(cell).rstrip(STRAY))
        if len(found) == 1:
            spelt[cell] = known[found[0]]
        else:
            spelt[cell] = cell if found else str(cell)
    tables.find_labels(given.map(spelt), known=known, sources=sources)
    return values.map(spelt)


def _results(
    experiment: Experiment, table: pd.DataFrame, argument: str, under_way: bool
) -> dict[str, tables.Outcomes]:
    """By the metric's signature."""
    config = experiment.optimization_config
    wanted = sorted(config.metric_names if config else ())
    if under_way and not set(wanted) & set(table.columns):  # the objective may have changed
        message = f"{argument} has none of the metrics {wanted}, and is not used."
        warnings.warn(message, AxOptimizationWarning, stacklevel=2)
        return {}
    names = metrics_in(table, wanted, experiment.metrics, experiment.parameters, argument)
    return {experiment.metrics[name].signature: tables.read_outcomes(table[name]) for name in names}
