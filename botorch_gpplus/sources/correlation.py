"""How far a source can be trusted: the correlation of its results with the target's values.

It is taken between functions that are drawn from the posterior, so it holds for every kind of
source. A hyperparameter such as the angle of `SourceRelation` would mislead. A rough, unrelated
source may be fitted as noise, or as a small discrepancy beside a shared process that hardly varies.
Its angle is then small, although it says nothing of the target.
"""

import math

import torch
from linear_operator.utils.cholesky import psd_safe_cholesky
from torch import Tensor
from torch.quasirandom import SobolEngine

from botorch_gpplus.linalg.solver import Solver
from botorch_gpplus.modules.layout import Layout

# The designs that a correlation is taken over. Its cost grows with their cube.
NUM_DESIGNS = 64
# With this many draws, about ten lie beyond each end of a 95% interval.
NUM_DRAWS = 400
# Keeps the covariance of nearly equal sources positive definite. It is a share of the prior's.
JITTER = 1e-9


def typical_designs(X: Tensor, layout: Layout, bounds: Tensor | None) -> Tensor:
    """`batch x NUM_DESIGNS x d` rows on the target, the same at each call.

    They fill a search's `bounds`. Without those they are some of the training rows X, whose inputs
    may hang together, and points in their range if the rows are too few.
    """
    with torch.device("cpu"):
        unit = SobolEngine(layout.num_dims, scramble=True, seed=0).draw(NUM_DESIGNS, dtype=X.dtype)
        order = torch.randperm(X.shape[-2], generator=torch.Generator().manual_seed(0))
    unit = unit.to(X.device)
    if bounds is None:
        lower, upper = X.aminmax(dim=-2, keepdim=True)
    else:
        lower, upper = bounds.to(X)
    designs = (lower + (upper - lower) * unit).expand(*X.shape[:-2], -1, -1).clone()
    for column, count in layout.levels.items():
        designs[..., column] = (count * unit[:, column]).floor()
    if bounds is None:
        chosen = order[:NUM_DESIGNS].to(X.device)
        designs[..., : len(chosen), :] = X[..., chosen, :]
    designs[..., list(layout.calibration_priors)] = torch.nan
    return layout.at_source(designs)


def count_draws(solver: Solver) -> int:
    """A multiple of the number of hyperparameter draws, so that each has as many."""
    samples = solver.residual.shape[-2]
    return samples * math.ceil(NUM_DRAWS / samples)


def correlations(solver: Solver, target: Tensor, own: Tensor, noise: Tensor) -> Tensor:
    """Draws of the correlation, `draws x batch`.

    Args:
        solver: The fitted model's.
        target: `batch x r x d` designs on the target.
        own: The same designs on the source.
        noise: Each hyperparameter draw's noise variance there, `batch x samples x r`.
    """
    rows = torch.cat([target, own], -2)
    shift, covariance, prior = (part[0] for part in solver(rows.unsqueeze(0)))
    mean = shift + solver.ensemble.mean(rows)
    factor = psd_safe_cholesky(covariance + torch.diag_embed(JITTER * prior))
    samples, size = mean.shape[-2:]
    shape = (samples, count_draws(solver) // samples, size)
    generator = torch.Generator().manual_seed(0)
    normal = torch.randn(shape, generator=generator, dtype=mean.dtype, device="cpu")
    values = mean.unsqueeze(-2) + normal.to(mean.device) @ factor.mT
    truth, results = (part - part.mean(-1, keepdim=True) for part in values.chunk(2, -1))
    variance = results.square().mean(-1) + noise.mean(-1, keepdim=True)
    found = (truth * results).mean(-1) / (truth.square().mean(-1) * variance).sqrt()
    return found.flatten(-2).movedim(-1, 0)
