"""Whether a design will work when it is made."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd
from ax.exceptions.core import DataRequiredError

from ax_integration.adapter.tolerances import scatter
from ax_integration.reports.outlook import NEEDS_RESULTS, client_outlook
from ax_integration.settings import SettingsError
from ax_integration.space.reading import read_points
from ax_integration.storage.access import reading
from botorch_gpplus import Emulator
from botorch_gpplus.analysis.tolerance import ToleranceStudy, emulator_study
from botorch_gpplus.tables import suggestion


def tolerance_study(
    client: Any,
    design: Mapping[str, Any],
    tolerances: Mapping[str, float] | None = None,
    *,
    constraints: Sequence[str] | None = None,
    name: str | None = None,
) -> ToleranceStudy:
    """How often a design fails on the target when its inputs scatter. Print it, or read these.

    - `failure_chance`: the chance that a part breaks an outcome constraint.
    - `lower` and `upper`: the 95% interval of the share of parts that do, for the model's doubt.
    - `outcomes`: a DataFrame by metric. It has the parts' `mean` and `std`, the range from `lower`
      to `upper` that holds a part with a chance of 95%, and the metric's own `failure_chance`.

    The inputs' errors are normal and independent. The noise of a measurement is not a failure.

    Args:
        client: A `Client`, an `AxClient` or a location, with a `gpplus_strategy`. Or an `Emulator`.
        design: The value of each input. It need not name the source.
        tolerances: The standard deviation of each input that scatters, in its own units. By
            default, those of the campaign's strategy.
        constraints: For an `Emulator`, limits on its responses, such as ["sag <= 1.5"].
        name: Which campaign, if `client` is a database that holds several.

    Example:
        >>> tolerance_study(client, best_trial(client).parameters, {"wall": 0.05}).failure_chance
    """
    if not isinstance(design, Mapping | pd.Series):
        raise SettingsError(
            f"design must be a dict of settings, such as best_trial(client).parameters: {design!r}."
        )
    if isinstance(client, Emulator):
        if name is not None:
            raise SettingsError("name chooses among a database's campaigns, not an Emulator's.")
        return emulator_study(client, design, tolerances, constraints or ())
    if constraints is not None:
        raise SettingsError("constraints is for an Emulator. A campaign has its own.")
    if (outlook := client_outlook(reading(client, name))) is None:
        raise DataRequiredError(f"There is no model of the target yet. {NEEDS_RESULTS}")
    trial_data = outlook.trial_data
    trial_data.opt_config.check_baseline()
    encoder = trial_data.encoder
    settings = trial_data.settings
    point = dict(design)
    known = encoder.search_space.parameters
    for key in point.keys() - known.keys():
        raise SettingsError(
            f"design names {key!r}, which is no parameter. {suggestion(key, known)}"
        )
    if settings.source is not None:
        point[settings.source] = settings.target_source
    row = encoder.encode(read_points(encoder, pd.DataFrame([point]), "design", False))
    if not row.isfinite().all():
        raise SettingsError(f"design has a value with no place on its scale: {dict(design)}.")
    if tolerances is None and settings.tolerances:
        tolerances = dict(map(tuple, settings.tolerances))
    return outlook.study(row[0], scatter(encoder, tolerances))
