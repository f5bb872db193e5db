"""Sources under a stock kernel, which has no terms to add to."""

import torch
from torch import Tensor

from botorch_gpplus.modules.base import EnsembleModule
from botorch_gpplus.sources.base import heavy_tailed_gain


class SourceCoupling(EnsembleModule):
    """Sets sources apart under a stock kernel k, as (gₛ gₜ + [s = t] dₛ²) k(x, x')."""

    raw_gain: Tensor
    log_variance: Tensor
    spread: Tensor
    merged: Tensor

    def build(self) -> None:
        shape = (self.layout.num_sources, 1)
        self.add_normal("raw_gain", shape, 0.0, 1.0)
        self.add_normal("log_variance", shape, -3.0, 2.0)
        self.add_statistic("spread", shape)
        # Format version 1 has no coupling, and predicts without one until the next fit.
        self.register_buffer("merged", torch.tensor(False))

    def adapt(self, X: Tensor, y: Tensor) -> None:
        self.spread = self.layout.source_moments(X, y)[1]
        self.merged = torch.zeros_like(self.merged)

    def forward(self, X: Tensor) -> Tensor:
        """Each row's loadings, `... x samples x n x (1 + sources)`."""
        sources = self.layout.sources(X)
        shared = sources @ ((1 + heavy_tailed_gain(self.raw_gain)) * self.spread)
        own = sources * (self.spread * (0.5 * self.log_variance).exp()).mT
        return torch.cat([shared.where(~self.merged, 1), own * ~self.merged], -1)
