"""The log expected improvement of a target evaluation, from independent outputs."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from botorch.acquisition.analytic import _log_ei_helper
from botorch.utils.multi_objective.box_decompositions import FastNondominatedPartitioning
from botorch.utils.probability.utils import log_phi
from torch import Tensor

from botorch_gpplus.acquisition.belief import Belief
from botorch_gpplus.acquisition.objectives import ObjectivesAndConstraints
from botorch_gpplus.models.scale import Scales

# The nodes of an integral over a Gaussian, and how many standard deviations they reach.
NUM_NODES = 32
REACH = 6.0
# Differences are kept above this share of the numbers that they are taken between, for rounding.
RESOLUTION = 1e-6
# The expected maximum of two standard normals.
LUCK = 1 / math.sqrt(math.pi)
# A fail does not say by how far, so a pass keeps a chance of a few percent beside it, and a large
# gain there would draw trial after trial. So a verdict's standard deviation counts for this share.
VERDICT_DOUBT = 0.3
# With more objectives the exact cells are too many, and so many directions stand in for them.
MAX_EXACT_OBJECTIVES = 4
NUM_DIRECTIONS = 64


def _orthants(reference: Tensor, gains: Tensor) -> Tensor:
    """`2 x directions x m` cells that nothing dominates, from the front out to infinity.

    Each begins where a ray from `reference` leaves what the `n x m` gains dominate. To get into it
    is to improve the Chebyshev scalarisation of that direction. The cells overlap, so their
    sum ranks designs but is no hypervolume.
    """
    lead = (gains - reference).clamp_min(0)
    spans = torch.maximum(lead.amax(0), gains.amax(0) - gains.amin(0)).clamp_min(1e-30)
    engine = torch.quasirandom.SobolEngine(len(reference), scramble=True, seed=0)
    unit = engine.draw(NUM_DIRECTIONS, dtype=torch.double).to(gains)
    directions = spans * torch.special.ndtri(0.5 + unit / 2).clamp_min(RESOLUTION)
    reach = (lead.unsqueeze(-2) / directions).amin(-1).amax(0)
    corners = reference + reach.unsqueeze(-1) * directions
    return torch.stack([corners, torch.full_like(corners, math.inf)])


class _Level(NamedTuple):
    """Gains to exceed, `cells x objectives`, and where the Gaussians do: from `start` to `end`.

    For a set point these are the two sides of it. Other objectives are signed, and have no end.
    """

    gain: Tensor
    start: Tensor
    end: Tensor


class Improvement:
    """Expected improvement, or expected hypervolume improvement, times the chance of feasibility.

    Improvement is in the user's units, whatever scale the outputs are Gaussian on. For a set point
    t it is E[(r − |y − t|)⁺], where r is the least distance so far.

    Args:
        opt_config: The objectives and constraints.
        scale: The way from the Gaussian scales to the user's units.
        expected: The posterior mean in those units, `n x m`, at the points to improve on.
        mean: The mean of the Gaussians there.
        std: Their standard deviation.
        power: With 2, the improvement towards a set point is that of the squared distance.
        doubt: The factor on each output's standard deviation in the chance of feasibility.
    """

    def __init__(
        self,
        opt_config: ObjectivesAndConstraints,
        scale: Scales,
        expected: Tensor,
        mean: Tensor,
        std: Tensor,
        power: int = 1,
        doubt: Tensor | float = 1.0,
    ) -> None:
        self.doubt = doubt
        self.power = power
        self.opt_config = opt_config.on(scale)
        self.scale = scale
        gains = opt_config.signed(expected)
        feasible = gains[self.opt_config.log_feasibility(mean, std) > math.log(0.5)]
        self.cells: Tensor | None = None
        if not len(feasible):
            return
        if len(opt_config.objective_outputs) == 1:
            self.cells = torch.stack([feasible.amax(0, True), torch.full_like(gains[:1], math.inf)])
        elif len(opt_config.objective_outputs) > MAX_EXACT_OBJECTIVES:
            self.cells = _orthants(opt_config.reference_point(feasible), feasible)
        else:
            reference = opt_config.reference_point(feasible)
            self.cells = FastNondominatedPartitioning(reference, feasible).get_hypercell_bounds()
        self.outputs = mean.new_tensor(opt_config.objective_outputs, dtype=torch.long)
        self.signs = mean.new_tensor(opt_config.signs)
        self.zero = torch.zeros_like(mean[:1])
        points = [opt_config.set_points.get(i, math.nan) for i in range(len(self.signs))]
        self.has_set_point = mean.new_tensor(points).isfinite()
        self.set_points = mean.new_tensor(points).nan_to_num()
        ends = scale.to_results(torch.cat([self.zero, self.zero + 1]))
        self.typical = ends[:1]
        self.slope = ends.diff(dim=0)[:, self.outputs]
        shares = (torch.arange(NUM_NODES, dtype=mean.dtype, device=mean.device) + 0.5) / NUM_NODES
        self.shares = shares.view(-1, 1, 1, 1)
        lower, upper = self.cells
        self.is_closed = upper.isfinite()
        self.lower = self._level(lower)
        self.upper = self._level(upper.where(self.is_closed, lower))

    def _through(
        self, convert: Callable[[Tensor], Tensor], objectives: Tensor, filler: Tensor
    ) -> Tensor:
        """Convert the objectives' values; the other outputs stand at `filler`."""
        values = filler.expand(*objectives.shape[:-1], -1).index_copy(-1, self.outputs, objectives)
        return convert(values).index_select(-1, self.outputs)

    def _level(self, gain: Tensor) -> _Level:
        # A set point that has been hit exactly still has a neighbourhood worth finding.
        radius = (-gain).maximum(RESOLUTION * self.slope)
        start, end = (
            self._through(
                self.scale.from_results,
                side.where(self.has_set_point, gain * self.signs),
                self.typical,
            )
            for side in (self.set_points - radius, self.set_points + radius)
        )
        start = start.where(self.has_set_point, start * self.signs)
        return _Level((-radius).where(self.has_set_point, gain), start, end)

    def _log_excess(self, mean: Tensor, std: Tensor, level: _Level) -> Tensor:
        """log E[(gain − level)⁺], `n x cells x objectives`, from the objectives' Gaussians."""
        above = self._log_excess_above(mean * self.signs, std, level)
        if not self.opt_config.set_points:
            return above
        return self._log_excess_between(mean, std, level).where(self.has_set_point, above)

    def _log_excess_above(self, mean: Tensor, std: Tensor, level: _Level) -> Tensor:
        """A signed Gaussian's own expected excess, times the scale's mean slope above the level."""
        u = (mean - level.start) / std
        if self.scale.is_linear:
            return _log_ei_helper(u) + (std * self.slope).log()
        first = (-u).clamp_min(-REACH)
        last = (first.clamp_min(0).square() + REACH**2).sqrt()
        width = torch.where(first > 0, REACH**2 / (last + first.abs()), last - first)
        steps = self.shares * width
        weights = (-steps * (first + 0.5 * steps)).softmax(0)
        # A rise is kept above rounding, so that the slope is known where the level is out of reach.
        rise = (std * (steps + first + u)).clamp_min(RESOLUTION * (1 + level.start.abs()))
        values = (level.start.double() + rise.double()) * self.signs
        results = self._through(self.scale.to_results, values, self.zero.double())
        slope = (weights * (results * self.signs - level.gain)).sum(0) / (weights * rise).sum(0)
        return _log_ei_helper(u) + (std.log() + slope.clamp_min(1e-300).log()).to(u)

    def _log_excess_between(self, mean: Tensor, std: Tensor, level: _Level) -> Tensor:
        """The midpoint rule, over the part of the interval that holds the Gaussian's mass in it."""
        first = (level.start - mean) / std
        last = (level.end - mean) / std
        nearest = first.clamp_min(0) + last.clamp_max(0)
        reach = (nearest.square() + REACH**2).sqrt()
        first = first.maximum(-reach)
        last = last.minimum(reach)
        width = (last - first).clamp_min(torch.finfo(std.dtype).tiny)
        nodes = first + self.shares * width
        results = self._through(self.scale.to_results, mean + std * nodes, self.zero)
        radius = level.gain.abs() ** self.power
        excess = radius - (results - self.set_points).abs() ** self.power
        log_excess = (
            excess.maximum(RESOLUTION * radius).clamp_min(torch.finfo(std.dtype).tiny).log()
        )
        return (log_phi(nodes) + log_excess).logsumexp(0) + (width / NUM_NODES).log()

    def __call__(self, mean: Tensor, std: Tensor) -> Tensor:
        """Map the Gaussians, `n x m`, to `n` logs. Until a point is feasible, only that counts."""
        feasibility = self.opt_config.log_feasibility(mean, std * self.doubt)
        if self.cells is None:
            return feasibility
        mean, std = (part.index_select(-1, self.outputs).unsqueeze(-2) for part in (mean, std))
        # In a cell, independence gives Π E[(min(f, upper) − lower)⁺] = Π (EI_lower − EI_upper).
        side = self._log_excess(mean, std, self.lower)
        if 1 < len(self.outputs) <= MAX_EXACT_OBJECTIVES:
            beyond = self._log_excess(mean, std, self.upper) - side
            side = side + torch.where(self.is_closed, (-beyond.clamp_max(-1e-12).expm1()).log(), 0)
        return side.sum(-1).logsumexp(-1) + feasibility


def improvement_on(
    belief: Belief, objectives: ObjectivesAndConstraints, designs: Tensor, power: int = 1
) -> Improvement:
    """The improvement on what is expected of the `n x d` target rows `designs`.

    The best of several settled points will be better than their means, so they count as lucky.
    """
    mean, std = belief.gaussians(designs)
    hoped = mean
    if len(belief.settled):
        is_settled = (designs.unsqueeze(-2) == belief.settled).all(-1).any(-1, keepdim=True)
        signs = mean.new_zeros(belief.num_outputs)
        signs[objectives.objective_outputs] = mean.new_tensor(objectives.signs)
        hoped = mean + LUCK * signs * is_settled * Belief(belief.model).gaussians(designs)[1]
    expected, _ = Scales(belief.scales, designs).result_moments(hoped, std)
    verdicts = [
        model.response.pass_fail for model in belief.fitted for _ in range(model.num_outputs)
    ]
    doubt = mean.new_tensor([VERDICT_DOUBT if is_verdict else 1 for is_verdict in verdicts])
    scale = Scales(belief.scales, designs[:1])
    return Improvement(objectives, scale, expected, mean, std, power, doubt)
