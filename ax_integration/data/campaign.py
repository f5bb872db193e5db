"""An experiment's records and settings as the parts of a `Campaign`."""

import math
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from ax_integration.data.bounds import OutcomeBounds
from ax_integration.data.costs import TrialCosts
from ax_integration.data.objectives import Outcome
from ax_integration.data.records import NO_TRIAL, Record
from ax_integration.space.encoder import Encoder
from botorch_gpplus.modules.layout import Layout
from botorch_gpplus.policy.campaign import Columns, Readings, Source, Trial


def columns_of(encoder: Encoder) -> Columns:
    layout = Layout(
        len(encoder.names),
        encoder.levels,
        encoder.source_dim,
        encoder.target,
        fidelity_dim=encoder.fidelity_dim,
        target_fidelity=1.0 if encoder.fidelity is None else encoder.fidelity.coordinate,
        descriptors=encoder.descriptors(),
    )
    conditions = encoder.branches.conditions
    identity = (encoder.names, encoder.labels, conditions, encoder.settings.descriptors)
    return Columns(layout, encoder.bounds(), encoder.design_dims, encoder.dependents, identity)


def sources_of(encoder: Encoder, costs: TrialCosts) -> tuple[Source, ...]:
    initial = encoder.settings.initial
    sizes: dict[Any, int] = {}
    if initial is not None:
        sizes = (
            dict.fromkeys(encoder.sources, initial) if isinstance(initial, int) else dict(initial)
        )
    return tuple(Source(encoder.at(s), costs.usual_of(s), sizes.get(s)) for s in encoder.sources)


def trial_of(record: Record, encoder: Encoder) -> Trial:
    source = encoder.start_of(record.source)
    return Trial(
        record.state,
        encoder.sources.index(source) if source in encoder.sources else None,
        record.cost,
        record.phase,
        is_guided=bool(record.notes.get("guided")),
        stopped_early=record.stopped_early,
    )


def readings_of(
    outcome: Outcome, records: Sequence[Record], bounds: OutcomeBounds, pass_fail: bool
) -> Readings:
    """Only training data and the rows of history teach."""
    rows = [
        record.read(outcome)
        if record.is_training_data or record.trial_index == NO_TRIAL
        else (math.nan, math.nan, 0)
        for record in records
    ]
    mean, variance, sides = bounds.encoder.tensor(rows).view(-1, 3).unbind(-1)
    censored = sides if sides.any() else None
    stated = None if pass_fail else bounds.by_code(outcome.metric) or None
    return Readings(outcome.weights, mean, variance, censored, stated, pass_fail)


def source_name(encoder: Encoder, row: Tensor) -> str:
    name = encoder.settings.source or ""
    value = encoder.decode(row)[name]
    return f"{name} {value:.4g}" if isinstance(value, float) else f"{name} {value!r}"
