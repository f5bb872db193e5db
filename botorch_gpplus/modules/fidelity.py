"""A continuous fidelity: y(x, t) = (1 + g w) f(x) + w (b + δ(x, w)).

t is the distance from the target's fidelity, as a share of the greatest in the data. w rises from
0 at the target to 1 there, so the bias vanishes at the target and nearby fidelities are alike.
"""

import torch
from torch import Tensor

from botorch_gpplus.modules.base import EnsembleModule, join
from botorch_gpplus.modules.discrepancy import heavy_tailed_gain
from botorch_gpplus.modules.terms import Term


class Shortfall(EnsembleModule):
    """w = t / (t + c (1 − t)). With c = 1 that is t; with c = n_max / n_min it falls as 1/n."""

    log_convexity: Tensor
    reach: Tensor

    def build(self) -> None:
        # Errors tend to fall fastest at the cheap end, so c is about e, within a factor of 20.
        self.add_normal("log_convexity", (1, 1), 1.0, 1.5)
        self.add_statistic("reach", (1, 1))

    def _gap(self, X: Tensor) -> Tensor:
        return (X[..., None, :, self.layout.fidelity_dim, None] - self.layout.target_fidelity).abs()

    def adapt(self, X: Tensor, y: Tensor) -> None:
        reach = self._gap(X).amax(-2, keepdim=True)
        self.reach = reach.where(reach > 0, abs(self.layout.target_fidelity) or 1.0)

    def forward(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """t and w, both `... x samples x n x 1`. Beyond the data, w goes on as t."""
        t = self._gap(X) / self.reach
        inside = t.clamp_max(1)
        w = inside / (inside + self.log_convexity.exp() * (1 - inside)) + (t - inside)
        return t.expand_as(w), w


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

    def terms(self, X: Tensor, features: Tensor, scale: Tensor) -> tuple[Tensor, list[Term]]:
        """Each row's gain on the shared process, and the kernel terms of the bias.

        Args:
            X: `... x n x d`.
            features: Those of the design, `... x samples x n x f`.
            scale: The spread of each row's response, `... x samples x n x 1`.
        """
        t, w = self.shortfall(X)
        places = join([features * self.log_rate.exp(), w * self.log_drift.exp()])
        varying = Term(scale * w * (0.5 * self.log_variance).exp(), places)
        offset = Term(scale * torch.cat([w, t], -1) * (0.5 * self.log_offset_variance).exp(), None)
        return 1 + heavy_tailed_gain(self.raw_gain) * w, [varying, offset]
