"""What a campaign seeks, as columns of a model's outputs."""

import copy
import math
from collections.abc import Mapping, Sequence

import torch
from botorch.utils.multi_objective import is_non_dominated
from botorch.utils.multi_objective.hypervolume import infer_reference_point
from botorch.utils.probability.utils import log_ndtr
from torch import Tensor

from botorch_gpplus.models.scale import Scales

# `merit` takes each mean as known to this share of their spread, so that its feasibility is nearly
# certain, and the points that miss a limit are still ranked by how far.
MERIT_SPREAD = 1e-3
Limits = tuple[float | None, float | None]


def _log_chance_between(lower: Tensor, upper: Tensor) -> Tensor:
    """For a standard normal. BoTorch's `log_prob_normal_in` reads from the device."""
    mirrored = lower + upper > 0
    near = log_ndtr(upper.where(~mirrored, -lower))
    far = log_ndtr(lower.where(~mirrored, -upper))
    return near + (-(far - near).clamp_max(-1e-30).expm1()).log()


class ObjectivesAndConstraints:
    """Which outputs are objectives, in which direction, and which are constrained.

    An objective in `set_points`, by its place among the objectives, is the distance from that
    value, and is minimised.
    """

    def __init__(
        self,
        num_outputs: int,
        maximize: bool | Sequence[bool],
        constraints: Mapping[int, Limits],
        ref_point: Sequence[float | None] | None,
        set_points: Mapping[int, float] | None = None,
    ) -> None:
        self.num_outputs = num_outputs
        self.constraints = dict(constraints)
        for output, (lower, upper) in self.constraints.items():
            if output not in range(num_outputs):
                raise ValueError(f"constraints names output {output}; there are {num_outputs}.")
            unbounded = lower is None and upper is None
            if unbounded or (lower is not None and upper is not None and not lower < upper):
                raise ValueError(f"constraints[{output}] needs lower < upper: {lower}, {upper}.")
        self.objective_outputs = [i for i in range(num_outputs) if i not in self.constraints]
        directions = list(maximize) if isinstance(maximize, Sequence) else [maximize]
        if not self.objective_outputs or len(directions) != len(self.objective_outputs):
            raise ValueError(
                f"maximize needs one direction for each unconstrained output, "
                f"{self.objective_outputs}, got {maximize}."
            )
        if ref_point is not None and not len(ref_point) == len(directions) > 1:
            raise ValueError("ref_point is for several objectives, and needs a value for each.")
        self.signs = [1.0 if direction else -1.0 for direction in directions]
        self.ref_point = ref_point
        self.set_points = dict(set_points or {})

    def signed(self, Y: Tensor) -> Tensor:
        """Map `... x outputs` to the objectives' values, signed so that more is better."""
        gains = Y[..., self.objective_outputs] * Y.new_tensor(self.signs)
        for i, value in self.set_points.items():
            gains[..., i] = -(Y[..., self.objective_outputs[i]] - value).abs()
        return gains

    def reference_point(self, gains: Tensor) -> Tensor:
        """`ref_point`, signed like the `n x m` gains, and inferred from them where it is None."""
        reference = infer_reference_point(gains[is_non_dominated(gains)])
        for i, given in enumerate(self.ref_point or ()):
            if given is not None:
                reference[i] = self.signs[i] * given
        return reference

    def without_reference(self) -> "ObjectivesAndConstraints":
        """A copy whose reference point is inferred, for a source that may be biased."""
        objectives = copy.copy(self)
        objectives.ref_point = None
        return objectives

    def with_limits(self, constraints: Mapping[int, Limits]) -> "ObjectivesAndConstraints":
        """A copy with other limits on the same outputs."""
        objectives = copy.copy(self)
        objectives.constraints = dict(constraints)
        return objectives

    def is_feasible(self, Y: Tensor) -> Tensor:
        """Whether each row of `n x m` values is within every limit."""
        met = torch.ones_like(Y[:, 0], dtype=torch.bool)
        for i, (lower, upper) in self.constraints.items():
            met &= Y[:, i] >= (-math.inf if lower is None else lower)
            met &= Y[:, i] <= (math.inf if upper is None else upper)
        return met

    def merit(self, mean: Tensor) -> Tensor:
        """Map means, `n x m`, to `n` scores: a point's best rank in an objective, if feasible."""
        ranks = self.signed(mean).argsort(0).argsort(0).amax(-1)
        spread = MERIT_SPREAD * mean.std(0, correction=0).expand_as(mean) + 1e-30
        return ranks + self.log_feasibility(mean, spread)

    def on(self, scale: Scales) -> "ObjectivesAndConstraints":
        """A copy with the limits on the models' Gaussian scales."""
        opt_config = copy.copy(self)
        opt_config.constraints = {}
        for i, limits in self.constraints.items():
            results = scale.to_results(scale.X.new_zeros(2, self.num_outputs))
            results[:, i] = results.new_tensor([limit or 0.0 for limit in limits])
            ends = zip(limits, scale.from_results(results)[:, i].tolist(), strict=True)
            lower, upper = (
                end if limit is not None and math.isfinite(limit) else None for limit, end in ends
            )
            opt_config.constraints[i] = (lower, upper)
        return opt_config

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
