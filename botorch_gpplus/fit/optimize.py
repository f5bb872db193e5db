"""Point estimates: multi-start L-BFGS-B, and continuation in the noise floor."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from botorch.exceptions import ModelFittingError
from botorch.models import SingleTaskGP
from torch import Tensor

from botorch_gpplus.fit.objective import Objective, ObjectiveOptions
from botorch_gpplus.linalg.lbfgs import maximize_in_box
from botorch_gpplus.modules.likelihoods import SourceLikelihood


def maximize(objective: Objective, points: Tensor, max_iterations: int) -> tuple[Tensor, Tensor]:
    """Run L-BFGS-B from all `points` in step; return the optima and their values."""
    bounds = torch.stack([objective.lower, objective.upper])
    return maximize_in_box(objective.value_and_gradient, points, bounds, maxiter=max_iterations)


def best_of(points: Tensor, values: Tensor, count: int = 1) -> Tensor:
    """The `count` highest points of each batch."""
    if not values.amax(-1).isfinite().all():
        raise ModelFittingError(
            "No start gave a positive-definite covariance. Raise the likelihood's noise floor."
        )
    return points.take_along_dim(values.topk(count).indices.unsqueeze(-1), -2)


def check_counts(options: object, *names: str) -> None:
    for name in names:
        count = getattr(options, name)
        if count is not None and (not isinstance(count, int) or count < 1):
            raise ValueError(f"{name} must be a positive integer, got {count!r}.")


@dataclass(frozen=True, kw_only=True)
class MultiStart(ObjectiveOptions):
    """Keep the best optimum that L-BFGS-B finds from `num_starts` points.

    It also takes `use_priors`, `bounds`, `l1`, `l2` and `interval_penalty`.

    Args:
        num_starts: How many random points to optimise from, in one batch.
        max_iterations: Of L-BFGS-B.

    Example:
        >>> fit_gpytorch_mll(mll, fitter=MultiStart(num_starts=8), seed=0)
    """

    num_starts: int = 32
    max_iterations: int = 500

    def __post_init__(self) -> None:
        super().__post_init__()
        check_counts(self, "num_starts", "max_iterations")

    def _starts(self, objective: Objective, generator: torch.Generator) -> Tensor:
        starts = objective.starts(self.num_starts, generator)
        starts[..., 0, :] = objective.current()[..., -1, :].clamp(objective.lower, objective.upper)
        return starts

    def __call__(self, model: SingleTaskGP, generator: torch.Generator) -> None:
        objective = Objective(model, self)
        if objective.size:
            starts = self._starts(objective, generator)
            objective.store(best_of(*maximize(objective, starts, self.max_iterations)))


@dataclass(frozen=True, kw_only=True)
class Continuation(MultiStart):
    """Lower the noise floor through `floors`, warm-starting each step from the last one's optima.

    The step with the least leave-one-out error is kept, and so is its floor.

    Args:
        floors: The least noise variance at each step, relative to the responses' variance.

    Example:
        >>> fit_gpytorch_mll(mll, fitter=Continuation(floors=[1e-2, 1e-4, 1e-6]))
    """

    num_starts: int = 8
    floors: Sequence[float] = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.floors or not all(0 < floor < math.inf for floor in self.floors):
            raise ValueError(f"floors must be positive numbers, got {self.floors}.")

    def __call__(self, model: SingleTaskGP, generator: torch.Generator) -> None:
        if not isinstance(model.likelihood, SourceLikelihood) or model.likelihood.fixed is not None:
            raise ValueError("Continuation needs learnt noise: a SourceLikelihood, no train_Yvar.")
        objective = Objective(model, self)
        points = self._starts(objective, generator)
        optima = []
        errors = []
        floors = points.new_tensor(sorted(self.floors, reverse=True))
        for floor in floors:
            objective.ensemble.likelihood.floor.copy_(floor)
            points, values = maximize(objective, points, self.max_iterations)
            optima.append(points.take_along_dim(values.argmax(-1)[..., None, None], -2))
            error = objective.leave_one_out_error(optima[-1]).nan_to_num(math.inf)
            errors.append(error.where(values.amax(-1, keepdim=True).isfinite(), math.inf))
        scores = -torch.cat(errors, -1)
        objective.store(best_of(torch.cat(optima, -2), scores))
        model.likelihood.floor.copy_(floors[scores.argmax(-1)].view_as(model.likelihood.floor))
