"""A belief on a finite table of rows, which takes in a result in microseconds."""

import copy
from typing import Self

import torch
from torch import Tensor

from botorch_gpplus.acquisition.belief import Belief, Insight
from botorch_gpplus.fit.initialize import mask_outliers
from botorch_gpplus.models import LatentVariableGP
from botorch_gpplus.modules.copying import copy_of
from botorch_gpplus.space.lookup import Lookup

ROWS_AT_ONCE = 256
# A result keeps this share of its row's variance as noise, so that near twins can't divide by zero.
JITTER = 1e-8


class TabulatedBelief(Belief):
    """The Gaussian that a belief gives some rows. The hyperparameters and the trust stay its own.

    Any other row is read as the nearest in the table. Outputs are the last dimension throughout.

    Args:
        belief: It has no pending points.
        offered: The `c x d` rows whose results it can take in.
        others: More rows that will be asked about.
    """

    @torch.no_grad()
    def __init__(self, belief: Belief, offered: Tensor, others: Tensor) -> None:
        vars(self).update(vars(belief))
        self.trust = belief.trust
        self._measures = belief._measures
        self.tried = belief.tried
        self.scales = belief.scales
        self.models = [_without_doubts(model) for model in belief.models]
        self.rows = torch.cat([offered, others])
        self._lookup = Lookup(self.rows)
        blocks = self.rows.split(ROWS_AT_ONCE)
        means, stds = zip(*map(belief.gaussians, blocks), strict=True)
        self.mean = torch.cat(means)
        self.variance = torch.cat(stds).square()
        against = [scale.against(offered) for scale in self.scales]
        self.covariance = torch.cat([torch.cat([of(X) for of in against], -1) for X in blocks])
        columns = zip(self.scales, self.mean.split(1, -1), strict=True)
        self.noise = torch.cat([scale.noise(self.rows, mean) for scale, mean in columns], -1)
        self.noise = self.noise + JITTER * self.variance
        self._result_noise = torch.cat([belief.noise_variance(X) for X in blocks])
        # What the results so far have taken off the covariance: Σ v v′, `results x rows x m`.
        self._explained = self.mean.new_zeros(0, *self.mean.shape)

    def index(self, X: Tensor) -> Tensor:
        """The place in the table of each row of X. A sorted key finds those that it holds."""
        found, is_held = self._lookup(X)
        if (missed := ~is_held).any():
            found[missed] = torch.cdist(X[missed], self.rows).argmin(-1)
        return found

    def given(self, row: int, values: Tensor) -> Self:
        """After a trial of that offered row, with these m Gaussian values; NaN if not measured."""
        column = self.covariance[:, row] - (self._explained * self._explained[:, [row]]).sum(0)
        std = (self.variance[row] + self.noise[row]).sqrt()
        explained = column / std * values.isfinite()
        updated = copy.copy(self)
        updated.mean = self.mean + explained * ((values - self.mean[row]) / std).nan_to_num()
        updated.variance = (self.variance - explained.square()).maximum(JITTER * self.variance)
        updated._explained = torch.cat([self._explained, explained.unsqueeze(0)])
        updated.tried = torch.cat([self.tried, self.rows[[row]]])
        return updated

    def gaussians(self, X: Tensor) -> tuple[Tensor, Tensor]:
        rows = self.index(X)
        return self.mean[rows], self.variance[rows].sqrt()

    def insight(self, X: Tensor) -> Insight:
        own = self.index(X).clamp_max(self.covariance.shape[1] - 1)
        target = self.index(self.layout.at_source(X))
        explained = (self._explained[:, target] * self._explained[:, own]).sum(0)
        covariance = self.covariance[target, own] - explained
        share = covariance.square() / self.variance[target] / (self.variance + self.noise)[own]
        return Insight(self.mean[target], self.variance[target].sqrt(), share * self.measured(X))

    def noise_variance(self, X: Tensor) -> Tensor:
        return self._result_noise[self.index(X)]


def _without_doubts(model: LatentVariableGP) -> LatentVariableGP:
    """No result in the table can settle an outlier, so a rule would go on checking it for ever."""
    if not model.discounted.any():
        return model
    model = copy_of(model, [model.mixture])
    mask_outliers(model, torch.zeros_like(model.discounted))
    return model
