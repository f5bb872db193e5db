"""How sources differ: y_s(x) = gain_s f(x, z_s) + δ_s(x), with independent δ_s.

Each module takes one-hot sources and the features of x. It returns each row's gain on the shared
process f, and the kernel terms of δ.
"""

from typing import NamedTuple

from torch import Tensor
from torch.nn.functional import pad

from botorch_gpplus.modules.base import EnsembleModule


class Term(NamedTuple):
    """One summand of the kernel: (loadings · loadings') × correlation(features, features')."""

    loadings: Tensor
    features: Tensor | None


class SourceDiscrepancy(EnsembleModule):
    """For sources that may differ in anything: unit, offset, sign and shape."""

    raw_gain: Tensor
    log_variance: Tensor
    log_rate: Tensor
    spread: Tensor

    def build(self) -> None:
        shape = (self.layout.num_sources, 1)
        self.add_normal("raw_gain", shape, 0.0, 1.0)
        self.add_normal("log_variance", shape, -3.0, 2.0)
        self.add_normal("log_rate", shape, 0.0, 0.7)
        self.add_statistic("spread", shape)

    def adapt(self, X: Tensor, y: Tensor) -> None:
        self.spread = self.layout.source_moments(X, y)[1]

    def terms(self, sources: Tensor, features: Tensor) -> tuple[Tensor, list[Term]]:
        std = self.spread * (0.5 * self.log_variance).exp()
        own = Term(sources * std.mT, features * (sources @ self.log_rate.exp()))
        # Heavy tails: a source may run against the others, or have had its spread misjudged.
        gain = 1 + 0.4 * (1.2 * self.raw_gain).sinh()
        return sources @ (gain * self.spread), [own]


class SimulatorBias(EnsembleModule):
    """For calibration: one size sets a source's error in gain, in offset and in shape.

    A free gain or offset would absorb any parameter that scales or shifts the response. Here a
    simulator whose shape proves right is trusted in those too, and one that is off is not.
    """

    log_size: Tensor
    gain_error: Tensor
    log_shape_error: Tensor
    log_input_rate: Tensor
    log_rate: Tensor
    spread: Tensor

    def build(self) -> None:
        shape = (self.layout.num_sources, 1)
        self.add_normal("log_size", shape, -4.0, 2.0)
        self.add_normal("gain_error", shape, 0.0, 1.0)
        self.add_normal("log_shape_error", shape, 0.0, 0.7)
        self.add_normal("log_rate", shape, 0.0, 0.7)
        # What a simulator leaves out may depend on inputs that hardly matter to it.
        self.add_normal("log_input_rate", (shape[0], len(self.layout.numeric_dims)), 0.0, 1.5)
        self.add_statistic("spread", (1, 1))

    def adapt(self, X: Tensor, y: Tensor) -> None:
        spreads = self.layout.source_moments(X, y)[1]
        self.spread = spreads.log().mean(-2, keepdim=True).exp()

    def terms(self, sources: Tensor, features: Tensor) -> tuple[Tensor, list[Term]]:
        size = self.spread * self.log_size.exp()
        offset = sources * size.mT
        own_rate = pad(self.log_input_rate, (0, features.shape[-1] - self.log_input_rate.shape[-1]))
        rates = sources @ (self.log_rate + own_rate).exp()
        shape = Term(offset * self.log_shape_error.exp().mT, features * rates)
        return sources @ (self.spread + size * self.gain_error), [shape, Term(offset, None)]
