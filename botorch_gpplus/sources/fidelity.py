"""A continuous fidelity: y(x, t) = (1 + g w) f(x) + w (b + δ(x, w)).

w is the `Shortfall`, so the bias vanishes at the target and nearby fidelities are alike.
"""

import torch
from torch import Tensor

from botorch_gpplus.modules.base import EnsembleModule, join
from botorch_gpplus.modules.shortfall import Shortfall
from botorch_gpplus.modules.terms import Design, Term
from botorch_gpplus.sources.base import heavy_tailed_gain


class FidelityBias(EnsembleModule):
    """The gain g, the offset b and the process δ."""

    raw_gain: Tensor
    log_variance: Tensor
    log_offset_variance: Tensor
    log_rate: Tensor
    log_drift: Tensor

    def build(self) -> None:
        self.shortfall = Shortfall().bind(self.layout)
        self.add_normal("raw_gain", (1, 1), 0.0, 1.0)
        # At the cheapest fidelity, δ has about 0.3 of the response's spread, and b about half.
        self.add_normal("log_variance", (1, 1), -2.5, 2.0)
        self.add_normal("log_offset_variance", (1, 2), -1.5, 2.0)
        self.add_normal("log_rate", (1, 1), 0.0, 0.7)
        self.add_normal("log_drift", (1, 1), -0.5, 1.0)

    def terms(self, design: Design, gain: Tensor) -> tuple[Tensor, list[Term]]:
        t, w = self.shortfall(design.X)
        places = join([design.features * self.log_rate.exp(), w * self.log_drift.exp()])
        varying = Term(gain * w * (0.5 * self.log_variance).exp(), places)
        offset = Term(gain * torch.cat([w, t], -1) * (0.5 * self.log_offset_variance).exp(), None)
        return gain * (1 + heavy_tailed_gain(self.raw_gain) * w), [varying, offset]
