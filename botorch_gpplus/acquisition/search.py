"""The search for one new point."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace

import torch
from botorch.generation.gen import gen_candidates_scipy
from torch import Tensor

from botorch_gpplus.acquisition.base import SourceAcquisition
from botorch_gpplus.acquisition.space import Constraint, Space

# Distances in the unit cube, within which a point counts as one already tried.
SAME_ROW = 1e-11
REPEAT_RADIUS = 1e-3
FAILURE_RADIUS = 0.1
MAX_ROUNDS = 3


class Search:
    """Finds the best new point: by scoring a finite set, or by local search from random starts."""

    def __init__(
        self,
        acquisition: SourceAcquisition,
        space: Space,
        candidates: Tensor | None,
        num_restarts: int = 3,
        raw_samples: int = 192,
    ) -> None:
        self.acquisition, self.space = acquisition, space
        self.num_restarts, self.raw_samples = num_restarts, raw_samples
        self.listed = candidates is not None
        self.candidates = candidates if self.listed else space.enumerated()
        layout = acquisition.layout
        self.has_target = (
            layout.source_dim is None or layout.target_source in space.choices[layout.source_dim]
        )

    def _unused(self, X: Tensor, taken: Tensor, failed: Tensor) -> Tensor:
        radius = SAME_ROW if self.listed else REPEAT_RADIUS
        return X[self.space.distance(X, torch.cat([taken, failed])) > radius]

    def _from_failures(self, X: Tensor, failed: Tensor) -> Tensor:
        return self.space.distance(X, failed, exact_steps=False)

    def _allowed(self, X: Tensor) -> Tensor:
        """Rules that steer towards the target don't apply when it is not on offer."""
        return self.acquisition.allowed(X) if self.has_target else self.acquisition.affordable(X)

    @torch.no_grad()
    def _scores(self, X: Tensor, failed: Tensor) -> Tensor:
        scores = torch.cat([self.acquisition.value(part) for part in X.split(4096)])
        radius = SAME_ROW if self.listed else FAILURE_RADIUS
        usable = self._allowed(X) & ~scores.isnan() & (self._from_failures(X, failed) > radius)
        return scores.where(usable, -math.inf)

    def best(self, taken: Tensor, failed: Tensor, seed: int) -> tuple[Tensor, Tensor]:
        """The best point that repeats none of `taken`, and its value. Both are empty if none is."""
        X = self._explore(taken, failed, seed) if self.candidates is None else self.candidates
        X = self._unused(X, taken, failed)
        if not len(X):
            return X, X[:, 0]
        if self.candidates is not None:
            self.has_target = bool(self.acquisition.on_target(X).any())
        scores = self._scores(X, failed)
        if not scores.isfinite().any() and len(failed):
            # Failures cover the space, so keep as far from them as possible.
            scores = self._from_failures(X, failed).where(
                self._scores(X, failed[:0]).isfinite(), -math.inf
            )
        top = scores.argmax(0, keepdim=True)
        top = top[scores[top].isfinite()]
        return X[top], scores[top]

    def _explore(self, taken: Tensor, failed: Tensor, seed: int) -> Tensor:
        """Local optima, and the best random points in case those are repeats."""
        layout, generator = self.acquisition.layout, torch.Generator().manual_seed(seed)
        spaces = [self.space]
        if layout.source_dim is not None:
            codes = self.space.choices[layout.source_dim].tolist()
            spaces = [self.space.fixed({layout.source_dim: code}) for code in codes]
        promising = self.acquisition.promising(taken)
        starts, spare = [], []
        for space in spaces:
            around = space.perturbed(promising, self.raw_samples // 2 + 1, generator)
            X = torch.cat([space.sample(self.raw_samples, seed), around])
            if not len(X):
                raise ValueError("No point was found that satisfies the parameter constraints.")
            X = X[self._allowed(X)]
            if len(X):
                scores = self._scores(X, failed)
                scores[space.distance(X, taken) <= REPEAT_RADIUS] = -math.inf
                ranked = X[scores.argsort(descending=True)]
                starts.append(ranked[: self.num_restarts])
                spare.append(ranked[:8] if scores.isfinite().any() else X)
        if not starts:
            return taken[:0]
        X = torch.cat(starts)
        for turn in range(MAX_ROUNDS):
            moved = self._discrete_moves(X, taken, failed)
            if turn and torch.equal(moved.nan_to_num(), X.nan_to_num()):
                break
            X = self._gradient_steps(moved)
            spare += [moved, X]
        return torch.cat(spare)

    def _discrete_moves(self, X: Tensor, taken: Tensor, failed: Tensor) -> Tensor:
        """Change one discrete column at a time, while that helps. Each row keeps its source."""
        others = {
            i: v for i, v in self.space.choices.items() if i != self.acquisition.layout.source_dim
        }
        space = replace(self.space, choices=others)
        for _ in range(2 * sum(len(values) > 1 for values in others.values())):
            options = space.neighbours(X)
            flat = options.flatten(0, 1)
            usable = space.feasible(flat) & (self.space.distance(flat, taken) > REPEAT_RADIUS)
            choice = self._scores(flat, failed).where(usable, -math.inf).view(len(X), -1).argmax(-1)
            if not choice.any():
                break
            X = options[torch.arange(len(X), device=X.device), choice]
        return X

    def _gradient_steps(self, X: Tensor) -> Tensor:
        space, free = self.space, self.space.continuous
        if not free:
            return X
        # In the unit cube, so that the search does not depend on the inputs' units.
        lower, width = torch.zeros_like(X[0]), torch.ones_like(X[0])
        lower[free], width[free] = space.bounds[0, free], space.bounds.diff(dim=0)[0, free]

        def rescaled(
            constraints: Sequence[Constraint], margin: float = 0
        ) -> list[Constraint] | None:
            movable = [c for c in constraints if set(c[0].tolist()) & set(free)]
            return [
                (i, c * width[i], rhs + float(margin * c.abs() @ width[i] - c @ lower[i]))
                for i, c, rhs in movable
            ] or None

        unit = (X - lower) / width.clamp_min(1e-30)
        unit[:, free] = unit[:, free].clamp(0, 1)
        with torch.no_grad():
            size = 1 if self.acquisition.is_log else self.acquisition.value(X).abs().max() + 1e-30

        def objective(U: Tensor) -> Tensor:
            return self.acquisition.value(lower + width * U[:, 0]) / size

        constrained = bool(rescaled([*space.inequalities, *space.equalities]))
        # BoTorch warns whenever a run ends early; each result is scored and checked afterwards.
        with warnings.catch_warnings(record=True), torch.enable_grad():
            found, _ = gen_candidates_scipy(
                unit.unsqueeze(1),
                objective,  # type: ignore[arg-type]
                lower_bounds=0.0,
                upper_bounds=1.0,
                # SLSQP may end a little outside, and the result would then be thrown away.
                inequality_constraints=rescaled(space.inequalities, margin=1e-7),
                equality_constraints=rescaled(space.equalities),
                fixed_features={i: X[:, i] for i in space.choices} or None,
                options={"maxiter": 20, "max_optimization_problem_aggregation_size": 1}
                | ({"ftol": 1e-9} if constrained else {"maxls": 5}),
            )
        found = lower + width * found.detach().squeeze(1)
        found[:, free] = found[:, free].clamp(*space.bounds[:, free])
        return found.where(space.feasible(found).unsqueeze(-1), X)
