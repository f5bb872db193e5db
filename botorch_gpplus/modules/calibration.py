"""The simulators' unknown parameters, which measured rows take in place of NaN."""

import copy
import math
from collections.abc import Callable
from typing import Any

import torch
from gpytorch.priors import Prior
from torch import Tensor
from torch.distributions import Distribution, Transform, biject_to
from torch.distributions.constraints import Constraint

from botorch_gpplus.modules.base import EnsembleModule, ParameterSpec
from botorch_gpplus.modules.noise_draws import NoiseDraws

# The median, and the level that a normal distribution has one standard deviation above it.
CENTRAL_LEVELS = (0.5, 0.84)
# A bounded prior's logit is cut off before it rounds onto the bound, at 6e-6 of the range from it.
# Its steps are sized for a uniform prior's logit, whose standard deviation is 1.8, at most.
LOGIT_LIMIT = 12
LOGIT_SCALE = 2.0
# An unbounded prior is cut off at this many standard deviations, which leaves room for heavy tails.
TAIL_LIMIT = 50


def with_tensors(value: Any, convert: Callable[[Tensor], Any]) -> Any:
    """A copy of a distribution or a transform, which have no `to`, with its tensors converted.

    The copy does not check its arguments, since that would wait for the device at every step.
    """
    if isinstance(value, Tensor):
        return convert(value)
    if isinstance(value, list):
        return [with_tensors(item, convert) for item in value]
    if isinstance(value, dict):
        return type(value)({key: with_tensors(item, convert) for key, item in value.items()})
    if isinstance(value, Distribution | Transform | Constraint):
        value = copy.copy(value)
        vars(value).update(with_tensors(vars(value), convert))
        if isinstance(value, Distribution):
            value._validate_args = False
    return value


class _TorchPrior(Prior):
    """Lets GPyTorch hold any scalar torch distribution, which follows its argument's device."""

    arg_constraints: dict[str, Any] = {}

    def __init__(self, distribution: Distribution) -> None:
        torch.nn.Module.__init__(self)
        Distribution.__init__(self, validate_args=False)
        self.distribution = distribution
        self.device = torch.device("cpu")

    def log_prob(self, x: Tensor) -> Tensor:
        if x.device != self.device:
            self.distribution = with_tensors(self.distribution, lambda part: part.to(x.device))
            self.device = x.device
        return self.distribution.log_prob(x)


def _central_values(prior: Distribution) -> Tensor:
    """The prior's middle, and a value about one standard deviation above it."""
    try:
        return torch.stack([prior.icdf(torch.tensor(p, device="cpu")) for p in CENTRAL_LEVELS])
    except NotImplementedError:
        mean = prior.mean
        std = prior.stddev
        return torch.stack([mean, mean + std])


def _spec(prior: Distribution) -> ParameterSpec:
    transform: Transform = with_tensors(biject_to(prior.support), float)  # to suit any device
    try:
        middle, above = transform.inv(_central_values(prior).double()).flatten().tolist()
    except NotImplementedError:
        middle = 0.0
        above = 1.0
    loc = middle if math.isfinite(middle) else 0.0
    scale = above - loc if math.isfinite(above) and above > loc else 1.0
    bounded = hasattr(prior.support, "upper_bound") and hasattr(prior.support, "lower_bound")
    if bounded:
        return ParameterSpec(loc, min(scale, LOGIT_SCALE), (-LOGIT_LIMIT, LOGIT_LIMIT), transform)
    return ParameterSpec(
        loc, scale, (loc - TAIL_LIMIT * scale, loc + TAIL_LIMIT * scale), transform
    )


class CalibrationParameters(EnsembleModule):
    """One value of ζ for each sample: a posterior draw if sampled, a point if optimised."""

    def build(self) -> None:
        for column, prior in self.layout.calibration_priors.items():
            self.add_parameter(f"zeta_{column}", (), _TorchPrior(prior), _spec(prior))

    def raw(self) -> Tensor:
        return torch.stack([getattr(self, f"zeta_{i}") for i in self.layout.calibration_priors], -1)

    def natural(self, raw: Tensor) -> Tensor:
        """Map unconstrained values, `... x k`, to the user's units."""
        specs = [self.specs[f"zeta_{column}"] for column in self.layout.calibration_priors]
        parts = zip(specs, raw.unbind(-1), strict=True)
        return torch.stack([s.transform(v) if s.transform else v for s, v in parts], -1)

    def values(self) -> Tensor:
        """ζ of each sample, `batch x samples x k`."""
        return self.natural(self.raw())

    def forward(self, numeric: Tensor) -> Tensor:
        # Indexing by a list would keep the fit's gradient from being replayed on a tape.
        values = dict(zip(self.layout.calibration_priors, self.values().unbind(-1), strict=True))
        unused = torch.zeros_like(next(iter(values.values())))
        filler = torch.stack([values.get(i, unused) for i in self.layout.numeric_dims], -1)
        return torch.where(numeric.isnan(), filler.unsqueeze(-2), numeric)


class ProbabilisticCalibration(CalibrationParameters):
    """The paper's ζ = μ + τ ε, on the prior's unconstrained scale.

    Nothing in its objective rewards a wide τ, so its spread is not a credible interval.

    Args:
        train_draws: Draws of ε whose covariances the fit averages.
        predict_draws: Draws of ε in the mixture that predicts.
        seed: Fixes those draws.

    Example:
        >>> form = ProbabilisticCalibration()
        >>> CalibrationGP(X, Y, source_dim=-1, calibration_priors=priors, calibration=form)
    """

    log_tau: Tensor

    def __init__(self, train_draws: int = 20, predict_draws: int = 30, seed: int = 0) -> None:
        super().__init__()
        self.options = (train_draws, predict_draws, seed)

    def build(self) -> None:
        super().build()
        width = len(self.layout.calibration_priors)
        self.add_normal("log_tau", (width,), -2.0, 2.0)
        self.draws = NoiseDraws((width,), *self.options).bind(self.layout)

    def _tau(self) -> Tensor:
        scales = [self.specs[f"zeta_{i}"].scale for i in self.layout.calibration_priors]
        return self.log_tau.new_tensor(scales) * self.log_tau.exp()

    def around(self, mu: Tensor, epsilon: Tensor) -> Tensor:
        return self.natural(mu + self._tau().mean(-2, keepdim=True) * epsilon)

    def values(self) -> Tensor:
        return self.natural(self.raw() + self._tau() * self.draws(self.log_tau.shape[-2]))
