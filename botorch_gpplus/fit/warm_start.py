"""Takes up the last fit's draws when rows have been added, as in sequential Monte Carlo."""

from typing import Any

import torch
from torch import Tensor

from botorch_gpplus.fit.hamiltonian import Chains
from botorch_gpplus.fit.initialize import mask_outliers, review
from botorch_gpplus.fit.objective import Objective
from botorch_gpplus.fit.record import ChainRecord
from botorch_gpplus.outcomes.outliers import screen

# A warm start is not tried once the rows have grown by this factor and this many more, as the warp
# may have changed.
MAX_GROWTH = 2
SPARE_ROWS = 6
# It is given up if the log density has fallen by this much, and by that much more for each row.
# A row that is predicted well costs about one.
MAX_FALL = 25
MAX_FALL_PER_ROW = 0.25
# The warp is learnt again if a result stretches the range of its warped values by this share.
MAX_STRETCH = 0.1


def resume(
    model: Any, last: ChainRecord, count: int, generator: torch.Generator
) -> tuple[Chains, Tensor] | None:
    """`count` chains that carry on from the model's draws, and those draws, resampled.

    None if the data have since grown much or contradict them, if they show other outliers, or if
    a result lies far outside the warp's range.
    """
    rows = model.train_targets.shape[-1]
    if not last.cold_rows or rows > MAX_GROWTH * last.cold_rows + SPARE_ROWS:
        return None
    model.find_limits()
    objective = Objective(model, sampling=True)
    if model.layout.calibration_priors or not objective.size:
        return None
    samples = objective.current().clamp(objective.lower, objective.upper)
    if samples.shape[-2] < count:
        return None
    is_new = torch.arange(rows, device=samples.device) >= last.rows
    if model.response.robust:
        if (judged := _with_same_outliers(objective, samples[..., -count:, :], is_new)) is None:
            return None
        objective = judged
    if model.response.is_warped and _outgrows_warp(objective):
        return None
    if not objective.is_big:
        samples = _resampled(objective, samples, is_new, generator)
    step = samples.new_tensor(last.step)[..., None, None]
    chains = Chains(objective, samples[..., -count:, :], generator, step)
    fall = samples.new_tensor(last.log_density) - chains.value.amax(-1)
    if not (fall < MAX_FALL + MAX_FALL_PER_ROW * rows).all():
        return None
    chains.replace_stragglers()
    return chains, samples


def _resampled(
    objective: Objective, samples: Tensor, is_new: Tensor, generator: torch.Generator
) -> Tensor:
    """Systematic resampling, by how well each draw predicted the new rows (Chopin 2002).

    A few transitions would not move a chain that the new rows have left far behind.
    """
    error, variance = objective.held_out(samples)(objective.outlier_mask | is_new)
    counted = (is_new & ~objective.outlier_mask).unsqueeze(-2)
    surprise = (error.square() / variance + variance.log()).where(counted, 0).sum(-1)
    ends = (-0.5 * surprise).nan_to_num(-torch.inf).softmax(-1).cumsum(-1)
    size = samples.shape[-2]
    # In a random order, so that the last few are a fair choice among them.
    marks = torch.randperm(size, generator=generator, device="cpu")
    marks = (marks + torch.rand((), generator=generator, device="cpu")).to(ends) / size
    chosen = (ends.unsqueeze(-2) < marks.unsqueeze(-1)).sum(-1, keepdim=True)
    return samples.take_along_dim(chosen.clamp_max(size - 1), -2)


def _with_same_outliers(objective: Objective, points: Tensor, is_new: Tensor) -> Objective | None:
    """None if an old outlier has turned out sound, or if there is a new one.

    Only a cold fit can tell a gross error from a result that calls for another warp.
    """
    model = objective.model
    old = objective.outlier_mask
    first = review(objective, points)
    doubts = first.doubts(old | (screen(first.table) & is_new)) & (old | is_new)
    if (old & ~doubts).any():
        return None
    if not (doubts & ~old).any():
        return objective
    mask_outliers(model, doubts)  # or they would inflate the scale by which they are judged
    outliers = review(Objective(model, sampling=True), points).verdict(doubts)
    mask_outliers(model, old)
    if (outliers & ~old).any():
        return None
    return Objective(model, sampling=True)


def _outgrows_warp(objective: Objective) -> bool:
    warp = objective.ensemble.response.warp_at(objective.inputs())
    low = warp(warp.low)
    high = warp(warp.high)
    values = warp(objective.y)
    beyond = (values - values.clamp(low, high)).abs() > MAX_STRETCH * (high - low)
    return bool((beyond & (high > low) & ~objective.outlier_mask).any())
