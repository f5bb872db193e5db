"""A discounted result that beats all the others is a slip or a narrow optimum. One run tells."""

import math

import torch
from botorch.sampling.pathwise.utils import get_train_inputs, get_train_targets
from torch import Tensor

from botorch_gpplus.models import LatentVariableGP

# In units of the inputs' ranges: where the check is best made, which is near but no repeat; within
# what distance a result has already made it; and how far away its value has fallen by e.
BESIDE, SETTLED, REACH = 0.005, 0.02, 0.05
# Where no design is that near, the value falls by this factor with each later result within reach.
FADING, VICINITY = 0.3, 0.25


class Checks:
    """The value of evaluating the target beside such results of one objective.

    Args:
        model: With any pending points among its rows.
        output: The objective's column in the model.
        sign: 1 to maximise, −1 to minimise.
    """

    def __init__(self, model: LatentVariableGP, output: int, sign: float) -> None:
        (X,), layout = get_train_inputs(model, transformed=False), model.layout
        X = X[0] if X.ndim > 2 else X
        gain = sign * get_train_targets(model, transformed=False).reshape(-1, len(X))[output]
        discounted = model.discounted.reshape(-1, len(X))[output]
        on_target = layout.sources(X)[0, :, layout.target_source].bool()
        X, gain, discounted = X[on_target], gain[on_target], discounted[on_target]
        self.points, self.log_values = X[:0], gain[:0]
        if discounted.all() or not discounted.any():
            return
        self.width = (X.nan_to_num().amax(0) - X.nan_to_num().amin(0)).clamp_min(1e-30)
        self.width[list(layout.levels)] = 1
        self.points, sound = X, gain[~discounted]
        rows = (discounted & (gain > sound.max())).nonzero()[:, 0]
        distance, order = self._distance(X[rows]), torch.arange(len(X), device=X.device)
        settled = ((distance <= SETTLED) & (order != rows[:, None])).any(-1)
        later = ((distance <= VICINITY) & (order > rows[:, None])).sum(-1)
        log_values = (sound.max() - sound.min()).clamp_min(1e-30).log() + math.log(FADING) * later
        self.points, self.log_values = X[rows[~settled]], log_values[~settled]

    def _distance(self, X: Tensor) -> Tensor:
        gaps = (X.unsqueeze(-2) - self.points).nan_to_num() / self.width
        return (gaps.square().sum(-1) + 1e-30).sqrt()

    def __call__(self, X: Tensor) -> Tensor:
        """Map `n x d` rows to the logs of their `n` values, if there are any `points`."""
        off = ((self._distance(X) - BESIDE).square() + (BESIDE / 5) ** 2).sqrt()
        return (self.log_values - off / REACH).amax(-1)
