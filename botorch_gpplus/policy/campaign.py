"""A campaign as a value: all that a policy decides from, and what it answers with."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from botorch_gpplus.acquisition.costs import Cost
from botorch_gpplus.acquisition.objectives import ObjectivesAndConstraints
from botorch_gpplus.modules.dependents import Dependents
from botorch_gpplus.modules.layout import Layout
from botorch_gpplus.policy.budget import BudgetState, cheap_trials_in_a_row

# Keeps the seeds of one campaign's steps apart from those of the next campaign's. Any prime does.
SEED_STRIDE = 100_003
# The metrics that an output sums, with their weights.
Terms = tuple[tuple[str, float], ...]


class State(Enum):
    PENDING = auto()
    DONE = auto()  # or stopped early, with all, some or none of today's metrics
    FAILED = auto()  # or finished with NaN or a penalty for its objective
    DROPPED = auto()  # abandoned or gone stale, which says nothing about the design


class Trial(NamedTuple):
    """What became of one row.

    Attributes:
        state: Where it stands.
        source: Its place in the campaign's `sources`, or None if that source is retired.
        cost: What it cost, or is expected to.
        phase: That of its `Proposal`, or None if the user chose it.
        is_guided: Its `Proposal`'s too.
        is_proposed: Whether it belongs to the batch that is being made, and has not started.
        stopped_early: If so, its readings are what it is expected to have reached.
    """

    state: State
    source: int | None
    cost: float
    phase: str | None = None
    is_guided: bool = False
    is_proposed: bool = False
    stopped_early: bool = False


class Readings(NamedTuple):
    """One output at each row of a campaign.

    Attributes:
        terms: The metrics that it sums, with their weights.
        mean: `n` values, with NaN for a row that has nothing to teach of it.
        variance: Their `n` noise variances, with NaN where none was stated.
        censored: For each, −1 if the result is at most its mean, 1 if at least, and else 0.
        bounds: The least and the greatest possible result, by the source's code in the layout.
        pass_fail: Whether the results are 1 for a pass and 0 for a fail.
        level_error: A standard error that the target's results share, as after a drift correction.
    """

    terms: Terms
    mean: Tensor
    variance: Tensor
    censored: Tensor | None = None
    bounds: Mapping[int, tuple[float, float]] | None = None
    pass_fail: bool = False
    level_error: float = 0.0

    @property
    def sides(self) -> Tensor:
        return torch.zeros_like(self.mean) if self.censored is None else self.censored

    @property
    def measured(self) -> Tensor:
        return self.mean.isfinite()

    def with_blank(self) -> "Readings":
        """With one more row, whose result is not known."""
        blank = self.mean.new_tensor([math.nan])
        mean = torch.cat([self.mean, blank])
        variance = torch.cat([self.variance, blank])
        censored = None if self.censored is None else pad(self.censored, (0, 1))
        return self._replace(mean=mean, variance=variance, censored=censored)


class Source(NamedTuple):
    """A source that can be asked, or a value of a fidelity that has an initial design.

    Attributes:
        place: Its coordinate, by column. It is empty if the campaign has no choice of source.
        cost: The usual cost of one trial.
        initial: The size of its initial design, if the user has set that.
    """

    place: Mapping[int, float]
    cost: float
    initial: int | None = None


@dataclass(frozen=True, eq=False)
class Columns:
    """What the columns of a campaign's rows mean.

    Attributes:
        layout: Which hold labels, the source and a fidelity, and which source is the target.
        bounds: The `2 x d` box that the models take for the search's.
        design_dims: The columns that a search may vary, but for the source.
        dependents: The columns that may be inactive.
        identity: What else must stay the same for one model to stand for another, or to start it.
    """

    layout: Layout
    bounds: Tensor
    design_dims: list[int]
    dependents: Dependents | None = None
    identity: Any = None


@dataclass(frozen=True, eq=False)
class Proposal:
    """A row to run, with its reason.

    Attributes:
        row: `d` coordinates.
        reason: One sentence for the user.
        phase: "initial", "model", "repeat" or "fallback".
        cost: What it is expected to cost.
        is_guided: Whether it is an initial trial whose design a model chose.
        figures: Numbers to keep with the trial, by name.
        warning: What went wrong on the way to it, if anything did.
    """

    row: Tensor
    reason: str
    phase: str
    cost: float
    is_guided: bool = False
    figures: Mapping[str, Any] = field(default_factory=dict)
    warning: str | None = None


def _numbered(row: Tensor) -> str:
    return "that source"


@dataclass(frozen=True, eq=False)
class Campaign:
    """The rows so far, what they gave and cost, what is sought, and what may be spent.

    Attributes:
        columns: What the columns mean.
        X: `n x d` rows: those of history, and then one for each trial. A row with no place on the
            model's scales is not finite.
        trials: What became of the last rows of X, in order.
        readings: One for each output of `objectives`.
        objectives: Which outputs are sought, and which are constrained.
        sources: What can be asked. The target's place among them is its code in the layout.
        price: The cost of a trial, as far as it is known before it is learnt.
        seed: Makes the proposals reproducible.
        budget: The limit on the total cost.
        reported_costs: The `n` costs that the rows have reported, or NaN, if costs are learnt.
        patience: After how many of the model's trials without progress to stop.
        stalled: How many of them have finished since the target's last better result.
        awaits: What a limit on an outcome still needs to be known, in a sentence; or None.
        source_name: Maps a row to the user's words for its source.
    """

    columns: Columns
    X: Tensor
    trials: tuple[Trial, ...]
    readings: tuple[Readings, ...]
    objectives: ObjectivesAndConstraints
    sources: tuple[Source, ...]
    price: Cost
    seed: int
    budget: float = math.inf
    reported_costs: Tensor | None = None
    patience: int | None = None
    stalled: int = 0
    awaits: str | None = None
    source_name: Callable[[Tensor], str] = _numbered

    @property
    def layout(self) -> Layout:
        return self.columns.layout

    @property
    def target(self) -> int:
        return self.layout.target_source

    @property
    def cheap_sources(self) -> list[int]:
        return [i for i in range(len(self.sources)) if i != self.target]

    @property
    def source_column(self) -> int | None:
        """The column in which a proposal says where it is to run."""
        return next(iter(self.sources[0].place), None)

    @property
    def history(self) -> Tensor:
        """The rows of sources that can't be asked."""
        return self.X[: len(self.X) - len(self.trials)]

    def of_trials(self, values: Tensor) -> Tensor:
        """The part of `n x ...` values that belongs to the trials."""
        return values[len(self.X) - len(self.trials) :]

    def seed_for(self, step: int) -> int:
        return (self.seed * SEED_STRIDE + step) % 2**31

    def having(self, *states: State) -> list[Trial]:
        return [trial for trial in self.trials if trial.state in states]

    def rows_of(self, chosen: list[bool]) -> Tensor:
        """The rows of the chosen trials that have a place on the model's scales."""
        X = self.of_trials(self.X)
        return X[X.new_tensor(chosen, dtype=torch.bool) & X.isfinite().all(-1)]

    def rows(self, *states: State) -> Tensor:
        return self.rows_of([trial.state in states for trial in self.trials])

    @cached_property
    def informative(self) -> list[Trial]:
        """The trials that have a reading of some output."""
        has_reading = torch.stack([readings.measured for readings in self.readings]).any(0)
        flags = self.of_trials(has_reading).tolist()
        return [trial for trial, flag in zip(self.trials, flags, strict=True) if flag]

    @cached_property
    def num_results(self) -> int:
        """The trials that have given anything, if only a metric that is merely tracked."""
        partial = sum(trial.state is not State.DONE for trial in self.informative)
        return partial + len(self.rows(State.DONE))

    @cached_property
    def unmeasured(self) -> list[str]:
        """The metrics of the outputs that no row has a value for."""
        lacking = [readings for readings in self.readings if not readings.measured.any()]
        return [name for readings in lacking for name, _ in readings.terms]

    @cached_property
    def budget_state(self) -> BudgetState:
        """Running and failed trials count, both as money spent and as cheap trials in a row."""
        on_target = [
            trial.source == self.target
            for trial in self.having(State.PENDING, State.DONE, State.FAILED)
            # A failure of the target checks nothing.
            if not (trial.source == self.target and trial.state is State.FAILED)
        ]
        spent = math.fsum(trial.cost for trial in self.trials)
        streak = cheap_trials_in_a_row(on_target)
        return BudgetState(self.budget, spent, streak, may_stop_early=self.patience is not None)

    def source_at(self, coordinate: float) -> int:
        """The source that a trial counts for. A lower fidelity counts for the nearest cheap one."""
        gaps = [abs(coordinate - next(iter(source.place.values()))) for source in self.sources]
        if math.isclose(gaps[self.target], 0, abs_tol=1e-12):
            return self.target
        return min(self.cheap_sources, key=gaps.__getitem__, default=self.target)

    def is_noisy(self, source: int) -> bool | None:
        """Whether standard errors or replicates show noise in an objective; None without either."""
        own = [trial.source == source and not trial.stopped_early for trial in self.trials]
        signs: list[bool] = []
        for output in self.objectives.objective_outputs:
            readings = self.readings[output]
            # Two runs that are both "<0.5" need not agree.
            exact = readings.measured & (readings.sides == 0)
            kept = self.of_trials(exact) & self.X.new_tensor(own, dtype=torch.bool)
            variance = self.of_trials(readings.variance)[kept]
            signs += (variance[~variance.isnan()] > 0).tolist()
            replicates: dict[tuple[float, ...], list[float]] = {}
            values = self.of_trials(readings.mean)[kept].tolist()
            for row, value in zip(self.of_trials(self.X)[kept].tolist(), values, strict=True):
                replicates.setdefault(tuple(row), []).append(value)
            signs += [not math.isclose(min(v), max(v)) for v in replicates.values() if len(v) > 1]
        return any(signs) if signs else None

    def with_proposal(self, proposal: Proposal) -> "Campaign":
        """The campaign as the next trial of the same batch finds it."""
        source = self.target
        if self.source_column is not None:
            source = self.source_at(float(proposal.row[self.source_column]))
        trial = Trial(
            State.PENDING,
            source,
            proposal.cost,
            proposal.phase,
            proposal.is_guided,
            is_proposed=True,
        )
        costs = self.reported_costs
        if costs is not None:
            costs = torch.cat([costs, costs.new_tensor([math.nan])])
        return replace(
            self,
            X=torch.cat([self.X, proposal.row.unsqueeze(0)]),
            trials=(*self.trials, trial),
            readings=tuple(readings.with_blank() for readings in self.readings),
            reported_costs=costs,
        )
