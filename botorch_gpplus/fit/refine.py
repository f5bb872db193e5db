"""Optimises a big table's hyperparameters on the whole table, where the noise hides detail.

A group of 250 rows can't see an effect that is much smaller than the noise, so the groups' fit
turns such an input off, and further rows then stop helping. If inducing rows carry the process to
within the noise, the likelihood of all rows is affordable, and it does see those effects.
"""

import torch
from torch import Tensor

from botorch_gpplus import progress
from botorch_gpplus.fit.hamiltonian import Chains
from botorch_gpplus.linalg.lbfgs import maximize_in_box
from botorch_gpplus.linalg.subsets import one_table, pilot_rows

# These bound the time and the memory. A gradient costs about 30 microseconds and 10 kB a row.
RANK = 128
MAX_ROWS = 50_000
ITERATIONS = 25
# An input that is turned off has no gradient to bring it back, so it starts at least this far on,
# in standard deviations of the prior.
LEAST_LOG_RATE = -1.0
# The most variance that the inducing rows may leave, relative to the noise. Their likelihood treats
# it as noise that varies by row, so where the true noise varies, it gains from leaving ever more.
MAX_LEFT = 1


def refine(chains: Chains) -> Tensor | None:
    """The optimum near the last chain, `batch x 1 x size`, or None if the groups' draws stand."""
    objective = chains.objective
    model = chains.objective.model
    if not objective.is_big or objective.has_stock or objective.train_draws > 1:
        return None
    if objective.sides.any():  # the likelihood through inducing rows takes no limits
        return None
    X = model.train_inputs[0]
    layout = model.layout
    # A few rows of the target, or a calibration, need draws more than they need this detail.
    if layout.calibration_priors or layout.on_target(one_table(X)).double().mean() < 0.5:
        return None
    generator = torch.Generator().manual_seed(0)
    table = objective.on_rows([pilot_rows(X, layout, MAX_ROWS, generator)])
    start = chains.points[..., -1:, :]
    unit = chains.mass[..., -1:, :].rsqrt()
    with torch.no_grad():
        inducing = table.inducing_rows(start, RANK)

    @torch.no_grad()
    def is_carried(points: Tensor) -> bool:
        return bool(table.through_inducing_rows(points, inducing)[1].max() <= MAX_LEFT)

    if not is_carried(start):
        return None
    start = start.clamp_min(LEAST_LOG_RATE).where(table.entries_of("numeric.log_rate"), start)

    @torch.enable_grad()
    def value_and_gradient(steps: Tensor) -> tuple[Tensor, Tensor]:
        progress.step("refining on the whole table")
        steps = steps.detach().requires_grad_()
        value, left = table.through_inducing_rows(start + unit * steps, inducing)
        gradient = torch.autograd.grad(value.sum(), steps)[0].nan_to_num()
        # Without a gradient, an ascent that has left too much stops at once.
        return value.detach(), gradient * (left <= MAX_LEFT).unsqueeze(-1)

    limits = torch.stack([(bound - start) / unit for bound in (table.lower, table.upper)])
    lower, upper = limits.flatten(1, -2)
    bounds = torch.stack([lower.amax(0), upper.amin(0)])
    steps, values = maximize_in_box(value_and_gradient, 0 * start, bounds, maxiter=ITERATIONS)
    optimum = start + unit * steps
    return optimum if values.isfinite().all() and is_carried(optimum) else None
