"""What an evaluation returned, as metrics that Ax can take."""

import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from ax.core.experiment import Experiment

from ax_integration.data.records import is_pass_or_fail, read_records
from ax_integration.data.trial_data import TrialData
from ax_integration.data.typed import Typed, typed_at
from botorch_gpplus import tables

# Ax's SQL schema gives a trial's reason this many characters.
REASON_LENGTH = 100


def as_metrics(
    returned: Any, trial_data: TrialData, experiment: Experiment
) -> tuple[dict[str, Any], str | None]:
    """The finite metrics of an evaluation, and why it counts as failed if it does.

    A limit or a verdict is given as a `Typed`.
    """
    opt_config = trial_data.opt_config
    cost_metric = trial_data.settings.cost_metric
    if not isinstance(returned, Mapping):
        returned = {opt_config.names[0]: returned}
    metrics: dict[str, Any] = {}
    measurements = {}
    errors = []
    failures = []
    for name, value in returned.items():
        signature = experiment.metrics[name].signature if name in experiment.metrics else name
        if isinstance(value, str | bool | np.bool_) and name != cost_metric:
            value = _as_result(value, signature, trial_data, experiment)
        if isinstance(value, Typed):
            metrics[name] = value
            measurements[signature] = (value.value, math.nan)
            continue
        if isinstance(value, str) and _says_failed(value) and signature in opt_config.metrics:
            failures.append(f"{name!r} is {value!r}.")
            continue
        try:
            mean, sem = value if isinstance(value, tuple | list) else (value, None)
            if mean is None or not math.isfinite(mean) or (name == cost_metric and mean <= 0):
                continue
            known = sem is not None and 0 <= sem < math.inf
        except (TypeError, ValueError) as error:
            errors.append(f"{type(error).__name__}: {name!r} is {value!r}, not a number.")
            continue
        metrics[name] = (float(mean), float(sem)) if known else float(mean)
        measurements[signature] = (float(mean), math.nan)
    if failures:
        return metrics, " ".join(failures)
    if not any(map(math.isfinite, opt_config.values(measurements))):
        missing = [name for name in opt_config.names if name not in metrics]
        return metrics, " ".join(errors) or f"No finite value of {missing} in {returned}."
    # Until one trial has reported its cost, there is none to charge in its place.
    if cost_metric and cost_metric not in {*metrics, *experiment.lookup_data().metric_names}:
        return metrics, f"No finite value of {[cost_metric]} in {returned}."
    if errors:
        warnings.warn(f"Part of a result is left out. {' '.join(errors)}", stacklevel=2)
    return metrics, None


def _says_failed(text: str) -> bool:
    return tables.folded(text) in ("failed", "fail")


def _as_result(value: Any, metric: str, trial_data: TrialData, experiment: Experiment) -> Any:
    """A limit or a verdict as a `Typed`, and anything else as it is.

    Nobody can be asked what a first "fail" means, so it is a verdict until the metric has numbers.
    """
    records = [*trial_data.history, *read_records(experiment, trial_data.opt_config)]
    cells = pd.Series([value], dtype=object)
    pass_fail = is_pass_or_fail(records, metric)
    if pass_fail is None:
        pass_fail = tables.holds_verdicts(cells) is not False
    earlier = [record.reported[metric][0] for record in records if metric in record.reported]
    stated = filter(math.isfinite, trial_data.bounds.at(metric, trial_data.settings.target_source))
    try:
        return typed_at(tables.read_outcomes(cells, pass_fail, [*earlier, *stated]), 0) or value
    except tables.TableError:
        return value


def as_reason(failure: str) -> str:
    """Text that any database takes. A remote traceback ends with its cause, so the end is kept."""
    reason = failure.replace("\0", " ").encode(errors="replace").decode()
    return reason if len(reason) <= REASON_LENGTH else f"{reason[:45]} ... {reason[-50:]}"
