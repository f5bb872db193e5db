"""An optimisation config, as the outputs to model."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from ax.adapter.transforms.derelativize import derelativize_bound
from ax.core.experiment import Experiment
from ax.core.optimization_config import MultiObjectiveOptimizationConfig, OptimizationConfig
from ax.core.outcome_constraint import OutcomeConstraint
from ax.core.types import ComparisonOp
from ax.exceptions.core import DataRequiredError, UnsupportedError

from ax_integration.data.set_points import set_points
from botorch_gpplus.acquisition.objectives import Limits, ObjectivesAndConstraints

Measurements = Mapping[str, tuple[float, float]]
# The least and the greatest that a value may be.
Span = tuple[float, float]


@dataclass(frozen=True)
class Outcome:
    """A weighted sum of metrics, by signature; usually one metric with weight 1."""

    weights: tuple[tuple[str, float], ...]

    @classmethod
    def of(cls, metric: str) -> "Outcome":
        return cls(((metric, 1.0),))

    def read(self, measurements: Measurements) -> tuple[float, float]:
        """The value and its variance; either is NaN where it was not reported."""
        parts = [(w, *measurements.get(name, (math.nan, math.nan))) for name, w in self.weights]
        return sum(w * mean for w, mean, _ in parts), sum((w * sem) ** 2 for w, _, sem in parts)

    def span(self, span_of: Callable[[str], Span]) -> Span:
        ends = [sorted(w * end for end in span_of(name)) for name, w in self.weights if w]
        return sum(low for low, _ in ends), sum(high for _, high in ends)

    @property
    def metric(self) -> str | None:
        """Its metric, unless it is a sum or a multiple."""
        name, _ = self.weights[0]
        return name if self == self.of(name) else None


def _open_ended(lower: float, upper: float) -> Limits:
    return lower if math.isfinite(lower) else None, upper if math.isfinite(upper) else None


def _on_a_chance(lower: float, upper: float) -> Span:
    """No chance reaches 1, so "stable >= 1" asks that a pass is the likelier verdict."""
    return 0.5 if lower == 1 else lower, 0.5 if upper == 0 else upper


class MetricObjectives(ObjectivesAndConstraints):
    """An experiment's objectives and constraints, with the metrics behind each output.

    Args:
        experiment: Has the optimisation config.
        baseline: The target's measurements of the baseline design. A limit that is relative to one
            that it lacks is NaN, which nothing meets.
        pass_fail: The metrics whose results are verdicts.
    """

    def __init__(
        self,
        experiment: Experiment,
        baseline: Measurements | None = None,
        pass_fail: Collection[str] = (),
    ) -> None:
        config = experiment.optimization_config
        if config is None or type(config) not in (
            OptimizationConfig,
            MultiObjectiveOptimizationConfig,
        ):
            raise UnsupportedError(
                "gpplus_strategy needs an objective (see configure_optimization), and no "
                f"preference model; the experiment has {type(config).__name__}."
            )
        self.is_relative = any(limit.relative for limit in config.all_constraints)
        self.has_pruning_target = config.pruning_target_parameterization is not None
        self.awaits_baseline: list[str] = []
        objective = config.objective
        self.names = objective.metric_names
        sought = set_points(objective)
        if objective.is_scalarized_objective:
            self.objectives = [Outcome(tuple(objective.metric_weights))]
            self.maximize = [True]
        else:
            if len(objective.metric_weights) > objective.expression.count(",") + 1:
                raise UnsupportedError(
                    f"Each objective must be one metric: {objective.expression}."
                )
            self.objectives = [Outcome.of(name) for name, _ in objective.metric_weights]
            self.maximize = [weight > 0 for _, weight in objective.metric_weights]
        thresholds = {}
        for threshold in getattr(config, "objective_thresholds", []):
            if sought.keys() & threshold.metric_names:
                raise UnsupportedError(
                    f"A metric with a set point takes no threshold: {threshold}."
                )
            ((name, weight),) = threshold.metric_weights
            thresholds[name] = self._bound(threshold, baseline or {}) / weight
        self.thresholds = [thresholds.get(outcome.weights[0][0]) for outcome in self.objectives]
        self.limits: dict[Outcome, tuple[float, float]] = {}
        for constraint in config.outcome_constraints:
            weights = constraint.metric_weights
            bound = self._bound(constraint, baseline or {})
            is_upper = constraint.op == ComparisonOp.LEQ
            if len(weights) == 1:
                ((name, weight),) = weights
                weights = [(name, 1.0)]
                bound = bound / weight
                is_upper = is_upper == (weight > 0)
            outcome = Outcome(tuple(weights))
            lower, upper = self.limits.get(outcome, (-math.inf, math.inf))
            self.limits[outcome] = (
                (lower, float(np.minimum(upper, bound)))
                if is_upper
                else (float(np.maximum(lower, bound)), upper)
            )
        for outcome in (outcome for outcome in self.limits if outcome.metric in pass_fail):
            self.limits[outcome] = _on_a_chance(*self.limits[outcome])
        count = len(self.objectives)
        constraints = {
            count + i: (-math.inf, math.inf) if self.awaits_baseline else _open_ended(*limits)
            for i, limits in enumerate(self.limits.values())
        }
        ref_point = self.thresholds if count > 1 and not self.awaits_baseline else None
        self.powers = [sought[name].power if name in sought else 1 for name in self.names[:count]]
        points = {self.names.index(name): point.value for name, point in sought.items()}
        super().__init__(len(self.outcomes), self.maximize, constraints, ref_point, points)

    def _bound(self, limit: OutcomeConstraint, baseline: Measurements) -> float:
        if not limit.relative:
            return limit.bound
        value, _ = Outcome(tuple(limit.metric_weights)).read(baseline)
        if math.isnan(value):
            self.awaits_baseline.append(limit.expression)
        return float(derelativize_bound(limit.bound, value))

    @property
    def awaits(self) -> str | None:
        """Why the limits are not known yet, if they are not."""
        if not self.awaits_baseline:
            return None
        return (
            f"{self.awaits_baseline} need the baseline's result on the target source. Name its "
            "design with attach_baseline, and complete a target trial of it with those metrics."
        )

    def check_baseline(self) -> None:
        if self.awaits:
            raise DataRequiredError(self.awaits)

    @property
    def outcomes(self) -> list[Outcome]:
        return [*self.objectives, *self.limits]

    @property
    def metrics(self) -> set[str]:
        return {name for outcome in self.outcomes for name, _ in outcome.weights}

    def values(self, measurements: Measurements) -> list[float]:
        """Each objective's metric or sum, or for a set point the distance or its square."""
        triples = zip(self.gains(measurements), self.signs, self.powers, strict=True)
        return [(sign * gain) ** power for gain, sign, power in triples]

    def gains(self, measurements: Measurements) -> list[float]:
        """The objectives as `signed` gives them: more is better."""
        readings = (outcome.read(measurements)[0] for outcome in self.objectives)
        return [
            -abs(value - self.set_points[i]) if i in self.set_points else self.signs[i] * value
            for i, value in enumerate(readings)
        ]

    def is_informed_by(self, measurements: Measurements) -> bool:
        return any(math.isfinite(outcome.read(measurements)[0]) for outcome in self.outcomes)

    def unmeasured(self, rows: Sequence[Measurements]) -> list[str]:
        """The metrics of the outcomes that none of `rows` has a value for."""
        lacking = (o for o in self.outcomes if all(math.isnan(o.read(row)[0]) for row in rows))
        return [name for outcome in lacking for name, _ in outcome.weights]

    def passes_thresholds(self, measurements: Measurements) -> bool:
        triples = zip(self.gains(measurements), self.signs, self.thresholds, strict=True)
        return all(limit is None or gain >= sign * limit for gain, sign, limit in triples)

    def is_broken(self, span_of: Callable[[str], Span]) -> bool:
        """Whether a constraint that was measured may not hold."""
        return any(
            end < low or end > high
            for outcome, (low, high) in self.limits.items()
            for end in outcome.span(span_of)
        )

    def is_met(self, span_of: Callable[[str], Span]) -> bool:
        """Whether every constraint was measured, and holds wherever in its span a result lies."""
        return all(
            low <= end <= high
            for outcome, (low, high) in self.limits.items()
            for end in outcome.span(span_of)
        )
