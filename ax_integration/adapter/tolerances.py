"""The user's tolerances, checked, as the scatter of the model's columns."""

import numbers
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ax_integration.data.trial_data import TrialData
from ax_integration.settings import SettingsError
from ax_integration.space.axis import Axis
from ax_integration.space.encoder import Encoder
from botorch_gpplus.acquisition.tolerances import DEFAULT_RELIABILITY, Tolerances
from botorch_gpplus.analysis.tolerance import checked_tolerances

# An error can't take an input on a log or logit scale nearer to its end than this share of the way.
NEAREST = 1e-3


def tolerances_of(trial_data: TrialData) -> Tolerances | None:
    """Those of the campaign's strategy, if it has any."""
    settings = trial_data.settings
    reliability = settings.reliability
    if not settings.tolerances:
        if reliability is not None:
            raise SettingsError("reliability needs tolerances, such as {'wall': 0.05}.")
        return None
    if settings.acquisition != "ei":
        raise SettingsError(f"acquisition={settings.acquisition!r} takes no tolerances.")
    if reliability is None:
        reliability = DEFAULT_RELIABILITY
    elif not isinstance(reliability, numbers.Real) or not 0.5 <= float(reliability) < 1:
        raise SettingsError(
            f"reliability must be at least 0.5 and below 1, such as 0.95, got {reliability!r}."
        )
    elif not trial_data.opt_config.limits:
        raise SettingsError(
            "reliability is the chance of meeting the outcome constraints, and there are none."
        )
    return scatter(trial_data.encoder, dict(map(tuple, settings.tolerances)), float(reliability))


def scatter(
    encoder: Encoder, deviations: Any, reliability: float = DEFAULT_RELIABILITY
) -> Tolerances:
    """`deviations` has each input's standard deviation, in its own units."""
    numeric = {encoder.names[i]: i for i in encoder.design_dims if encoder.axes[i].labels is None}
    try:
        checked = checked_tolerances(deviations, list(numeric))
    except ValueError as error:
        raise SettingsError(str(error)) from None
    columns = {numeric[name]: deviation for name, deviation in checked.items()}
    return Tolerances(partial(_made, encoder.axes, columns), len(columns), reliability)


def _made(axes: list[Axis], deviations: dict[int, float], X: Tensor, errors: Tensor) -> Tensor:
    columns = list(X.expand(len(errors), -1, -1).unbind(-1))
    for (column, deviation), error in zip(deviations.items(), errors.unbind(-1), strict=True):
        columns[column] = _moved(axes[column], X[:, column], deviation * error.unsqueeze(-1))
    return torch.stack(columns, -1)


def _moved(axis: Axis, coordinate: Tensor, error: Tensor) -> Tensor:
    """The coordinate of a value that is off by `error` in the user's units."""
    value = axis.natural(coordinate)
    made = value + error
    ends = coordinate.new_tensor(axis.limits)
    if axis.log:
        made = made.maximum(NEAREST * value).log()
        ends = ends.log()
    elif axis.logit:
        made = made.maximum(NEAREST * value).minimum(1 - NEAREST * (1 - value)).logit()
        ends = ends.logit()
    return (made - ends[0]) / (ends[1] - ends[0])
