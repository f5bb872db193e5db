"""Designs as they are made: each input is off by a little, and the outcomes with it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from botorch.models.model import Model
from botorch.utils.probability.utils import ndtr
from botorch.utils.sampling import draw_sobol_normal_samples
from torch import Tensor

from botorch_gpplus.acquisition.belief import Belief, Insight
from botorch_gpplus.acquisition.objectives import ObjectivesAndConstraints
from botorch_gpplus.models.scale import Scales

DEFAULT_RELIABILITY = 0.95
# A search judges a design by this many pairs of opposite errors for each input, and at least by
PAIRS_PER_INPUT = 2
MIN_PAIRS = 4
# On the models' scales, where a spread of one is usual. It keeps the gradient of a root finite.
LEAST_VARIANCE = 1e-18


@dataclass(frozen=True, eq=False)
class Tolerances:
    """How the inputs scatter when a design is made, and how often it must work all the same.

    Attributes:
        made: Maps `n x d` rows and `s x k` standard normal errors to the `s x n x d` rows as made.
        num_inputs: k, the number of inputs that scatter.
        reliability: The share of the parts that must meet every constraint.
    """

    made: Callable[[Tensor, Tensor], Tensor]
    num_inputs: int
    reliability: float = DEFAULT_RELIABILITY

    @cached_property
    def few_errors(self) -> Tensor:
        """`s x k`, with a mean of exactly zero and a covariance of exactly one.

        So they give a quadratic's mean, and a linear function's variance, without error.
        """
        pairs = max(MIN_PAIRS, PAIRS_PER_INPUT * self.num_inputs)
        half = normal_errors(self.num_inputs, pairs)
        left, _, right = torch.linalg.svd(half, full_matrices=False)
        white = pairs**0.5 * left @ right
        return torch.cat([white, -white])


def normal_errors(num_inputs: int, count: int) -> Tensor:
    """`count x num_inputs` standard normals that are evenly spread. Each call gives the same."""
    cpu = torch.device("cpu")
    return draw_sobol_normal_samples(num_inputs, count, cpu, torch.double, seed=0)


class BeliefAsMade(Belief):
    """A belief whose means are those of a design as it is made, so any rule seeks a robust one.

    An objective's mean is its average over the parts. With a set point, it lies as far from that
    as the parts do in the root mean square. A constraint's mean is moved towards its nearer limit
    by z times the parts' standard deviation. The z leaves this constraint the failures that the
    others don't use up, and at least an equal share. The standard deviations stay the model's own
    doubt at the design.

    Args:
        model: As for `Belief`, and so are `pending` and `settled`.
        objectives: What is sought of the model's outputs.
        tolerances: How the inputs scatter.
    """

    @torch.no_grad()
    def __init__(
        self,
        model: Model,
        objectives: ObjectivesAndConstraints,
        tolerances: Tolerances,
        pending: Tensor | None = None,
        settled: Tensor | None = None,
    ) -> None:
        super().__init__(model, pending, settled)
        self.objectives = objectives
        self.tolerances = tolerances
        self.errors = tolerances.few_errors.to(self.pending)
        self._place_limits()

    def _place_limits(self) -> None:
        """Put the limits and the set points on the scales where the target is Gaussian."""
        scales = Scales(self.scales, self.layout.at_source(self.tried[:1]))
        self.limits = self.objectives.on(scales).constraints
        results = scales.to_results(self.pending.new_zeros(1, self.num_outputs))
        outputs = self.objectives.objective_outputs
        for objective, value in self.objectives.set_points.items():
            results[0, outputs[objective]] = value
        points = scales.from_results(results)[0].tolist()
        self.set_points = {outputs[i]: points[outputs[i]] for i in self.objectives.set_points}

    def settling(self, settled: Tensor) -> Belief:
        belief = BeliefAsMade(self.model, self.objectives, self.tolerances, self.pending, settled)
        belief.layout = self.layout
        belief._place_limits()
        return belief

    @torch.no_grad()
    def with_target(self, column: int, coordinate: float) -> Belief:
        moved = super().with_target(column, coordinate)
        assert isinstance(moved, BeliefAsMade)
        moved._place_limits()
        return moved

    def gaussians(self, X: Tensor) -> tuple[Tensor, Tensor]:
        made = self.tolerances.made(X, self.errors)
        means, stds = super().gaussians(torch.cat([X, made.flatten(0, 1)]))
        parts = means[len(X) :].view(len(made), len(X), self.num_outputs)
        mean = parts.mean(0)
        spread = ((parts - mean).square().mean(0) + LEAST_VARIANCE).sqrt()
        return self._guarded(mean, spread), stds[: len(X)]

    def insight(self, X: Tensor) -> Insight:
        mean, _ = self.gaussians(self.layout.at_source(X))
        return super().insight(X)._replace(mean=mean)

    def _guarded(self, mean: Tensor, spread: Tensor) -> Tensor:
        """Map the parts' means and standard deviations, `n x m`, to the values that count."""
        columns = list(mean.unbind(-1))
        for i, point in self.set_points.items():
            distance = torch.hypot(mean[:, i] - point, spread[:, i])
            columns[i] = point + distance.where(mean[:, i] > point, -distance)
        # For each constraint, how far the mean lies below its upper limit, and above its lower.
        rooms = {
            i: [
                torch.full_like(mean[:, i], torch.inf) if end is None else sign * (end - mean[:, i])
                for sign, end in ((1, upper), (-1, lower))
            ]
            for i, (lower, upper) in self.limits.items()
        }
        sides = [
            ndtr(-rooms[i][side] / spread[:, i])
            for i, (lower, upper) in self.limits.items()
            for side, end in enumerate((upper, lower))
            if end is not None
        ]
        allowance = 1 - self.tolerances.reliability
        for i, (lower, upper) in self.limits.items():
            if lower is None and upper is None:
                continue
            above, below = rooms[i]
            others = sum(sides) - ndtr(-above.minimum(below) / spread[:, i])
            share = (allowance - others).clamp_min(allowance / len(sides))
            margin = -torch.special.ndtri(share) * spread[:, i]
            columns[i] = mean[:, i] + margin.where(above < below, -margin)
        return torch.stack(columns, -1)


def belief_of(
    model: Model,
    objectives: ObjectivesAndConstraints,
    tolerances: Tolerances | None,
    pending: Tensor | None = None,
) -> Belief:
    """Of the designs as they are made, if there are tolerances."""
    if tolerances is None:
        return Belief(model, pending)
    return BeliefAsMade(model, objectives, tolerances, pending)
