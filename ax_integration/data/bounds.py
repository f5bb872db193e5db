"""The stated bounds of the metrics, and what they and a typed limit make of a reading."""

import math
from collections.abc import Sequence
from typing import Any

from ax.core.experiment import Experiment

from ax_integration.data.objectives import Span
from ax_integration.data.records import NO_TRIAL, Record
from ax_integration.settings import GPPlusSettings, SettingsError
from ax_integration.space.encoder import Encoder
from botorch_gpplus import tables

UNBOUNDED = (-math.inf, math.inf)


class OutcomeBounds:
    """`outcome_bounds`, checked against the experiment. All fidelities share the target's."""

    def __init__(self, experiment: Experiment, settings: GPPlusSettings, encoder: Encoder) -> None:
        self.encoder = encoder
        self._target = settings.target_source
        self._spans: dict[str, dict[Any, Span]] = {}
        sources = [self._target, *filter(lambda label: label is not None, encoder.all_sources)]
        if encoder.fidelity is None:
            sources += settings.cost_of
        for name, spans in settings.bounds_of.items():
            if name not in experiment.metrics:
                hint = tables.suggestion(name, experiment.metrics)
                raise SettingsError(f"outcome_bounds names {name!r}, which is no metric. {hint}")
            for label in (label for label in spans if label not in sources):
                hint = tables.suggestion(label, dict.fromkeys(sources))
                raise SettingsError(f"outcome_bounds names {label!r}, which is no source. {hint}")
            self._spans[experiment.metrics[name].signature] = spans

    def at(self, metric: str, source: Any, is_history: bool = False) -> Span:
        if self.encoder.fidelity is not None and not is_history:
            source = self._target
        return self._spans.get(metric, {}).get(source, UNBOUNDED)

    def of(self, record: Record, metric: str) -> Span:
        return self.at(metric, record.source, record.trial_index == NO_TRIAL)

    def by_code(self, metric: str | None) -> dict[int, Span]:
        """As a model takes them."""
        codes = {label: code for code, label in enumerate(self.encoder.all_sources)}
        codes[self._target] = self.encoder.target
        spans = self._spans.get(metric or "", {})
        return {codes[label]: span for label, span in spans.items() if label in codes}

    def outside(self, records: Sequence[Record]) -> list[tuple[Record, str]]:
        """The records with each metric whose reported value lies outside its bounds."""
        return [
            (record, metric)
            for record in records
            for metric in self._spans
            if metric in record.reported
            and is_outside(record.reported[metric][0], self.of(record, metric))
        ]

    def apply(self, record: Record) -> None:
        """A reading outside counts as at the bound, and a typed limit spans up to the other."""
        for metric in record.measurements.keys() & {*self._spans, *record.typed}:
            low, high = self.of(record, metric)
            mean, error = record.measurements[metric]
            mean = min(max(mean, low), high)
            record.measurements[metric] = (mean, error)
            if (typed := record.typed.get(metric)) and typed.side:
                record.spans[metric] = (low, mean) if typed.side < 0 else (mean, high)


def is_outside(value: float, bounds: Span) -> bool:
    return value < bounds[0] or value > bounds[1]
