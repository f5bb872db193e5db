"""What became of each arm of each trial."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from statistics import fmean
from typing import Any

from ax.core.base_trial import BaseTrial
from ax.core.experiment import Experiment
from ax.core.trial_status import TrialStatus

from ax_integration.data.objectives import Measurements, MetricObjectives
from ax_integration.space.encoder import Parameters
from botorch_gpplus.policy.campaign import State

# The trial index of a row of history.
NO_TRIAL = -1


@dataclass
class Record:
    """One evaluation.

    Attributes:
        parameters: With Ax's backfill value for each parameter that was added later.
        measurements: The mean and standard error of each finite metric, by signature.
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
    records = []
    for index, trial in sorted(experiment.trials.items()):
        notes = next((run.gen_metadata for run in trial.generator_runs), None) or {}
        abandoned = {arm.name for arm in trial.abandoned_arms}
        for arm in trial.arms:
            values = reported.get((index, arm.name), {})
            finite = {name: pair for name, pair in values.items() if math.isfinite(pair[0])}
            given = {name: value for name, value in arm.parameters.items() if value is not None}
            parameters = given | {k: v for k, v in backfill.items() if k not in given}
            record = Record(index, parameters, State.PENDING, finite, notes, arm.name)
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
    measurements = {}
    for name in dict.fromkeys(name for record in group for name in record.measurements):
        means, errors = zip(
            *(r.measurements[name] for r in group if name in r.measurements), strict=True
        )
        measurements[name] = (fmean(means), math.hypot(*errors) / len(errors))
    return replace(group[0], measurements=measurements)
