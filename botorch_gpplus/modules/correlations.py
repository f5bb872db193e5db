"""Correlations between rows of features."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from botorch_gpplus.modules.base import EnsembleModule

LOG2_E = 1 / math.log(2)


def distance_factors(a: Tensor) -> tuple[Tensor, Tensor]:
    """[2a, −‖a‖², 1] and [a, 1, −‖a‖²]: a row of one times a row of the other is −‖aᵢ − aⱼ‖²."""
    norm = -(a * a).sum(-1, keepdim=True)
    one = torch.ones_like(norm)
    return torch.cat([a + a, norm, one], -1), torch.cat([a, one, norm], -1)


def negative_squared_distance(a: Tensor, b: Tensor) -> Tensor:
    """−‖aᵢ − bⱼ‖² as one matrix product, so its gradient is two more."""
    own, other = ((x * x).sum(-1, keepdim=True).neg() for x in (a, b))
    left = torch.cat([a + a, own, torch.ones_like(own)], -1)
    return left @ torch.cat([b, torch.ones_like(other), other], -1).mT


class Correlation(EnsembleModule):
    """Maps features, `... x samples x n x f` and `... x samples x m x f`, to `... x n x m`."""

    def frequencies(self, like: Tensor) -> Tensor:
        """Draw from the spectral density; `like` is `batch x samples x f x draws`."""
        raise NotImplementedError(f"{type(self).__name__} has no spectral density for paths.")


class Profile(NamedTuple):
    """A correlation, with its derivatives in −d² and in its weight."""

    value: Tensor
    slope: Tensor
    gap: Tensor | None


class RadialCorrelation(Correlation):
    """A function of −d² and of at most one learnt weight, which knows its own derivatives."""

    def weight(self) -> Tensor | None:
        return None

    @staticmethod
    def profile(exponent: Tensor, weight: Any) -> Profile:
        """Overwrites `exponent`, which is −d²."""
        raise NotImplementedError


class Gaussian(RadialCorrelation):
    """exp(−d²).

    Example:
        >>> LatentVariableGP(X, Y, covar_module=LatentKernel(correlation=Gaussian()))
    """

    def forward(self, a: Tensor, b: Tensor) -> Tensor:
        return negative_squared_distance(a, b).exp_()

    @staticmethod
    def profile(exponent: Tensor, weight: Any) -> Profile:
        return Profile(exponent.exp_(), exponent, None)

    def frequencies(self, like: Tensor) -> Tensor:
        return math.sqrt(2) * torch.randn_like(like)


def _student(like: Tensor, freedom: int) -> Tensor:
    chi = torch.randn_like(like[..., :1, :].repeat_interleave(freedom, -2))
    return torch.randn_like(like) * chi.square().mean(-2, keepdim=True).rsqrt()


class Matern(Correlation):
    """The Matérn correlation of the distance d, with `nu` 0.5, 1.5 or 2.5.

    Args:
        nu: The smoothness. A higher one gives smoother functions.

    Example:
        >>> LatentVariableGP(X, Y, covar_module=LatentKernel(correlation=Matern(1.5)))
    """

    def __init__(self, nu: float = 2.5) -> None:
        super().__init__()
        if nu not in (0.5, 1.5, 2.5):
            raise ValueError(f"nu must be 0.5, 1.5 or 2.5, got {nu}.")
        self.nu = nu

    def forward(self, a: Tensor, b: Tensor) -> Tensor:
        # Exact differences: the square root would magnify the product form's rounding.
        r = math.sqrt(2 * self.nu) * torch.cdist(a, b, compute_mode="donot_use_mm_for_euclid_dist")
        polynomial = 1 if self.nu == 0.5 else 1 + r if self.nu == 1.5 else 1 + r + r.square() / 3
        return polynomial * torch.exp(-r)

    def frequencies(self, like: Tensor) -> Tensor:
        return _student(like, int(2 * self.nu))


class PowerExponential(Correlation):
    """exp(−Σ|Δx|^p − ‖Δh‖² − ‖Δz‖²), with `power` in [1, 2], or learnt if None.

    Args:
        power: p. At 2 this is the Gaussian.

    Example:
        >>> LatentVariableGP(X, Y, covar_module=LatentKernel(correlation=PowerExponential()))
    """

    logit_power: Tensor

    def __init__(self, power: float | None = None) -> None:
        super().__init__()
        if power is not None and not 1 <= power <= 2:
            raise ValueError(f"power must be between 1 and 2, got {power}.")
        self.fixed_power = power

    def build(self) -> None:
        if self.fixed_power is None:
            self.add_normal("logit_power", (1, 1), 0.0, 2.0)

    @property
    def power(self) -> Tensor | float:
        return 1 + self.logit_power.sigmoid() if self.fixed_power is None else self.fixed_power

    def forward(self, a: Tensor, b: Tensor) -> Tensor:
        numeric = len(self.layout.numeric_dims)
        exponent = negative_squared_distance(a[..., numeric:], b[..., numeric:])
        for i in range(numeric):
            gap = (a[..., :, None, i] - b[..., None, :, i]).abs().clamp_min(1e-30)
            exponent = exponent - gap**self.power
        return exponent.exp()

    def frequencies(self, like: Tensor) -> Tensor:
        # Symmetric stable draws, by the method of Chambers, Mallows and Stuck.
        p = self.power
        angle = math.pi * (torch.rand_like(like) - 0.5)
        waiting = torch.empty_like(like).exponential_()
        stable = (p * angle).sin() / angle.cos() ** (1 / p)
        stable = stable * (((1 - p) * angle).cos() / waiting) ** ((1 - p) / p)
        numeric = len(self.layout.numeric_dims)
        stable[..., numeric:, :] = math.sqrt(2) * torch.randn_like(like[..., numeric:, :])
        return stable


class _Blend(torch.autograd.Function):
    """`LearntSmoothness` in one step, since autograd's own passes would double the work."""

    @staticmethod
    def forward(ctx: Any, exponent: Tensor, weight: Tensor) -> Tensor:
        exponent = torch.broadcast_tensors(exponent, weight)[0].clone()
        value, slope, gap = LearntSmoothness.profile(exponent, weight)
        ctx.save_for_backward(slope, gap)
        return value

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, outer: Tensor) -> tuple[Tensor, Tensor | None]:
        slope, gap = ctx.saved_tensors
        in_weight = (outer * gap).sum((-2, -1), keepdim=True) if ctx.needs_input_grad[1] else None
        return outer * slope, in_weight


class LearntSmoothness(RadialCorrelation):
    """The default: (1 − w) exp(−d²) + w Matérn-5/2(√2 d), with a learnt weight w."""

    logit_roughness: Tensor

    def build(self) -> None:
        # The weight is about a quarter as a rule, and wide enough to reach either end.
        self.add_normal("logit_roughness", (1, 1), -1.0, 2.5)

    def weight(self) -> Tensor:
        return self.logit_roughness.sigmoid()

    def forward(self, a: Tensor, b: Tensor) -> Tensor:
        exponent = negative_squared_distance(a, b)
        weight = self.weight()
        grows = torch.broadcast_shapes(exponent.shape, weight.shape) != exponent.shape
        if grows or exponent.requires_grad or weight.requires_grad:
            return _Blend.apply(exponent, weight)
        # `profile`'s value alone, in place and in powers of two, which are quicker than those of e.
        power = exponent.mul_(LOG2_E).clamp_max_(-1e-30)
        decay = (power * (-0.1 / LOG2_E)).rsqrt_().mul_(power)  # −r log₂e, with r² = 10 d²
        rough = torch.add(power, decay, alpha=0.3).sub_(0.3 * LOG2_E).mul_(decay.exp2_())
        return power.exp2_().mul_(1 - weight).addcmul_(rough, weight / (-0.3 * LOG2_E))

    @staticmethod
    def profile(exponent: Tensor, weight: Any) -> Profile:
        gaussian = exponent.exp()
        r_squared = exponent.mul_(-10).clamp_min_(1e-30)
        r = r_squared.rsqrt().mul_(r_squared)
        linear = r + 1
        decay = r.neg_().exp_()
        linear.mul_(decay)
        gap = r_squared.mul_(decay).mul_(1 / 3).add_(linear).sub_(gaussian)
        slope = linear.sub_(gaussian, alpha=0.6).mul_(5 / 3 * weight).add_(gaussian)
        value = gaussian.addcmul_(gap, weight)
        return Profile(value, slope, gap)

    def frequencies(self, like: Tensor) -> Tensor:
        rough = torch.rand_like(like[..., :1, :]) < self.logit_roughness.sigmoid()
        return math.sqrt(2) * torch.where(rough, _student(like, 5), torch.randn_like(like))
