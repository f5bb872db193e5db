"""The log expected improvement of a target evaluation, from independent outputs."""

import copy
import math
from collections.abc import Callable, Mapping, Sequence

import torch
from botorch.acquisition.analytic import _log_ei_helper
from botorch.utils.multi_objective import is_non_dominated
from botorch.utils.multi_objective.box_decompositions import FastNondominatedPartitioning
from botorch.utils.multi_objective.hypervolume import infer_reference_point
from botorch.utils.probability.utils import log_ndtr
from torch import Tensor

from botorch_gpplus.models.scale import TargetScale

Limits = tuple[float | None, float | None]
# The nodes that average a curved scale's slope, and how many standard deviations they reach.
NUM_NODES, REACH = 32, 6.0


def _log_chance_between(lower: Tensor, upper: Tensor) -> Tensor:
    """For a standard normal. BoTorch's `log_prob_normal_in` reads from the device."""
    mirrored = lower + upper > 0
    near, far = log_ndtr(upper.where(~mirrored, -lower)), log_ndtr(lower.where(~mirrored, -upper))
    return near + (-(far - near).clamp_max(-1e-30).expm1()).log()


class Goal:
    """Which outputs are objectives, in which direction, and which are constrained."""

    def __init__(
        self,
        num_outputs: int,
        maximize: bool | Sequence[bool],
        constraints: Mapping[int, Limits],
        ref_point: Sequence[float | None] | None,
    ) -> None:
        self.num_outputs, self.constraints = num_outputs, dict(constraints)
        for output, (lower, upper) in self.constraints.items():
            if output not in range(num_outputs):
                raise ValueError(f"constraints names output {output}; there are {num_outputs}.")
            unbounded = lower is None and upper is None
            if unbounded or (lower is not None and upper is not None and not lower < upper):
                raise ValueError(f"constraints[{output}] needs lower < upper: {lower}, {upper}.")
        self.objectives = [i for i in range(num_outputs) if i not in self.constraints]
        directions = list(maximize) if isinstance(maximize, Sequence) else [maximize]
        if not self.objectives or len(directions) != len(self.objectives):
            raise ValueError(
                f"maximize needs one direction for each unconstrained output, {self.objectives}, "
                f"got {maximize}."
            )
        if ref_point is not None and not len(ref_point) == len(directions) > 1:
            raise ValueError("ref_point is for several objectives, and needs a value for each.")
        self.signs = [1.0 if direction else -1.0 for direction in directions]
        self.ref_point = ref_point

    def gains(self, Y: Tensor) -> Tensor:
        return Y[..., self.objectives] * Y.new_tensor(self.signs)

    def merit(self, mean: Tensor) -> Tensor:
        """Map means, `n x m`, to `n` scores: a point's best rank in an objective, if feasible."""
        ranks = self.gains(mean).argsort(0).argsort(0).amax(-1)
        spread = 1e-3 * mean.std(0, correction=0).expand_as(mean) + 1e-30
        return ranks + self.log_feasibility(mean, spread)

    def on(self, scale: TargetScale) -> "Goal":
        """The same goal, with its limits on the models' Gaussian scales."""
        goal = copy.copy(self)
        goal.constraints = {}
        for i, limits in self.constraints.items():
            results = scale.to_results(scale.X.new_zeros(2, self.num_outputs))
            results[:, i] = results.new_tensor([limit or 0.0 for limit in limits])
            ends = zip(limits, scale.from_results(results)[:, i].tolist(), strict=True)
            lower, upper = (
                end if limit is not None and math.isfinite(limit) else None for limit, end in ends
            )
            goal.constraints[i] = (lower, upper)
        return goal

    def log_feasibility(self, mean: Tensor, std: Tensor) -> Tensor:
        total = mean.new_zeros(mean.shape[:-1])
        for i, (lower, upper) in self.constraints.items():
            below, above = (
                None if b is None else (b - mean[..., i]) / std[..., i] for b in (lower, upper)
            )
            if below is not None and above is not None:
                total = total + _log_chance_between(below, above)
            elif below is not None:
                total = total + log_ndtr(-below)
            elif above is not None:
                total = total + log_ndtr(above)
        return total


class Improvement:
    """Expected improvement, or expected hypervolume improvement, times the chance of feasibility.

    Improvement is in the user's units, whatever scale the outputs are Gaussian on.

    Args:
        goal: The objectives and constraints.
        scale: The way from the Gaussian scales to the user's units.
        expected: The posterior mean in those units, `n x m`, at the points to improve on.
        mean: The mean of the Gaussians there.
        std: Their standard deviation.
    """

    def __init__(
        self, goal: Goal, scale: TargetScale, expected: Tensor, mean: Tensor, std: Tensor
    ) -> None:
        self.goal, self.scale = goal.on(scale), scale
        gains = goal.gains(expected)
        feasible = gains[self.goal.log_feasibility(mean, std) > math.log(0.5)]
        self.cells: Tensor | None = None
        if not len(feasible):
            return
        if len(goal.objectives) == 1:
            self.cells = torch.stack([feasible.amax(0, True), torch.full_like(gains[:1], math.inf)])
            return
        reference = infer_reference_point(feasible[is_non_dominated(feasible)])
        for i, given in enumerate(goal.ref_point or ()):
            if given is not None:
                reference[i] = goal.signs[i] * given
        self.cells = FastNondominatedPartitioning(reference, feasible).get_hypercell_bounds()

    def _through(
        self, convert: Callable[[Tensor], Tensor], gains: Tensor, filler: Tensor
    ) -> Tensor:
        """Convert the objectives' signed values; the other outputs stand at `filler`."""
        values = filler.expand(*gains.shape[:-1], -1).clone()
        values[..., self.goal.objectives] = gains * gains.new_tensor(self.goal.signs)
        return self.goal.gains(convert(values))

    def _log_excess(self, mean: Tensor, std: Tensor, level: Tensor) -> Tensor:
        """log E[(gain − level)⁺], `n x cells x objectives`, from the gain's Gaussian.

        That is the Gaussian's own expected excess, times the scale's mean slope above the level.
        """
        zero = mean.new_zeros(1, self.goal.num_outputs)
        start = self._through(self.scale.from_results, level, self.scale.to_results(zero))
        u = (mean - start) / std
        if self.scale.is_linear:
            ends = self.scale.to_results(torch.cat([zero, zero + 1]))
            return _log_ei_helper(u) + (std * ends.diff(dim=0)[:, self.goal.objectives]).log()
        first = (-u).clamp_min(-REACH)
        last = (first.clamp_min(0).square() + REACH**2).sqrt()
        width = torch.where(first > 0, REACH**2 / (last + first.abs()), last - first)
        shares = (torch.arange(NUM_NODES, dtype=u.dtype, device=u.device) + 0.5) / NUM_NODES
        steps = shares.view(-1, 1, 1, 1) * width
        weights = (-steps * (first + 0.5 * steps)).softmax(0)
        # A rise is kept above rounding, so that the slope is known where the level is out of reach.
        rise = (std * (steps + first + u)).clamp_min(1e-6 * (1 + start.abs()))
        excess = (
            self._through(self.scale.to_results, start.double() + rise.double(), zero.double())
            - level
        )
        slope = (weights * excess).sum(0) / (weights * rise).sum(0)
        return _log_ei_helper(u) + (std.log() + slope.clamp_min(1e-300).log()).to(u)

    def __call__(self, mean: Tensor, std: Tensor) -> Tensor:
        """Map the Gaussians, `n x m`, to `n` logs. Until a point is feasible, only that counts."""
        feasibility = self.goal.log_feasibility(mean, std)
        if self.cells is None:
            return feasibility
        gain, std = self.goal.gains(mean).unsqueeze(-2), std[..., None, self.goal.objectives]
        # In a cell, independence gives Π E[(min(f, upper) − lower)⁺] = Π (EI_lower − EI_upper).
        lower, upper = self.cells
        side = self._log_excess(gain, std, lower)
        if len(self.goal.objectives) > 1:
            beyond = self._log_excess(gain, std, upper.where(upper.isfinite(), lower)) - side
            side = side + torch.where(
                upper.isfinite(), (-beyond.clamp_max(-1e-12).expm1()).log(), 0
            )
        return side.sum(-1).logsumexp(-1) + feasibility
