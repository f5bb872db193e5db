"""A table's columns of results, read in the light of what the campaign holds."""

from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd
from ax.core.experiment import Experiment

from ax_integration.data.bounds import UNBOUNDED
from ax_integration.data.records import is_pass_or_fail
from ax_integration.data.trial_data import TrialData
from ax_integration.space.encoder import Parameters
from botorch_gpplus import tables
from botorch_gpplus.outcomes.limits import refuse_other_units
from botorch_gpplus.tables.units import without_unit

# With these bounds, 83% can only be 83.
PERCENTAGES = (0, 100)


def signature_of(experiment: Experiment, name: str) -> str:
    return experiment.metrics[name].signature if name in experiment.metrics else name


def holds_verdicts(
    trial_data: TrialData, metric: str, cells: pd.Series, replaced: Collection[int] = ()
) -> bool | None:
    """Whether a metric is pass or fail, or None if nothing tells yet.

    The trials whose results are `replaced` by the cells count last, so that a slip can be undone.
    """
    if cells.name == trial_data.settings.cost_metric:
        return False
    if trial_data.bounds.at(metric, trial_data.settings.target_source) not in (UNBOUNDED, (0, 1)):
        return False
    records = [*trial_data.history, *trial_data.records]
    known = is_pass_or_fail((r for r in records if r.trial_index not in replaced), metric)
    if known is None:
        known = tables.holds_verdicts(cells)
    return is_pass_or_fail(records, metric) if known is None else known


def read_column(
    trial_data: TrialData,
    metric: str,
    cells: pd.Series,
    points: Sequence[Parameters],
    pass_fail: bool | None,
) -> tables.Outcomes:
    """The results of the metric with that signature, which were measured at `points`."""
    settings = trial_data.settings
    earlier = [r.reported[metric][0] for r in trial_data.records if metric in r.reported]
    stated = trial_data.bounds.at(metric, settings.target_source)
    if stated == PERCENTAGES:
        cells = without_unit(cells, "result (%)")
    column = tables.read_outcomes(cells, pass_fail, [*earlier, *filter(np.isfinite, stated)])
    if cells.name == settings.cost_metric:
        tables.refuse(cells, column.censored != 0, "has limits for costs", "Give the costs.")
        tables.refuse(cells, column.values <= 0, "has costs of 0 or less", "Correct them.")
    spans = [trial_data.bounds.at(metric, point.get(settings.source or "")) for point in points]
    for span in set(spans) - {UNBOUNDED}:
        values = column.values[[own == span for own in spans]]
        refuse_other_units(str(cells.name), values[~np.isnan(values)], span)
    return column
