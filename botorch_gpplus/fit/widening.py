"""Real errors are seldom Gaussian, so intervals are checked against the training rows."""

from typing import Any

import torch
from torch import Tensor

from botorch_gpplus.fit.objective import Objective
from botorch_gpplus.linalg.density import Z_95
from botorch_gpplus.modules import LatentKernel, SourceLikelihood

# Fewer rows say little of a 95% interval. More make the check dear, and the draws few.
MIN_ROWS = 40
MAX_ROWS = 500
MAX_FACTOR = 1.3


def widen(objective: Objective, samples: Tensor) -> None:
    """Scale up the model's intervals until they hold 95% of the rows, each left out in turn.

    The kernel and the noise grow together, so the mean stays as it is. That is only possible if
    the noise is learnt. In calibration the intervals are left to the posterior.
    """
    model: Any = objective.model
    learnt = isinstance(model.likelihood, SourceLikelihood) and model.likelihood.fixed is None
    scalable = learnt and isinstance(model.covar_module, LatentKernel)
    if not scalable or model.layout.calibration_priors or model.response.pass_fail:
        return
    if not MIN_ROWS <= objective.y.shape[-1] <= MAX_ROWS:
        return
    error, std = objective.held_out(samples)(objective.outlier_mask).reweighted()
    reach = (error / std).abs().masked_fill(objective.outlier_mask, torch.nan).nanquantile(0.95, -1)
    factor = (reach / Z_95).nan_to_num(1).clamp(1, MAX_FACTOR).to(model.train_targets)
    for part in model.ensemble.parts():
        part.widen(factor[..., None, None, None])
