"""The experiment's trials as the strategy sees them: source, result and cost."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from statistics import fmean
from typing import Any

import torch
from ax.core.experiment import Experiment

from ax_integration.generation.outcomes import Aim
from ax_integration.settings import GPPlusSettings, SettingsError
from ax_integration.space.coder import Coder, Parameters
from botorch_gpplus import tables
from botorch_gpplus.acquisition.base import evaluate_costs
from botorch_gpplus.limits import available_device

# The trial index of an earlier suggestion in the batch that is being made.
NO_TRIAL = -1


class State(Enum):
    PENDING = auto()
    DONE = auto()
    FAILED = auto()  # or abandoned, stopped early, or finished without a finite objective


@dataclass
class Record:
    trial_index: int
    parameters: Parameters
    source: Any
    state: State
    measurements: dict[str, tuple[float, float]] = field(default_factory=dict)
    notes: dict[str, Any] = field(default_factory=dict)
    arm_name: str | None = None
    cost: float = math.nan


class Ledger:
    """Every arm of every trial in order, then `extra`: suggestions that are not trials yet."""

    def __init__(
        self,
        experiment: Experiment,
        settings: GPPlusSettings,
        extra: Sequence[Parameters] = (),
        device: str | None = None,
    ) -> None:
        self.settings, self.aim = settings, Aim(experiment)
        self.coder = Coder(experiment.search_space, settings, available_device(device))
        measured: dict[tuple[int, str], dict[str, tuple[float, float]]] = defaultdict(dict)
        columns = ["trial_index", "arm_name", "metric_signature", "mean", "sem"]
        for index, arm, metric, mean, sem in experiment.lookup_data().df[columns].itertuples(False):
            if math.isfinite(mean):
                measured[index, arm][metric] = (float(mean), float(sem))
        self.records: list[Record] = []
        for index, trial in sorted(experiment.trials.items()):
            notes = next((run.gen_metadata for run in trial.generator_runs), None) or {}
            dropped = {arm.name for arm in trial.abandoned_arms}
            for arm in trial.arms:
                values = measured.get((index, arm.name), {})
                state = State.FAILED if trial.status.is_terminal else State.PENDING
                usable = trial.status.is_completed and arm.name not in dropped
                if usable and all(map(math.isfinite, self.aim.values(values))):
                    state = State.DONE
                self._add(Record(index, arm.parameters, None, state, values, notes, arm.name))
        for parameters in extra:
            self._add(Record(NO_TRIAL, parameters, None, State.PENDING))
        self._set_costs()

    def _add(self, record: Record) -> None:
        name = self.settings.source
        record.source = None if name is None else record.parameters.get(name)
        if record.source not in self.coder.sources:
            raise SettingsError(
                f"Trial {record.trial_index} has the unknown source {record.source!r}. "
                + tables.suggestion(record.source, self.coder.sources)
            )
        self.records.append(record)

    def reported_cost(self, record: Record) -> float | None:
        cost = record.measurements.get(self.settings.cost_metric or "", (None,))[0]
        if cost is not None and cost <= 0:
            raise SettingsError(
                f"cost_metric {self.settings.cost_metric!r} must be positive, and trial "
                f"{record.trial_index} reported {cost}."
            )
        return cost

    def _set_costs(self) -> None:
        """A reported cost if there is one, else the cost model's, else the source's usual one."""
        reported = defaultdict(list)
        for record in self.records:
            if (cost := self.reported_cost(record)) is not None:
                reported[record.source].append(cost)
        done = self.having(State.DONE)
        if self.settings.cost_metric and done and not reported:
            raise SettingsError(
                f"No trial has reported cost_metric {self.settings.cost_metric!r}. "
                + tables.suggestion(self.settings.cost_metric, done[0].measurements)
            )
        averages = {source: fmean(costs) for source, costs in reported.items()}
        unknown = dict.fromkeys(self.coder.sources, max(averages.values(), default=1.0))
        self.usual_cost = unknown | self.settings.cost_of | averages
        expected = self.expected_costs([record.parameters for record in self.records])
        for record, cost in zip(self.records, expected, strict=True):
            noted = record.notes.get("cost") if self.settings.has_cost_function else None
            record.cost = self.reported_cost(record) or noted or cost

    def expected_costs(self, points: Sequence[Parameters]) -> list[float]:
        if self.settings.cost_model is None or not points:
            return [self.usual_cost[point.get(self.settings.source or "")] for point in points]
        with torch.no_grad():
            X = self.coder.natural(self.coder.encode(points))
            return evaluate_costs(self.settings.cost_model, X).tolist()

    def having(self, *states: State) -> list[Record]:
        return [record for record in self.records if record.state in states]

    def inputs(self, *states: State) -> torch.Tensor:
        return self.coder.encode([record.parameters for record in self.having(*states)])

    @property
    def spent(self) -> float:
        """The cost of every trial, running and failed ones included."""
        return math.fsum(record.cost for record in self.records)

    @property
    def left(self) -> float:
        budget = self.settings.budget
        return math.inf if budget is None else budget * (1 + 1e-9) - self.spent

    def is_result(self, record: Record) -> bool:
        """Only a finished, feasible trial of the target source is a result."""
        on_target = record.source == self.settings.target_source
        return record.state is State.DONE and on_target and self.aim.is_met(record.measurements)

    def front(self) -> list[Record]:
        """The results that no other beats or, being earlier, equals. One for a single objective."""
        front: list[Record] = []
        for record in filter(self.is_result, self.records):
            if not any(self._covers(other, record) for other in front):
                front = [*(other for other in front if not self._covers(record, other)), record]
        return front

    def _covers(self, first: Record, second: Record) -> bool:
        pairs = zip(*(self.aim.gains(r.measurements) for r in (first, second)), strict=True)
        return all(a >= b for a, b in pairs)

    def streak(self, chosen_only: bool) -> list[Record]:
        """The cheap trials, failed ones too, since the target's last one that has not failed.

        `chosen_only` leaves out the initial design and attached trials.
        """
        streak: list[Record] = []
        for record in self.records:
            chosen = record.notes.get("phase") == "model" or record.trial_index == NO_TRIAL
            if record.source == self.settings.target_source:
                streak = streak if record.state is State.FAILED else []
            elif chosen or not chosen_only:
                streak.append(record)
        return streak

    def steps_without_progress(self) -> int:
        """Finished, model-chosen trials since the target's last better value."""
        latest = max((record.trial_index for record in self.front()), default=-1)
        later = [r for r in self.having(State.DONE, State.FAILED) if r.trial_index > latest]
        return sum(record.notes.get("phase") == "model" for record in later)
