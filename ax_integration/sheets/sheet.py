"""The sheet of some running trials: what to run, blanks for the results, and what to expect."""

import math
import warnings
from collections.abc import Collection, Sequence
from typing import Any

import pandas as pd
from ax.core.experiment import Experiment
from ax.exceptions.core import AxOptimizationWarning

from ax_integration import hooks
from ax_integration.adapter.node import fitted_adapter
from ax_integration.adapter.predictions import Predictor
from ax_integration.data.records import Record
from ax_integration.reports.text import rounded_like
from ax_integration.settings import GPPlusSettings
from ax_integration.sheets.codes import codes_of
from ax_integration.sheets.entries import all_metrics, needed_metrics
from ax_integration.space.reading import printed
from botorch_gpplus import tables
from botorch_gpplus.policy.models import NUMERICAL_ERRORS

INDEX = "trial_index"
COST = "cost"
REASON = "reason"
CHECK = "check"
FORECAST = ("predicted", "lower", "upper")


def own_columns(experiment: Experiment, settings: GPPlusSettings) -> dict[str, str]:
    """The header of each column that the sheet adds, by its usual name.

    A parameter or a metric keeps its name, so beside the metric "cost" ours is "sheet_cost".
    """
    names = [*experiment.parameters, *all_metrics(experiment, settings)]
    taken = {tables.folded(name) for name in names}
    forecasts = [f"{name}_{part}" for name in needed_metrics(experiment) for part in FORECAST]
    return {name: _free(name, taken) for name in (INDEX, *forecasts, COST, REASON, CHECK)}


def _free(name: str, taken: Collection[str]) -> str:
    return _free(f"sheet_{name}", taken) if tables.folded(name) in taken else name


def sheet_of(client: Any, indices: Collection[int]) -> pd.DataFrame:
    experiment = hooks.experiment_of(client)
    adapter = fitted_adapter(experiment, hooks.strategy_of(client))
    settings = adapter.trial_data.settings
    records = [record for record in adapter.trial_data.records if record.trial_index in indices]
    own = own_columns(experiment, settings)
    columns: dict[str, Any] = {own[INDEX]: [record.trial_index for record in records]}
    for name, parameter in experiment.parameters.items():
        columns[name] = [printed(parameter, record.parameters.get(name)) for record in records]
    for name in all_metrics(experiment, settings):  # not of floats, so that "failed" fits in
        columns[name] = pd.Series([math.nan] * len(records), dtype=object)
    for name in needed_metrics(experiment):
        rows = _forecasts(adapter.predictor, experiment.metrics[name].signature, records)
        for i, part in enumerate(FORECAST):
            columns[own[f"{name}_{part}"]] = [row[i] for row in rows]
    columns[own[COST]] = [record.cost for record in records]
    columns[own[REASON]] = [record.notes.get("reason") or _reason(record) for record in records]
    columns[own[CHECK]] = [codes_of(experiment.trials[r.trial_index])[0] for r in records]
    return pd.DataFrame(columns)


def _forecasts(predictor: Predictor, metric: str, records: Sequence[Record]) -> list[list[float]]:
    """What each row's own source will read, with its 95% interval; NaN if no model can say."""
    if records and predictor.can_predict(metric):
        try:
            found = predictor.forecast(metric, [record.parameters for record in records], True)
            return [
                [rounded_like(value, upper - lower) for value in (mean, lower, upper)]
                for mean, _, lower, upper in found.T.tolist()
            ]
        except NUMERICAL_ERRORS as error:
            message = f"The sheet has no predictions of {metric!r}: the model failed ({error})."
            warnings.warn(message, AxOptimizationWarning, stacklevel=2)
    return [[math.nan] * len(FORECAST)] * len(records)


def _reason(record: Record) -> str:
    """For a trial that has none of its own, such as one from an earlier release."""
    reasons = {None: "It was added by hand.", "initial": "It is part of the initial design."}
    return reasons.get(record.phase, "The strategy chose it.")
