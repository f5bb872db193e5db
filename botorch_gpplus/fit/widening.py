"""Widens intervals where the model is known to be too sure of itself."""

from typing import Any

import torch
from torch import Tensor

from botorch_gpplus.fit.objective import Objective
from botorch_gpplus.linalg.density import Z_95
from botorch_gpplus.linalg.leave_one_out import Errors
from botorch_gpplus.linalg.subsets import needs_one_group
from botorch_gpplus.modules import LatentKernel, SourceLikelihood

# Fewer rows say little of a 95% interval. More make the check dear, and the draws few.
MIN_ROWS = 40
MAX_ROWS = 500
MAX_FACTOR = 1.3
# Thousands of rows settle the factor, so it may be larger.
MAX_BIG_FACTOR = 2.0
# A small target's rows settle about this many things: its offset, scale, warp and noise, and the
# size and shape of its discrepancy. Fewer rows than the second number leave those to their priors.
TARGET_PARAMETERS = 6
FEW_TARGET_ROWS = 10


def widen(objective: Objective, samples: Tensor) -> None:
    """Scale up the kernel and the noise together, so that the mean stays as it is.

    That is only possible if the noise is learnt. In calibration the intervals are left to the
    posterior.
    """
    model: Any = objective.model
    learnt = isinstance(model.likelihood, SourceLikelihood) and model.likelihood.fixed is None
    scalable = learnt and isinstance(model.covar_module, LatentKernel)
    if not scalable or model.layout.calibration_priors or model.response.pass_fail:
        return
    if MIN_ROWS <= objective.y.shape[-1] <= MAX_ROWS:
        errors = objective.held_out(samples)(objective.outlier_mask)
        _hold_left_out_rows(objective, errors, MAX_FACTOR)
    elif objective.is_big and needs_one_group(model.train_inputs[0], model.layout):
        _widen_small_target(model)
    elif objective.is_big and model.response.is_warped:
        # A warp's steep end magnifies any noise that adds to the result, and the learnt noise is
        # even. With this many rows, no other doubt is left to cover that.
        errors = model.mixture.solver.held_out(objective.outlier_mask)
        model.train()
        _hold_left_out_rows(objective, errors.beyond(objective.sides), MAX_BIG_FACTOR)


def _hold_left_out_rows(objective: Objective, errors: Errors, most: float) -> None:
    """Real errors are seldom Gaussian, so widen until the intervals hold 95% of the rows."""
    model: Any = objective.model
    error, std = errors.reweighted()
    reach = (error / std).abs().masked_fill(objective.outlier_mask, torch.nan).nanquantile(0.95, -1)
    factor = (reach / Z_95).nan_to_num(1).clamp(1, most).to(model.train_targets)
    for part in model.ensemble.parts():
        part.widen(factor[..., None, None, None])


def _widen_small_target(model: Any) -> None:
    """Beside thousands of cheap rows, all the doubt is about what a few target rows have settled.

    Even left out they are fitted too well, so the factor is Akaike's: 1 + k / n for k parameters
    and n rows. The other sources' noise is well known, and stays.
    """
    layout = model.layout
    rows = layout.on_target(model.train_inputs[0]).sum(-1).to(model.train_targets)
    factor = 1 + TARGET_PARAMETERS / rows.clamp_min(FEW_TARGET_ROWS)[..., None, None, None]
    is_target = torch.arange(layout.num_sources, device=rows.device) == layout.target_source
    for part in model.ensemble.parts():
        part.widen(factor.where(is_target[:, None], 1) if part is model.likelihood else factor)
