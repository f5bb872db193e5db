"""A best result that looks like an outlier is a typing error or a narrow optimum: a trial tells."""

import math

import torch
from botorch.sampling.pathwise.utils import get_train_inputs, get_train_targets
from torch import Tensor

from botorch_gpplus.models import LatentVariableGP

# In units of the inputs' ranges: where the check is best made, which is near but no repeat; within
# what distance a result has already made it; and how far away its value has fallen by e.
BESIDE = 0.005
SETTLED = 0.02
REACH = 0.05
# Where no design is that near, the value falls by this factor with each later result in the
# vicinity. A cheap source's result starts one such step down.
FADING = 0.3
VICINITY = 0.25
# Rounds off the value's ridge, so that it has a gradient there.
SMOOTHING = BESIDE / 5


class OutlierCheck:
    """The value of evaluating the target beside such results of one objective.

    Args:
        model: With any pending points among its rows.
        output: The objective's column in the model.
        sign: 1 to maximise, −1 to minimise.
    """

    def __init__(self, model: LatentVariableGP, output: int, sign: float) -> None:
        (X,) = get_train_inputs(model, transformed=False)
        layout = model.layout
        X = X[0] if X.ndim > 2 else X
        gain = sign * get_train_targets(model, transformed=False).reshape(-1, len(X))[output]
        discounted = model.discounted.reshape(-1, len(X))[output]
        membership = layout.sources(X)[0].bool()
        on_target = layout.on_target(X)
        X = layout.at_source(X)
        self.points = X[:0]
        self.log_values = gain[:0]
        sound = gain[on_target & ~discounted]
        if not discounted.any() or not len(sound):
            return
        self.width = (X.nan_to_num().amax(0) - X.nan_to_num().amin(0)).clamp_min(1e-30)
        self.width[list(layout.levels)] = 1
        best = gain.unsqueeze(-1).where(membership & ~discounted.unsqueeze(-1), -math.inf).amax(0)
        rows = (discounted & ((gain.unsqueeze(-1) > best) & membership).any(-1)).nonzero()[:, 0]
        self.points = X
        order = torch.arange(len(X), device=X.device)
        distance = self._distance(X[rows]).where(on_target & (order != rows[:, None]), math.inf)
        settled = (distance <= SETTLED).any(-1)
        fadings = ((distance <= VICINITY) & (order > rows[:, None])).sum(-1) + ~on_target[rows]
        log_values = (sound.max() - sound.min()).clamp_min(1e-30).log() + math.log(FADING) * fadings
        self.points = X[rows[~settled]]
        self.log_values = log_values[~settled]

    def _distance(self, X: Tensor) -> Tensor:
        gaps = (X.unsqueeze(-2) - self.points).nan_to_num() / self.width
        return (gaps.square().sum(-1) + 1e-30).sqrt()

    def __call__(self, X: Tensor) -> Tensor:
        """Map `n x d` rows to the logs of their `n` values, if there are any `points`."""
        off = ((self._distance(X) - BESIDE).square() + SMOOTHING**2).sqrt()
        return (self.log_values - off / REACH).amax(-1)
