"""Sources that have no order, such as other codes, other labs and tables of history."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from botorch_gpplus.modules.base import EnsembleModule
from botorch_gpplus.modules.terms import Design, Term

# The prior of an angle's logit, and its greatest value. A cheap source then correlates with the
# shared process by over 0.95 with a chance of 0.56, by under 0.5 with 0.18, and negatively with
# 0.11. The target is near that process, and never runs against it.
CHEAP_ANGLE = (-2.5, 2.0, math.pi)
TARGET_ANGLE = (-2.5, 1.5, math.pi / 2)
# The raw angles at which the sources share nothing, and a log rate for their own processes. A fit
# that has taken the target for noise starts again from there.
CHEAP_APART = -CHEAP_ANGLE[0] / CHEAP_ANGLE[1]
TARGET_APART = 3.0
RATE_APART = 1.0
# The standard deviation of a source's log scale is this, plus one over its degrees of freedom.
LEAST_SCALE_DOUBT = 0.3
# The priors of the log of a discrepancy's inverse length scales, over the shared ones. It is a
# little smoother as a rule, and each input may matter a few times more or less to it.
OWN_RATE = (-0.5, 0.7)
OWN_INPUT_RATE = (0.0, 0.8)


class SourceRelation(EnsembleModule):
    """yₛ(x) = bₛ + σₛ (cos φₛ f(x) + sin φₛ δₛ(x)), for sources that may differ in anything.

    f is shared, and δₛ is the source's own, on length scales of its own. So one angle says how much
    of a source is shared: at 0 it is f up to the scale σₛ and the offset bₛ, at π/2 it is
    unrelated to f, and at π it is the opposite.

    δₛ's length scales follow f's, except by the share sin⁴ φₛ. So a small discrepancy borrows them,
    but an unrelated source that ignores an input does not teach the target to ignore it too.
    """

    raw_angle: Tensor
    raw_scale: Tensor
    log_rate: Tensor
    log_input_rate: Tensor
    angle_prior: Tensor
    spread: Tensor
    scale_doubt: Tensor
    independence: Tensor

    def build(self) -> None:
        layout = self.layout
        shape = (layout.num_sources, 1)
        # A few rows leave both in several modes, which leapfrog steps would not cross.
        apart = [CHEAP_APART] * layout.num_sources
        apart[layout.target_source] = TARGET_APART
        self.add_normal("raw_angle", shape, 0.0, 1.0, jumps=True, other_mode=tuple(apart))
        self.add_normal("raw_scale", shape, 0.0, 1.0, jumps=True)
        self.add_normal("log_rate", shape, *OWN_RATE, other_mode=(RATE_APART,) * shape[0])
        self.add_normal("log_input_rate", (shape[0], len(layout.numeric_dims)), *OWN_INPUT_RATE)
        self.add_statistic("spread", shape)
        self.add_statistic("scale_doubt", shape)
        # It is 0 in format version 3, where δₛ follows in full, until the next fit.
        self.add_statistic("independence", (1, 1))
        priors = [CHEAP_ANGLE] * layout.num_sources
        priors[layout.target_source] = TARGET_ANGLE
        self.register_buffer("angle_prior", torch.tensor(priors, dtype=torch.double))

    def adapt(self, X: Tensor, y: Tensor) -> None:
        self.spread = self.layout.source_moments(X, y)[1]
        self.independence = torch.ones_like(self.independence)
        rows = (self.layout.sources(X) * ~y.isnan()[..., None, :, None]).sum(-2).unsqueeze(-1)
        # Without rows, more doubt would only let one sample's large scale swamp the others' means.
        self.scale_doubt = LEAST_SCALE_DOUBT + (rows > 0) / (rows - 1).clamp_min(1)

    def widen(self, factor: Tensor) -> None:
        self.spread = self.spread * factor

    def angles(self) -> Tensor:
        """φ, `batch x samples x sources x 1`."""
        centre, width, greatest = self.angle_prior.split(1, -1)
        return greatest * torch.addcmul(centre, width, self.raw_angle).sigmoid()

    def terms(self, design: Design, gain: Tensor) -> tuple[Tensor, list[Term]]:
        """Each source has a scale of its own, so `gain` is not used."""
        sources = self.layout.sources(design.X)
        features = design.features
        angle = self.angles()
        scale = self.spread * (self.scale_doubt * self.raw_scale).exp()
        apart = self.independence * angle.sin() ** 4
        by_input = self.log_input_rate - apart * design.log_rates
        by_input = pad(by_input, (0, features.shape[-1] - by_input.shape[-1]))
        rates = sources @ (self.log_rate + by_input).exp()
        own = Term(sources * (design.amplitude * scale * angle.sin()).mT, features * rates)
        gain = sources @ (scale * angle.cos())
        return gain, [own, Term(sources * scale.mT, None), *design.slopes(own)]
