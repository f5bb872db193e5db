"""Correlations between rows of features."""

import math
from typing import Any

import torch
from torch import Tensor

from botorch_gpplus.modules.base import EnsembleModule


def negative_squared_distance(a: Tensor, b: Tensor, shift: Tensor | float = 0.0) -> Tensor:
    """shift − ‖aᵢ − bⱼ‖² as one matrix product, so its gradient is two more."""
    norm_a = a.square().sum(-1, keepdim=True)
    norm_b = norm_a if b is a else b.square().sum(-1, keepdim=True)
    left = torch.cat([2 * a, shift - norm_a, torch.ones_like(norm_a)], -1)
    return left @ torch.cat([b, torch.ones_like(norm_b), -norm_b], -1).mT


class Correlation(EnsembleModule):
    """Maps features, `... x members x n x f` and `... x members x m x f`, to `... x n x m`."""

    def scaled(self, a: Tensor, b: Tensor, variance: Tensor) -> Tensor:
        return variance * self(a, b)

    def frequencies(self, like: Tensor) -> Tensor:
        """Draw from the spectral density; `like` is `batch x members x f x draws`."""
        raise NotImplementedError(f"{type(self).__name__} has no spectral density for paths.")


class Gaussian(Correlation):
    """exp(−d²)."""

    def forward(self, a: Tensor, b: Tensor) -> Tensor:
        return negative_squared_distance(a, b).exp_()

    def scaled(self, a: Tensor, b: Tensor, variance: Tensor) -> Tensor:
        return negative_squared_distance(a, b, variance.log()).exp_()

    def frequencies(self, like: Tensor) -> Tensor:
        return math.sqrt(2) * torch.randn_like(like)


def _student(like: Tensor, freedom: int) -> Tensor:
    chi = torch.randn_like(like[..., :1, :].repeat_interleave(freedom, -2))
    return torch.randn_like(like) * chi.square().mean(-2, keepdim=True).rsqrt()


class Matern(Correlation):
    """The Matérn correlation of the distance d, with `nu` 0.5, 1.5 or 2.5."""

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
    """exp(−Σ|Δx|^p − ‖Δh‖² − ‖Δz‖²), with `power` in [1, 2], or learnt if None."""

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
        p, angle = self.power, math.pi * (torch.rand_like(like) - 0.5)
        waiting = torch.empty_like(like).exponential_()
        stable = (p * angle).sin() / angle.cos() ** (1 / p)
        stable = stable * (((1 - p) * angle).cos() / waiting) ** ((1 - p) / p)
        numeric = len(self.layout.numeric_dims)
        stable[..., numeric:, :] = math.sqrt(2) * torch.randn_like(like[..., numeric:, :])
        return stable


class _Blend(torch.autograd.Function):
    """(1 − w) exp(−d²) + w Matérn-5/2(√2 d), fused, since autograd's passes would double a fit."""

    @staticmethod
    def forward(ctx: Any, exponent: Tensor, weight: Tensor) -> Tensor:
        gaussian = exponent.exp()
        r_squared = exponent.mul(-10).clamp_min_(1e-30)
        r = r_squared.rsqrt().mul_(r_squared)
        decay = r.neg().exp_()
        linear = r.add_(1).mul_(decay)
        matern = torch.addcmul(linear, r_squared, decay, value=1 / 3)
        gap = matern.sub_(gaussian)
        if any(ctx.needs_input_grad):
            ctx.save_for_backward(torch.lerp(gaussian, linear.mul_(5 / 3), weight), gap)
        return gaussian.addcmul_(gap, weight)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, outer: Tensor) -> tuple[Tensor, Tensor | None]:
        slope, gap = ctx.saved_tensors
        in_weight = (outer * gap).sum((-2, -1), keepdim=True) if ctx.needs_input_grad[1] else None
        return outer * slope, in_weight


class LearntSmoothness(Correlation):
    """A learnt blend of the Gaussian and Matérn-5/2 correlations. The default."""

    logit_roughness: Tensor

    def build(self) -> None:
        self.add_normal("logit_roughness", (1, 1), -1.0, 2.5)

    def forward(self, a: Tensor, b: Tensor) -> Tensor:
        return _Blend.apply(negative_squared_distance(a, b), self.logit_roughness.sigmoid())

    def frequencies(self, like: Tensor) -> Tensor:
        rough = torch.rand_like(like[..., :1, :]) < self.logit_roughness.sigmoid()
        return math.sqrt(2) * torch.where(rough, _student(like, 5), torch.randn_like(like))
