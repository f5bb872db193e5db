"""Local search: discrete moves and gradient steps in turn, weighed by the chance of success."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import normalize

from botorch_gpplus.acquisition.formula import Formula
from botorch_gpplus.optim.gradient import GradientSteps
from botorch_gpplus.space.lookup import key_of
from botorch_gpplus.space.search_space import Space
from botorch_gpplus.space.success import SuccessModel

# Distances in the unit cube, within which a point counts as one already tried.
SAME_ROW = 1e-11
REPEAT_RADIUS = 1e-3
# Within this distance of a failure, a point must be nearer still to a success.
FAILURE_RADIUS = 0.1
# Discrete moves and gradient steps take turns at most this often.
MAX_ROUNDS = 3
# The steps uphill that are tried, in the unit cube. The longest end in one of its corners.
STEP_LENGTHS = (0.004, 0.012, 0.03, 0.07, 0.15, 0.3, 0.7, 3.0)
# Rows that are scored in one call, which bounds the memory.
ROWS_AT_ONCE = 1024
# A chance of success below e^-300 would overflow as the divisor of a loss.
LEAST_LOG_WEIGHT = -300


@dataclass
class LocalSearch:
    """Scores rows, and improves the best of some random ones.

    Attributes:
        formula: Gives the value of each row.
        allowed: Maps `n x d` rows to whether each may be chosen.
        success: Weighs a value by the chance that the trial works.
        taken: `n x d` points not to choose again.
    """

    formula: Formula
    allowed: Callable[[Tensor], Tensor]
    success: SuccessModel | None
    taken: Tensor

    def weighted(self, X: Tensor) -> Tensor:
        value = self.formula.value(X)
        if self.success is None:
            return value
        log_weight = self.success.log_weight(X)
        if self.formula.is_log:
            return value + log_weight
        # A loss grows with the risk.
        return value * (value.sign() * log_weight.clamp_min(LEAST_LOG_WEIGHT)).exp()

    @torch.no_grad()
    def scores(self, X: Tensor, among: Tensor | bool = True) -> Tensor:
        """The weighted values, and −inf for a row that is not allowed or not marked in `among`."""
        scores = torch.full_like(X[:, 0], -math.inf)
        if len(X) and len(rows := (self.allowed(X) & among).nonzero()[:, 0]):
            if len(rows) > ROWS_AT_ONCE:  # a design's rows share work if they are scored together
                rows = rows[key_of(self.formula.layout.at_source(X[rows])).argsort()]
            scores[rows] = torch.cat([self.weighted(part) for part in X[rows].split(ROWS_AT_ONCE)])
        return scores.masked_fill(scores.isnan(), -math.inf)

    def is_beside_failure(self, X: Tensor, space: Space) -> Tensor:
        if self.success is None:
            return torch.zeros_like(X[:, 0], dtype=torch.bool)
        to_failure, to_success = (
            space.distance(X, others, exact_steps=False)
            for others in (self.success.failed, self.success.worked)
        )
        return (to_failure <= FAILURE_RADIUS) & (to_failure < to_success)

    def scores_of_new(self, X: Tensor, space: Space) -> Tensor:
        """`scores`, and −inf also for a row that repeats another or is beside a failure."""
        is_new = space.is_apart(X, self.taken, REPEAT_RADIUS)
        return self.scores(X, is_new & ~self.is_beside_failure(X, space))

    def improved(self, X: Tensor, space: Space) -> Tensor:
        """The points on the way from the starts X to their local optima. Each keeps its source."""
        with torch.no_grad():
            size = 1 if self.formula.is_log else self.weighted(X).abs().max() + 1e-30
        gradient_steps = GradientSteps(
            lambda X: self.weighted(X) / size, space, self.formula.is_recordable
        )
        found = []
        for turn in range(MAX_ROUNDS):
            moved = self._discrete_moves(X, space)
            if turn and torch.equal(moved.nan_to_num(), X.nan_to_num()):
                break
            X = gradient_steps(moved)
            found += [moved, X]
        return torch.cat(found)

    def nearby(self, X: Tensor, space: Space) -> Tensor:
        """Feasible points uphill of each row of X, and the first row's discrete neighbours."""
        found = [self._on_own_source(space).neighbours(X[:1])[0, 1:]]
        if free := space.continuous:
            with torch.enable_grad():
                starts = X.clone().requires_grad_()
                total = self.weighted(space.blanked(starts)).sum()
                (gradient,) = torch.autograd.grad(total, starts)
            width = space.bounds[1] - space.bounds[0]
            slope = torch.zeros_like(X)
            slope[:, free] = (gradient * width)[:, free].nan_to_num(0, 0, 0)
            is_blocked = torch.where(slope > 0, space.bounds[1] <= X, space.bounds[0] >= X)
            direction = normalize(slope.masked_fill(is_blocked, 0), dim=-1, eps=1e-30) * width
            lengths = X.new_tensor(STEP_LENGTHS).view(-1, 1, 1)
            found.append(space.balanced(space.snap((X + lengths * direction).flatten(0, 1))))
        X = space.mended(torch.cat(found))
        return X[space.feasible(X)]

    def _on_own_source(self, space: Space) -> Space:
        """One whose `neighbours` leave the source as it is."""
        others = {i: v for i, v in space.choices.items() if i != self.formula.layout.source_dim}
        return replace(space, choices=others)

    def _discrete_moves(self, X: Tensor, whole: Space) -> Tensor:
        """Change one discrete column at a time, while that helps."""
        space = self._on_own_source(whole)
        for _ in range(2 * sum(len(values) > 1 for values in space.choices.values())):
            options = space.neighbours(X)
            flat = whole.mended(options.flatten(0, 1))
            scores = self.scores_of_new(flat, whole).where(space.feasible(flat), -math.inf)
            choice = scores.view(len(X), -1).argmax(-1)
            if not choice.any():
                break
            X = flat.view_as(options)[torch.arange(len(X), device=X.device), choice]
        return X
