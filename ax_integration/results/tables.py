"""A campaign's results. Only the target source's trials count as one."""

import math
from dataclasses import dataclass
from typing import Any

import pandas as pd
import torch
from ax.exceptions.core import DataRequiredError, UnsupportedError
from botorch.utils.multi_objective import Hypervolume, is_non_dominated
from botorch.utils.multi_objective.hypervolume import infer_reference_point

from ax_integration.generation.ledger import Ledger, State
from ax_integration.strategy import ledger_of


@dataclass(frozen=True)
class BestTrial:
    trial_index: int
    parameters: dict[str, Any]
    value: float


def best_trial(client: Any) -> BestTrial:
    """The feasible target trial with the best observed value, of a `Client` or `AxClient`."""
    ledger = ledger_of(client)
    if len(ledger.aim.objectives) > 1:
        raise UnsupportedError("With several objectives no trial is best: use pareto_front.")
    front = ledger.front()
    if not front:
        raise DataRequiredError(
            f"No trial of the target source ({ledger.settings.target_source!r}) has finished"
            + (" with a feasible result." if ledger.aim.limits else ".")
        )
    (best,) = front
    return BestTrial(best.trial_index, best.parameters, ledger.aim.values(best.measurements)[0])


def pareto_front(client: Any) -> pd.DataFrame:
    """The feasible target-source trials that no other beats: their parameters and metrics."""
    ledger = ledger_of(client)
    front = ledger.front()
    rows = [
        r.parameters | {name: mean for name, (mean, _) in r.measurements.items()} for r in front
    ]
    columns = None if rows else [*ledger.coder.search_space.parameters, *ledger.aim.names]
    index = pd.Index([record.trial_index for record in front], name="trial_index", dtype=int)
    return pd.DataFrame(rows, index=index, columns=columns)


def cost_trace(client: Any) -> pd.DataFrame:
    """A row per finished trial, failed ones too: trial_index, source, cumulative_cost, best_value.

    `best_value` is NaN until the first result. With several objectives it is the hypervolume.
    """
    return trace_of(ledger_of(client))


def trace_of(ledger: Ledger) -> pd.DataFrame:
    aim, records = ledger.aim, ledger.having(State.DONE, State.FAILED)
    values = [aim.values(r.measurements)[0] if ledger.is_result(r) else math.nan for r in records]
    best = pd.Series(_hypervolumes(ledger) if len(aim.objectives) > 1 else values, dtype=float)
    best = best.cummax() if aim.maximize[0] or len(aim.objectives) > 1 else best.cummin()
    return pd.DataFrame(
        {
            "trial_index": pd.Series([record.trial_index for record in records], dtype=int),
            "source": [record.source for record in records],
            "cumulative_cost": pd.Series([record.cost for record in records], dtype=float).cumsum(),
            "best_value": best.ffill(),
        }
    )


def _hypervolumes(ledger: Ledger) -> list[float]:
    aim, records = ledger.aim, ledger.having(State.DONE, State.FAILED)
    results = [aim.gains(record.measurements) for record in records if ledger.is_result(record)]
    if not results:
        return [math.nan] * len(records)
    gains = torch.tensor(results, dtype=torch.double)
    reference = infer_reference_point(gains[is_non_dominated(gains)])
    for i, (threshold, up) in enumerate(zip(aim.thresholds, aim.maximize, strict=True)):
        if threshold is not None:
            reference[i] = threshold if up else -threshold
    seen = (gains[: i + 1] for i in range(len(gains)))
    volumes = (Hypervolume(reference).compute(Y[is_non_dominated(Y)]) for Y in seen)
    return [next(volumes) if ledger.is_result(record) else math.nan for record in records]
