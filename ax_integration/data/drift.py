"""Taking each batch's offset out of its results."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import compress
from statistics import fmean
from typing import Any, NamedTuple

import numpy as np

from ax_integration.data.bounds import OutcomeBounds
from ax_integration.data.objectives import Outcome
from ax_integration.data.records import Record
from ax_integration.space.encoder import Encoder
from botorch_gpplus.outcomes.limits import piles
from botorch_gpplus.policy.drift import NO_BATCH, Rows, batch_offsets

# Designs that agree in so many decimals of their ranges are the same.
SAME_DESIGN = 6


class Offset(NamedTuple):
    """How much higher than usual one batch read a metric on one source."""

    metric: str
    source: Any
    trials: list[int]
    value: float
    error: float

    def __str__(self) -> str:
        where = "" if self.source is None else f" on {self.source!r}"
        direction = "high" if self.value > 0 else "low"
        return (
            f"The batch of trial {self.trials[0]} read {self.metric}{where} "
            f"{abs(self.value):.3g} too {direction}, and is corrected for that."
        )


def level_error(offsets: Sequence[Offset], outcome: Outcome, source: Any) -> float:
    """The standard error that the corrections leave in the level of a source's `outcome`.

    A batch's results share their offset's error, so more of them don't average it out.
    """
    variance = 0.0
    for metric, weight in outcome.weights:
        errors = [o.error for o in offsets if (o.metric, o.source) == (metric, source)]
        variance += weight**2 * fmean([error**2 for error in errors] or [0])
    return math.sqrt(variance)


def remove_drift(
    records: Sequence[Record], metrics: Iterable[str], encoder: Encoder, bounds: OutcomeBounds
) -> list[Offset]:
    """Correct the records' measurements, and return the offsets that were taken out."""
    by_source = defaultdict(list)
    for record in records:
        by_source[record.source].append(record)
    return [
        offset
        for own in by_source.values()
        if len({record.batch for record in own}) > 1
        for metric in metrics
        for offset in _remove([r for r in own if metric in r.measurements], metric, encoder, bounds)
    ]


def _remove(
    records: list[Record], metric: str, encoder: Encoder, bounds: OutcomeBounds
) -> list[Offset]:
    if not records:
        return []
    columns = [i for i in range(len(encoder.names)) if i != encoder.source_dim]
    categorical = [place for place, column in enumerate(columns) if column in encoder.levels]
    rows = _rows(records, metric, encoder, columns)
    sides = np.array([r.typed[metric].side if metric in r.typed else 0 for r in records])
    floor, ceiling = piles(rows.X, rows.y, sides)
    low, high = bounds.of(records[0], metric)
    low = max(low, floor)
    high = min(high, ceiling)
    # A reading at an end of its scale might have been there on any day.
    is_inside = (low < rows.y) & (rows.y < high)
    is_final = np.array([not record.stopped_early for record in records])
    offsets = batch_offsets(rows.take(is_inside & is_final & (sides == 0)), categorical)
    trials = defaultdict(list)
    for record in compress(records, is_inside):
        if record.batch is not None and record.batch in offsets:
            mean, error = record.measurements[metric]
            corrected = mean - offsets[record.batch].value
            record.measurements[metric] = (min(max(corrected, low), high), error)
            trials[record.batch].append(record.trial_index)
    source = records[0].source
    return [Offset(metric, source, sorted({*own}), *offsets[b]) for b, own in trials.items()]


def _rows(records: list[Record], metric: str, encoder: Encoder, columns: list[int]) -> Rows:
    X = encoder.encode([record.parameters for record in records]).cpu().numpy()
    lower, upper = encoder.bounds().cpu().numpy()
    X = (X - lower) / np.where(upper > lower, upper - lower, 1)
    means, errors = np.transpose([record.measurements[metric] for record in records])
    batches = [NO_BATCH if record.batch is None else record.batch for record in records]
    return Rows(X[:, columns].round(SAME_DESIGN), means, errors**2, np.array(batches))
