"""The log expected improvement of a target evaluation, from independent Gaussian outputs."""

import math
from collections.abc import Mapping, Sequence

import torch
from botorch.acquisition.analytic import _log_ei_helper
from botorch.utils.multi_objective import is_non_dominated
from botorch.utils.multi_objective.box_decompositions import FastNondominatedPartitioning
from botorch.utils.multi_objective.hypervolume import infer_reference_point
from botorch.utils.probability.utils import log_ndtr, log_prob_normal_in
from torch import Tensor

Limits = tuple[float | None, float | None]


class Goal:
    """Which outputs are objectives, in which direction, and which are constrained."""

    def __init__(
        self,
        num_outputs: int,
        maximize: bool | Sequence[bool],
        constraints: Mapping[int, Limits],
        ref_point: Sequence[float | None] | None,
    ) -> None:
        self.constraints = dict(constraints)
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

    def log_feasibility(self, mean: Tensor, std: Tensor) -> Tensor:
        total = mean.new_zeros(mean.shape[:-1])
        for i, (lower, upper) in self.constraints.items():
            below, above = (
                None if b is None else (b - mean[..., i]) / std[..., i] for b in (lower, upper)
            )
            if below is not None and above is not None:
                total = total + log_prob_normal_in(below, above)
            elif below is not None:
                total = total + log_ndtr(-below)
            elif above is not None:
                total = total + log_ndtr(above)
        return total


class Improvement:
    """Expected improvement, or expected hypervolume improvement, times the chance of feasibility.

    Args:
        goal: The objectives and constraints.
        mean: The posterior mean, `n x m`, at the points that the target has evaluated.
        std: The posterior standard deviation there.
    """

    def __init__(self, goal: Goal, mean: Tensor, std: Tensor) -> None:
        self.goal = goal
        gains = goal.gains(mean)
        feasible = gains[goal.log_feasibility(mean, std) > math.log(0.5)]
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

    def __call__(self, mean: Tensor, std: Tensor) -> Tensor:
        """Map two `n x m` tensors to `n` logs. Until a point is feasible, only that counts."""
        feasibility = self.goal.log_feasibility(mean, std)
        if self.cells is None:
            return feasibility
        gain, std = self.goal.gains(mean).unsqueeze(-2), std[..., None, self.goal.objectives]
        # In a cell, independence gives Π E[(min(f, upper) − lower)⁺] = Π (EI_lower − EI_upper).
        lower, upper = self.cells
        side = _log_ei_helper((gain - lower) / std)
        if len(self.goal.objectives) > 1:
            beyond = _log_ei_helper((gain - upper.where(upper.isfinite(), lower)) / std) - side
            side = side + torch.where(
                upper.isfinite(), (-beyond.clamp_max(-1e-12).expm1()).log(), 0
            )
        return (side + std.log()).sum(-1).logsumexp(-1) + feasibility
