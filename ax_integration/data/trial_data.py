"""The experiment's trials as the strategy sees them: source, result and cost."""

import math
import warnings
import zlib
from collections import Counter
from collections.abc import Collection, Iterable
from functools import cached_property, partial
from itertools import chain, compress

import numpy as np
import torch
from ax.core.experiment import Experiment
from ax.exceptions.core import AxOptimizationWarning
from botorch.utils.multi_objective import is_non_dominated

from ax_integration.data.bounds import OutcomeBounds
from ax_integration.data.campaign import columns_of, readings_of, source_name, sources_of, trial_of
from ax_integration.data.costs import TrialCosts
from ax_integration.data.curves import carry_to_the_end
from ax_integration.data.drift import level_error, remove_drift
from ax_integration.data.history import read_history
from ax_integration.data.objectives import MetricObjectives, Outcome
from ax_integration.data.penalties import penalties
from ax_integration.data.records import (
    Record,
    State,
    is_pass_or_fail,
    pooled,
    read_records,
    replicates,
)
from ax_integration.settings import GPPlusSettings
from ax_integration.space.encoder import Encoder
from botorch_gpplus.limits import available_device
from botorch_gpplus.policy.campaign import Campaign, Readings


class TrialData:
    """Every arm of every trial in order.

    Two questions are kept apart. A record is a result only if it is `allowed` today, whereas it
    `is_training_data` whenever it has finished with a measurement that the model can place. The
    rows of `history` only teach, so they are not among the `records`.

    Attributes:
        baseline: What relative limits are measured against, once the target has run it.
        pass_fail: The metrics whose results are verdicts.
        out_of_bounds: Each reading outside its stated bounds, as its record and its metric.
        offsets: The drift that was taken out of the measurements.
    """

    def __init__(
        self,
        experiment: Experiment,
        settings: GPPlusSettings,
        device: str | None = None,
    ) -> None:
        self.settings = settings
        self.opt_config = MetricObjectives(experiment)
        self.records = read_records(experiment, self.opt_config)
        past = [record.parameters for record in self.records]
        history = read_history(experiment, settings, past)
        earlier = [record.parameters for record in history]
        space = experiment.search_space
        self.encoder = Encoder(space, settings, available_device(device), past, earlier)
        X = self.encoder.encode(earlier)
        for record, is_placed in zip(history, X.isfinite().all(-1).tolist(), strict=True):
            record.placed = is_placed
        self.history = [record for record in history if record.placed]
        self._history_X = X[X.isfinite().all(-1)]
        self._unplaced_history = Counter(record.source for record in history if not record.placed)
        self.encoder.descriptors()  # a label that has none is refused before the first trial
        for record in self.records:
            record.parameters = self.encoder.branches.pruned(record.parameters)
        self._X = self.encoder.encode(past)
        placed = self._X.isfinite().all(-1).tolist()
        allowed = self.encoder.allows(self._X).tolist()
        for record, is_placed, is_allowed in zip(self.records, placed, allowed, strict=True):
            record.source = record.parameters.get(settings.source or "")
            record.placed = is_placed
            record.allowed = is_allowed
            record.is_training_data &= is_placed
        self.bounds = OutcomeBounds(experiment, settings, self.encoder)
        self.pass_fail = self._settle_verdicts()
        self.penalised = self._penalised()
        for record in self.penalised:
            record.state = State.FAILED
            record.is_training_data = False
        carried = self.opt_config.metrics - {settings.cost_metric}
        carry_to_the_end(self.records, experiment.lookup_data(), carried)
        quantities = sorted(carried - self.pass_fail)
        self.offsets = remove_drift(self.training_trials, quantities, self.encoder, self.bounds)
        self.out_of_bounds = self.bounds.outside(self.training_data)
        for record in (*self.history, *self.records):
            self.bounds.apply(record)
        self.baseline = self._baseline(experiment) if self.opt_config.is_relative else None
        if self.baseline is not None or self.pass_fail:
            baseline = self.baseline.measurements if self.baseline else None
            self.opt_config = MetricObjectives(experiment, baseline, self.pass_fail)
        self.costs = TrialCosts(settings, self.encoder, self.records)
        for record, cost in zip(self.records, self.costs.paid(self.records, self._X), strict=True):
            record.cost = cost

    def _settle_verdicts(self) -> set[str]:
        """The pass-or-fail metrics. Among another metric's numbers, a verdict is no result.

        A fail there is a run that failed, as it would have been had the numbers come first.
        """
        records = [*self.history, *self.records]
        verdicts = [(r, name) for r in records for name, t in r.typed.items() if t.is_verdict]
        names = {name for _, name in verdicts}
        pass_fail = {name for name in names if is_pass_or_fail(records, name)}
        self._mixed = sorted(names - pass_fail)
        for record, name in verdicts:
            if name not in pass_fail:
                value, _ = record.measurements.pop(name)
                if not value and name in self.opt_config.metrics and record.state is State.DONE:
                    record.state = State.FAILED
        return pass_fail

    def _baseline(self, experiment: Experiment) -> Record | None:
        """The target's readings of the status quo's design, whichever source that arm names."""
        if (arm := experiment.status_quo) is None:
            return None
        design = next(
            (r.parameters for r in self.records if r.arm_name == arm.name), arm.parameters
        )
        source = self.settings.source
        target = self.settings.target_source
        if source is not None and source in design:
            design = self.encoder.branches.pruned(design | {source: target})
        runs = [r for r in self.having(State.DONE) if r.parameters == design and not r.is_outrun]
        return pooled(runs) if runs else None

    def _penalised(self) -> list[Record]:
        groups = replicates(self.having(State.DONE))
        records = [*chain.from_iterable(groups), *self.history]
        designs = np.repeat(np.arange(len(groups)), [len(group) for group in groups])
        flagged = np.zeros(len(records), dtype=bool)
        for i, objective in enumerate(self.opt_config.objectives):
            values = np.array([objective.read(r.measurements)[0] for r in records])
            # Whoever types a limit has measured something.
            values[[not r.typed.keys().isdisjoint(dict(objective.weights)) for r in records]] = (
                np.nan
            )
            # Beside a set point, a good result's distance is no measure of the usual size.
            has_set_point = i in self.opt_config.set_points
            losses = np.abs(values) if has_set_point else -self.opt_config.signs[i] * values
            for source in {group[0].source for group in groups}:
                is_own = np.array([record.source == source for record in records])
                own = np.flatnonzero(is_own[: len(designs)])
                flagged[own] |= penalties(losses[own], designs[own], values[~is_own])
        return sorted(compress(records, flagged), key=lambda record: record.trial_index)

    def warn_of_omissions(self) -> None:
        unplaced = [r.trial_index for r in self.having(State.DONE) if not r.placed]
        penalised = [record.trial_index for record in self.penalised]
        for trials, reason in (
            (unplaced, "a value is missing, or has no place on its scale, as zero on a log scale"),
            (penalised, "each reports a huge penalty, so it counts as a failed run"),
        ):
            if trials:
                message = f"Trials {trials} are left out of the model: {reason}."
                warnings.warn(message, AxOptimizationWarning, stacklevel=2)
        for name in self._mixed:
            message = f"{name!r} has numbers besides 0 and 1, so its verdicts are left out."
            warnings.warn(message, AxOptimizationWarning, stacklevel=2)
        if self.opt_config.has_pruning_target:
            message = (
                "gpplus_strategy does not use pruning_target_parameterization. To change at most "
                "two settings, forbid a rule such as 'count(a != 1, b != 5, c != 0) > 2'."
            )
            warnings.warn(message, AxOptimizationWarning, stacklevel=2)
        for name, count in self._unplaced_history.items():
            message = f"{count} rows of history {name!r} have no place on a log or logit scale."
            warnings.warn(f"{message} They are left out.", AxOptimizationWarning, stacklevel=2)

    @cached_property
    def fingerprint(self) -> int:
        """Changes when the search space or the optimisation config does."""
        encoder = self.encoder
        opt_config = self.opt_config
        axes = sorted((axis.name, axis.values or axis.limits) for axis in encoder.axes)
        rules = [(c.constraint_dict, c.bound) for c in encoder.search_space.parameter_constraints]
        parts = (
            axes,
            rules,
            encoder.disabled,
            opt_config.objectives,
            opt_config.maximize,
            opt_config.limits,
        )
        extras = filter(
            None, (self.settings.forbid, encoder.branches.conditions, opt_config.set_points)
        )
        return zlib.crc32(repr((*parts, *extras)).encode())

    def having(self, *states: State) -> list[Record]:
        return [record for record in self.records if record.state in states]

    @property
    def training_trials(self) -> list[Record]:
        """The trials that the models learn from."""
        return [record for record in self.records if record.is_training_data]

    @property
    def training_data(self) -> list[Record]:
        """All that the models learn from, in the order of their rows."""
        return [*self.history, *self.training_trials]

    def readings(self, outcome: Outcome) -> Readings:
        records = [*self.history, *self.records]
        readings = readings_of(outcome, records, self.bounds, outcome.metric in self.pass_fail)
        error = level_error(self.offsets, outcome, self.settings.target_source)
        return readings._replace(level_error=error)

    @cached_property
    def campaign(self) -> Campaign:
        """All that a policy decides from."""
        settings = self.settings
        reported = None
        if settings.cost_metric:
            rows = [*[None] * len(self.history), *map(self.costs.reported, self.records)]
            reported = self.encoder.tensor([cost or math.nan for cost in rows])
        return Campaign(
            columns_of(self.encoder),
            torch.cat([self._history_X, self._X]),
            tuple(trial_of(record, self.encoder) for record in self.records),
            tuple(map(self.readings, self.opt_config.outcomes)),
            self.opt_config,
            sources_of(self.encoder, self.costs),
            self.costs.price,
            settings.kept_seed(),
            settings.budget or math.inf,
            reported,
            settings.patience,
            awaits=self.opt_config.awaits,
            source_name=partial(source_name, self.encoder),
        )

    @property
    def guided(self) -> list[Record]:
        """The finished trials that the model has chosen since the last edit of the problem."""
        today = self.fingerprint
        finished = self.having(State.DONE, State.FAILED)
        return [
            r for r in finished if r.phase == "model" and r.notes.get("problem", today) == today
        ]

    def is_eligible(self, record: Record) -> bool:
        """Whether it is a finished trial of the target, inside today's search space."""
        on_target = record.source == self.settings.target_source
        return record.state is State.DONE and on_target and record.allowed and not record.is_outrun

    def is_measured(self, record: Record) -> bool:
        return all(map(math.isfinite, self.opt_config.values(record.measurements)))

    def is_result(self, record: Record) -> bool:
        """Whether it is a contender that has every objective and meets every constraint."""
        complete = self.is_eligible(record) and self.is_measured(record)
        return complete and self.opt_config.is_met(record.span)

    def results(self, without: Collection[Record] = ()) -> list[Record]:
        """One result for each design, with the mean of its replicates."""
        left_out = set(map(id, without))
        eligible = [r for r in self.records if self.is_eligible(r) and id(r) not in left_out]
        return self._sound(map(pooled, replicates(eligible)))

    def single_results(self, without: Collection[Record] = ()) -> list[Record]:
        """One result for each trial, as it was read."""
        left_out = set(map(id, without))
        return self._sound(record for record in self.records if id(record) not in left_out)

    def _sound(self, records: Iterable[Record]) -> list[Record]:
        results = list(filter(self.is_result, records))
        return [record for record in results if not self._may_be_worse(record)] or results

    def _may_be_worse(self, record: Record) -> bool:
        """A yield of "<20" does not beat one of 15."""
        opt_config = self.opt_config
        for i, objective in enumerate(opt_config.objectives if record.spans else ()):
            harmless = [0] if i in opt_config.set_points else [0, opt_config.signs[i]]
            if record.side(objective) not in harmless:
                return True
        return False

    def front(self, without: Collection[Record] = ()) -> list[Record]:
        """The results that no other beats or, being earlier, equals. One for a single objective."""
        if not (results := self.results(without)):
            return []
        gains = [self.opt_config.gains(record.measurements) for record in results]
        is_on_front = is_non_dominated(torch.tensor(gains, dtype=torch.double, device="cpu"))
        return list(compress(results, is_on_front.tolist()))
