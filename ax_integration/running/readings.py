"""What an evaluation returned, as metrics that Ax can take."""

import math
import warnings
from collections.abc import Mapping
from typing import Any

from ax.core.experiment import Experiment

from ax_integration.data.trial_data import TrialData

# Ax's SQL schema gives a trial's reason this many characters.
REASON_LENGTH = 100


def as_metrics(
    returned: Any, trial_data: TrialData, experiment: Experiment
) -> tuple[dict[str, Any], str | None]:
    """The finite metrics of an evaluation, and why it counts as failed if it does."""
    opt_config = trial_data.opt_config
    cost_metric = trial_data.settings.cost_metric
    if not isinstance(returned, Mapping):
        returned = {opt_config.names[0]: returned}
    metrics: dict[str, Any] = {}
    measurements = {}
    errors = []
    for name, value in returned.items():
        try:
            mean, sem = value if isinstance(value, tuple | list) else (value, None)
            if mean is None or not math.isfinite(mean) or (name == cost_metric and mean <= 0):
                continue
            known = sem is not None and 0 <= sem < math.inf
        except (TypeError, ValueError) as error:
            errors.append(f"{type(error).__name__}: {name!r} is {value!r}, not a number.")
            continue
        metrics[name] = (float(mean), float(sem)) if known else float(mean)
        signature = experiment.metrics[name].signature if name in experiment.metrics else name
        measurements[signature] = (float(mean), math.nan)
    if not any(map(math.isfinite, opt_config.values(measurements))):
        missing = [name for name in opt_config.names if name not in metrics]
        return metrics, " ".join(errors) or f"No finite value of {missing} in {returned}."
    # Until one trial has reported its cost, there is none to charge in its place.
    if cost_metric and cost_metric not in {*metrics, *experiment.lookup_data().metric_names}:
        return metrics, f"No finite value of {[cost_metric]} in {returned}."
    if errors:
        warnings.warn(f"Part of a result is left out. {' '.join(errors)}", stacklevel=2)
    return metrics, None


def as_reason(failure: str) -> str:
    """Text that any database takes. A remote traceback ends with its cause, so the end is kept."""
    reason = failure.replace("\0", " ").encode(errors="replace").decode()
    return reason if len(reason) <= REASON_LENGTH else f"{reason[:45]} ... {reason[-50:]}"
