"""A campaign's results. Only the target source's trials count as one."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from ax.exceptions.core import DataRequiredError, UnsupportedError
from botorch.utils.multi_objective import Hypervolume

from ax_integration import hooks
from ax_integration.adapter.best_point import recommended, why_no_best
from ax_integration.adapter.node import fitted_adapter
from ax_integration.adapter.surrogates import Surrogates
from ax_integration.adapter.suspects import Suspects
from ax_integration.data.records import Record, State
from ax_integration.data.trial_data import TrialData
from ax_integration.storage.access import reading
from ax_integration.strategy import trial_data_of
from botorch_gpplus.analysis.plots.style import QUANTITY

STATUS = {
    State.PENDING: "running",
    State.DONE: "completed",
    State.FAILED: "failed",
    State.DROPPED: "abandoned",
}


@dataclass(frozen=True)
class BestTrial:
    trial_index: int
    parameters: dict[str, Any]
    value: float


def best_trial(client: Any, *, name: str | None = None) -> BestTrial:
    """The feasible target design that the evidence favours, within today's search space.

    With exact results that is the best one. With noise it is the design whose posterior mean is
    best, and `value` is the mean of its readings. `trial_index` is its first trial. With
    tolerances it is the best as made. A reading that the model rejects does not count until another
    trial confirms it, and gives an `OutlierWarning` if it would be better.

    Args:
        client: A `Client`, an `AxClient` or a location, with a `gpplus_strategy` and one objective.
        name: Which campaign, if `client` is a database that holds several.

    Example:
        >>> best_trial(client).parameters
    """
    client = reading(client, name)
    trial_data, surrogates = _fitted(client)
    if len(trial_data.opt_config.objectives) > 1:
        raise UnsupportedError("With several objectives no trial is best: use pareto_front.")
    trial_data.opt_config.check_baseline()
    best = recommended(trial_data, surrogates) if trial_data.results() else None
    if best is None:
        raise DataRequiredError(why_no_best(trial_data))
    return as_best_trial(trial_data, best)


def as_best_trial(trial_data: TrialData, record: Record) -> BestTrial:
    value = trial_data.opt_config.values(record.measurements)[0]
    return BestTrial(record.trial_index, record.parameters, value)


def _fitted(client: Any) -> tuple[TrialData, Surrogates]:
    """The adapter's own trial data, which are on the same device as its models."""
    trial_data_of(client)  # our messages come before Ax's own
    adapter = fitted_adapter(hooks.experiment_of(client), hooks.strategy_of(client))
    return adapter.trial_data, adapter.generator.surrogates


def pareto_front(client: Any, *, name: str | None = None) -> pd.DataFrame:
    """The feasible target designs that pass the objective thresholds, and that no other beats.

    A row has a design's parameters, and the mean of its readings of each metric. A reading that the
    model rejects does not count until another trial confirms it. `outlier` marks a design that has
    such a reading beside its others.

    Args:
        client: A `Client`, an `AxClient` or a location, with a `gpplus_strategy`.
        name: Which campaign, if `client` is a database that holds several.

    Example:
        >>> pareto_front(client).sort_values("mass")
    """
    client = reading(client, name)
    trial_data, surrogates = _fitted(client)
    trial_data.opt_config.check_baseline()
    return front_of(trial_data, surrogates)


def sound_front(trial_data: TrialData, suspects: Suspects) -> list[Record]:
    front = trial_data.front(without=suspects.records)
    return [r for r in front if trial_data.opt_config.passes_thresholds(r.measurements)]


def front_of(trial_data: TrialData, surrogates: Surrogates) -> pd.DataFrame:
    front = []
    designs = []
    if trial_data.results():
        suspects = Suspects(trial_data, surrogates)
        suspects.warn_if_better()
        front = sound_front(trial_data, suspects)
        designs = [record.parameters for record in suspects.outliers]
    table = as_table(trial_data, front)
    mark = "is_outlier" if "outlier" in table.columns else "outlier"  # the user's own name wins
    return table.assign(**{mark: np.array([r.parameters in designs for r in front], bool)})


def as_table(trial_data: TrialData, front: list[Record]) -> pd.DataFrame:
    rows = [r.parameters | {name: r.shown(name) for name in r.measurements} for r in front]
    columns = (
        None
        if rows
        else [*trial_data.encoder.search_space.parameters, *trial_data.opt_config.names]
    )
    index = pd.Index([record.trial_index for record in front], name="trial_index", dtype=int)
    return pd.DataFrame(rows, index=index, columns=columns)


def cost_trace(client: Any, *, name: str | None = None) -> pd.DataFrame:
    """A row per finished trial, failed ones too: trial_index, source, cumulative_cost, best_value.

    `best_value` is the best reading so far, and NaN until the first result. With several
    objectives it is the hypervolume. With acquisition="learn", `expected_error` is the root mean
    squared error over the allowed space that the model expected to have after each trial that it
    chose. Several objectives get a column each, such as `expected_error_yield`. `status` is
    "completed", "failed" or "abandoned". `outlier` says that the model takes a reading of the
    trial for an outlier; `best_value` leaves it out until another trial confirms it.

    Args:
        client: A `Client`, an `AxClient` or a location, with a `gpplus_strategy`.
        name: Which campaign, if `client` is a database that holds several.

    Example:
        >>> plots.cost_curve(cost_trace(client)).show()
    """
    client = reading(client, name)
    return trace_of(*_fitted(client))


def trace_of(trial_data: TrialData, surrogates: Surrogates) -> pd.DataFrame:
    opt_config = trial_data.opt_config
    records = [r for r in trial_data.records if r.state is not State.PENDING and r.ran]
    suspects = Suspects(trial_data, surrogates)
    outliers = {(r.trial_index, r.arm_name) for r in suspects.outliers}
    results = trial_data.single_results(without=suspects.records)
    counted = set(map(id, results))
    counts = [id(record) in counted for record in records]
    if len(opt_config.objectives) > 1:
        values = _hypervolumes(trial_data, results)
    else:
        values = [opt_config.values(record.measurements)[0] for record in results]
    best = pd.Series(values, np.flatnonzero(counts), dtype=float).reindex(range(len(records)))
    best = (
        best.cummax() if opt_config.maximize[0] or len(opt_config.objectives) > 1 else best.cummin()
    )
    trace = pd.DataFrame(
        {
            "trial_index": pd.Series([record.trial_index for record in records], dtype=int),
            "source": [record.source for record in records],
            "cumulative_cost": pd.Series([record.cost for record in records], dtype=float).cumsum(),
            "best_value": best.ffill(),
        }
    )
    for figure in trial_data.settings.policy.rule.figure_names:
        suffixes = (
            [f"_{name}" for name in opt_config.names] if len(opt_config.objectives) > 1 else [""]
        )
        for i, suffix in enumerate(suffixes):
            noted = [record.notes.get(figure, [])[i : i + 1] for record in records]
            trace[figure + suffix] = [note[0] if note else math.nan for note in noted]
    trace["status"] = [STATUS[record.state] for record in records]
    trace["outlier"] = np.array([(r.trial_index, r.arm_name) in outliers for r in records], bool)
    return with_quantity(trace, trial_data)


def with_quantity(table: pd.DataFrame, trial_data: TrialData) -> pd.DataFrame:
    """Tell the plots of a table of best values if those are hypervolumes."""
    if len(trial_data.opt_config.objectives) > 1:
        table.attrs[QUANTITY] = "Hypervolume"
    return table


def _hypervolumes(trial_data: TrialData, results: list[Record]) -> list[float]:
    """That of the first result, of the first two, and so on."""
    if not results:
        return []
    opt_config = trial_data.opt_config
    gains = torch.tensor([opt_config.gains(r.measurements) for r in results], dtype=torch.double)
    reference = opt_config.reference_point(gains)
    front = gains[:0]
    volumes: list[float] = []
    for gain in gains:
        if (front >= gain).all(-1).any():
            volumes.append(volumes[-1])
            continue
        front = torch.cat([front[(front > gain).any(-1)], gain.unsqueeze(0)])
        volumes.append(Hypervolume(reference).compute(front))
    return volumes
