"""What became of each arm of each trial."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from statistics import fmean
from typing import Any

from ax.core.base_trial import BaseTrial
from ax.core.batch_trial import BatchTrial
from ax.core.experiment import Experiment
from ax.core.trial_status import TrialStatus

from ax_integration.data.objectives import Measurements, MetricObjectives, Outcome, Span
from ax_integration.data.typed import Typed, holds_for, notes_of
from ax_integration.space.encoder import Parameters
from botorch_gpplus.policy.campaign import State

# The trial index of a row of history.
NO_TRIAL = -1
# In a trial's `run_metadata`: the index of the first trial of its batch.
BATCH = "gpplus_batch"


@dataclass
class Record:
    """One evaluation.

    Attributes:
        parameters: With Ax's backfill value for each parameter that was added later.
        measurements: The mean and standard error of each finite metric, by signature. They are
            corrected for drift, and lie within any stated bounds.
        reported: The same as they were recorded.
        typed: Those of them that are a limit or a verdict.
        spans: For each that is a limit, the interval in which the result lies.
        batch: The index of its batch's first trial, if it ran in a batch.
        notes: What the strategy kept with its suggestion.
        ran: False if it was dropped before it could cost anything.
        is_training_data: Whether the models learn from its measurements.
        placed: Whether the models have coordinates for it.
        allowed: Whether it lies in today's search space.
        stopped_early: If so, its measurements are what it is expected to have reached.
        is_outrun: Whether it was stopped early while another trial of its source ran to the end. It
            then teaches, but is no result.
    """

    trial_index: int
    parameters: Parameters
    state: State
    measurements: dict[str, tuple[float, float]] = field(default_factory=dict)
    notes: dict[str, Any] = field(default_factory=dict)
    arm_name: str | None = None
    source: Any = None
    cost: float = math.nan
    ran: bool = True
    is_training_data: bool = False
    placed: bool = True
    allowed: bool = True
    stopped_early: bool = False
    is_outrun: bool = False
    reported: dict[str, tuple[float, float]] = field(default_factory=dict)
    typed: dict[str, Typed] = field(default_factory=dict)
    spans: dict[str, Span] = field(default_factory=dict)
    batch: int | None = None

    def __post_init__(self) -> None:
        self.reported = self.reported or dict(self.measurements)

    def shown(self, metric: str) -> str | float:
        """A limit or a verdict as it was typed, or else the number."""
        return self.typed[metric].text if metric in self.typed else self.measurements[metric][0]

    def span(self, metric: str) -> Span:
        mean = self.measurements.get(metric, (math.nan,))[0]
        return self.spans.get(metric, (mean, mean))

    def side(self, outcome: Outcome) -> int | None:
        """−1 if `outcome` is at most its value, 1 if at least, and None if it may be either."""
        sides = set()
        for name, weight in outcome.weights:
            if name in self.spans:
                gaps = (weight * (end - self.measurements[name][0]) for end in self.spans[name])
                sides |= {1 if gap > 0 else -1 for gap in gaps if gap}
        return None if len(sides) > 1 else next(iter(sides), 0)

    def read(self, outcome: Outcome) -> tuple[float, float, int]:
        """What it teaches of `outcome`: the value or NaN, its variance, and its side."""
        if (side := self.side(outcome)) is None:
            return math.nan, math.nan, 0
        return *outcome.read(self.measurements), side

    @property
    def phase(self) -> str | None:
        """How it was chosen: "initial", "model", "fallback", "repeat", or None if attached."""
        return self.notes.get("phase")


def read_records(experiment: Experiment, opt_config: MetricObjectives) -> list[Record]:
    reported: dict[tuple[int, str], dict[str, tuple[float, float]]] = defaultdict(dict)
    columns = ["trial_index", "arm_name", "metric_signature", "mean", "sem"]
    for index, name, metric, mean, sem in experiment.lookup_data().df[columns].itertuples(False):
        reported[index, name][metric] = (float(mean), float(sem))
    backfill = experiment.search_space.backfill_values()
    signatures = {name: metric.signature for name, metric in experiment.metrics.items()}
    records = []
    for index, trial in sorted(experiment.trials.items()):
        notes = next((run.gen_metadata for run in trial.generator_runs), None) or {}
        abandoned = {arm.name for arm in trial.abandoned_arms}
        typed = {signatures.get(name, name): note for name, note in notes_of(trial).items()}
        for arm in trial.arms:
            values = reported.get((index, arm.name), {})
            finite = {name: pair for name, pair in values.items() if math.isfinite(pair[0])}
            given = {name: value for name, value in arm.parameters.items() if value is not None}
            parameters = given | {k: v for k, v in backfill.items() if k not in given}
            record = Record(index, parameters, State.PENDING, finite, notes, arm.name)
            record.batch = index if isinstance(trial, BatchTrial) else trial.run_metadata.get(BATCH)
            record.typed = {
                name: note
                for name, note in typed.items()
                if name in finite and holds_for(note, finite[name][0])
            }
            if arm.name in abandoned or trial.status in (TrialStatus.ABANDONED, TrialStatus.STALE):
                record.state = State.DROPPED
                record.ran = bool(values) or _was_deployed(trial)
            elif trial.status in (TrialStatus.COMPLETED, TrialStatus.EARLY_STOPPED):
                record.state = State.FAILED if _broke(opt_config, values, finite) else State.DONE
                record.is_training_data = bool(finite)
                record.stopped_early = not trial.status.is_completed
            elif trial.status.is_terminal:
                record.state = State.FAILED
            records.append(record)
    return records


def _was_deployed(trial: BaseTrial) -> bool:
    """A client marks each trial as running when it hands it out, so only a runner's word counts."""
    return trial.runner is not None and trial.time_run_started is not None


def _broke(opt_config: MetricObjectives, reported: Measurements, finite: Measurements) -> bool:
    """An objective that is absent was not measured; one that is NaN was, and gave nothing."""
    if any(map(math.isfinite, opt_config.values(finite))):
        return False
    lost = reported.keys() - finite.keys()
    return not finite or any(name in lost for o in opt_config.objectives for name, _ in o.weights)


def is_pass_or_fail(records: Iterable[Record], metric: str) -> bool | None:
    """None if the records can't tell: they have no reading of it, or only the numbers 0 and 1."""
    has_verdict = None
    for record in (record for record in records if metric in record.reported):
        typed = record.typed.get(metric)
        if typed and typed.is_verdict:
            has_verdict = True
        elif typed or record.reported[metric][0] not in (0, 1):
            return False
    return has_verdict


def replicates(records: Sequence[Record]) -> list[list[Record]]:
    """The records by design and source, in the order of their first trials."""
    groups = defaultdict(list)
    for record in records:
        groups[frozenset(record.parameters.items())].append(record)
    return list(groups.values())


def pooled(group: Sequence[Record]) -> Record:
    """The first of some replicates, with the mean of all their readings."""
    if len(group) == 1:
        return group[0]
    whole = replace(group[0], measurements={}, typed={}, spans={})
    for name in dict.fromkeys(name for record in group for name in record.measurements):
        runs = [record for record in group if name in record.measurements]
        means, errors = zip(*(record.measurements[name] for record in runs), strict=True)
        whole.measurements[name] = (fmean(means), math.hypot(*errors) / len(errors))
        if any(name in record.spans for record in runs):
            lows, highs = zip(*(record.span(name) for record in runs), strict=True)
            whole.spans[name] = (fmean(lows), fmean(highs))
        if typed := _typed_alike(runs, name, whole):
            whole.typed[name] = typed
    return whole


def _typed_alike(runs: Sequence[Record], metric: str, whole: Record) -> Typed | None:
    """How to show the mean of replicates: as they were all typed, or as the limit that it is."""
    notes = [record.typed.get(metric) for record in runs]
    if len({note and note[1:] for note in notes}) == 1:
        return notes[0]
    if side := whole.side(Outcome.of(metric)):
        mean = whole.measurements[metric][0]
        return Typed(f"{'<' if side < 0 else '>'}{mean:.4g}", mean, side)
    return None
