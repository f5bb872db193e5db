"""How measurements differ from the simulators that are calibrated to them."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from botorch_gpplus.modules.base import EnsembleModule
from botorch_gpplus.modules.terms import Design, Term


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
    biased: Tensor

    def build(self) -> None:
        shape = (self.layout.num_sources, 1)
        # About 0.7% of the response's spread, within a factor of 20, and more on evidence.
        self.add_normal("log_size", shape, -5.0, 1.5)
        self.add_normal("gain_error", shape, 0.0, 1.0)
        self.add_normal("log_shape_error", shape, 0.0, 0.7)
        # It varies faster than the simulator. On that one's long length scales only a huge bias
        # could bend a little, and its offset and gain would hide the parameters.
        self.add_normal("log_rate", shape, 0.7, 0.7)
        # What a simulator leaves out may depend on inputs that hardly matter to it.
        self.add_normal("log_input_rate", (shape[0], len(self.layout.numeric_dims)), 0.0, 1.5)
        self.add_statistic("spread", (1, 1))
        self.add_statistic("biased", shape)

    def adapt(self, X: Tensor, y: Tensor) -> None:
        spreads = self.layout.source_moments(X, y)[1]
        self.spread = spreads.log().mean(-2, keepdim=True).exp()
        # A lone simulator is the shared process itself. With a bias of its own, its runs would
        # leave that process in doubt, however many there are.
        runs = ~X.isnan().any(-1)[..., None, :, None]
        simulates = (self.layout.sources(X) * runs).any(-2).unsqueeze(-1)
        lone = simulates & (simulates.sum(-2, keepdim=True) == 1)
        self.biased = torch.ones_like(self.biased) * ~lone

    def terms(self, design: Design, gain: Tensor) -> tuple[Tensor, list[Term]]:
        """All sources have one scale, which replaces `gain`."""
        sources = self.layout.sources(design.X)
        features = design.features
        size = self.biased * self.spread * self.log_size.exp()
        offset = sources * size.mT
        own_rate = pad(self.log_input_rate, (0, features.shape[-1] - self.log_input_rate.shape[-1]))
        rates = sources @ (self.log_rate + own_rate).exp()
        shape = Term(offset * self.log_shape_error.exp().mT, features * rates)
        return sources @ (self.spread + size * self.gain_error), [shape, Term(offset, None)]
