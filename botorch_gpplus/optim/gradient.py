"""Local optima over the continuous columns of a space."""

from collections.abc import Callable, Sequence

import torch
from botorch.generation.gen import gen_candidates_scipy
from torch import Tensor

from botorch_gpplus.linalg.lbfgs import maximize_in_box
from botorch_gpplus.linalg.tape import Replayed
from botorch_gpplus.optim.edges import along_edges
from botorch_gpplus.process_state import no_warnings, one_blas_thread
from botorch_gpplus.space.search_space import Constraint, Space

# The starts are the best of hundreds of points, so a short run reaches the top.
MAX_ITERATIONS = 20
MAX_LINE_STEPS = 5
# The relative gain in a step at which L-BFGS-B stops, and the absolute one at which SLSQP does.
TOLERANCE = 5e-4
CONSTRAINED_TOLERANCE = 1e-9
# L-BFGS-B's first step has length one, so it works in this share of the unit cube. A step across
# the whole cube would overshoot, and cost two more gradients.
FIRST_STEP = 0.25
# SLSQP may end a little outside, so inequalities are tightened by this much of the unit cube.
MARGIN = 1e-7
UNBOUNDED = [[-torch.inf], [torch.inf]]


class GradientSteps:
    """Works in the unit cube, so that the result does not depend on the inputs' units.

    Args:
        value: Maps `n x d` rows to `n` values, which should be of the order of one.
        space: Its discrete columns are held as they are in each start.
        is_recordable: Whether a tape may replay `value`.
    """

    def __init__(
        self, value: Callable[[Tensor], Tensor], space: Space, is_recordable: bool = True
    ) -> None:
        self.value = value
        self.space = space
        self.free = space.continuous
        self.is_free = torch.zeros_like(space.bounds[0], dtype=torch.bool)
        self.is_free[self.free] = True
        self.lower = space.bounds[0].where(self.is_free, 0)
        self.width = (space.bounds[1] - space.bounds[0]).where(self.is_free, 1)
        plain = self._value_and_gradient
        self.replayed = Replayed(plain) if is_recordable else plain

    def _at(self, X: Tensor) -> Tensor:
        return self.value(self.space.blanked(X))

    @torch.enable_grad()
    def _value_and_gradient(self, steps: Tensor) -> tuple[Tensor, Tensor]:
        steps = steps.detach().requires_grad_()
        value = self._at(self.lower + FIRST_STEP * self.width * steps)
        (gradient,) = torch.autograd.grad(value.sum(), steps)
        return value.detach(), gradient.nan_to_num(0, 0, 0) * self.is_free

    def _rescaled(self, constraints: Sequence[Constraint], margin: float = 0) -> list[Constraint]:
        movable = [c for c in constraints if set(c[0].tolist()) & set(self.free)]
        return [
            (
                i,
                c * self.width[i],
                rhs + float(margin * c.abs() @ self.width[i] - c @ self.lower[i]),
            )
            for i, c, rhs in movable
        ]

    def _maximize(self, unit: Tensor) -> Tensor:
        inequalities = self._rescaled(self.space.inequalities, MARGIN)
        equalities = self._rescaled(self.space.equalities)
        if not (inequalities or equalities):
            box = unit.new_tensor([[0], [1]]).where(self.is_free, unit.new_tensor(UNBOUNDED))
            options = {"maxiter": MAX_ITERATIONS, "maxls": MAX_LINE_STEPS, "ftol": TOLERANCE}
            # A NaN in a held column stands for a calibrated value, and SciPy can't carry it.
            if unit.isfinite().all():
                starts = unit / FIRST_STEP
                box = box / FIRST_STEP
                steps, _ = maximize_in_box(self.replayed, starts, box, factr=None, **options)
                return FIRST_STEP * steps
        # BoTorch warns whenever a run ends early; each result is scored and checked afterwards.
        with no_warnings, one_blas_thread, torch.enable_grad():
            found, _ = gen_candidates_scipy(
                unit.unsqueeze(1),
                lambda U: self._at(self.lower + self.width * U[:, 0]),  # type: ignore[arg-type]
                lower_bounds=0.0,
                upper_bounds=1.0,
                inequality_constraints=inequalities or None,
                equality_constraints=equalities or None,
                fixed_features={i: unit[:, i] for i in self.space.choices} or None,
                options={
                    "maxiter": MAX_ITERATIONS,
                    "ftol": CONSTRAINED_TOLERANCE,
                    "max_optimization_problem_aggregation_size": 1,
                },
            )
        return found.detach().squeeze(1)

    def __call__(self, X: Tensor) -> Tensor:
        """Map `n x d` allowed starts to the allowed points that they lead to."""
        space = self.space
        free = self.free
        if not free:
            return X
        unit = (X - self.lower) / self.width.clamp_min(torch.finfo(X.dtype).tiny)
        found = self.lower + self.width * self._maximize(unit.clamp(0, 1).where(self.is_free, X))
        found = space.blanked(space.balanced(found.clamp(*space.bounds).where(self.is_free, X)))
        if space.forbidden is not None:
            # Only an optimisation that ends in a forbidden region pays for the slower search.
            for row in space.forbidden(found).nonzero()[:, 0].tolist():
                found[row] = along_edges(self._at, X[row], space)
            found = space.mended(space.blanked(space.balanced(found)))
        return found.where(space.feasible(found).unsqueeze(-1), X)
