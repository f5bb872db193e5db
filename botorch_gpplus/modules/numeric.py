"""Features of the numeric columns. Each module maps `... x n x d` to `... x samples x n x f`."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from gpytorch.priors import NormalPrior, Prior
from torch import Tensor

from botorch_gpplus.modules.base import EnsembleModule, ParameterSpec
from botorch_gpplus.modules.calibration import CalibrationParameters

LOG_ROOT_10 = math.log(10) / 2
# An input may suit a log scale if it spans this factor, and its median is below this share of its
# greatest value. That scale turns linear this share of the way from zero to its least value.
LOG_SPAN = 100
LOG_MEDIAN = 0.15
KNEE = 0.1


def column_moments(values: Tensor) -> tuple[Tensor, Tensor]:
    """Mean and standard deviation over rows, skipping NaN, both `batch x 1 x 1 x d`."""
    values = values.unsqueeze(-3)
    centre = values.nanmean(-2, keepdim=True)
    return centre, _usable((values - centre).square().nanmean(-2, keepdim=True).sqrt(), centre)


def _usable(scale: Tensor, centre: Tensor) -> Tensor:
    """A constant column has no scale of its own, so it takes its magnitude."""
    magnitude = torch.where(centre == 0, 1.0, centre.abs())
    return torch.where(scale > 4 * torch.finfo(scale.dtype).eps * centre.abs(), scale, magnitude)


class NumericFeatures(EnsembleModule):
    """Centres and scales the numeric columns, and fills in unknown calibration parameters."""

    centre: Tensor
    scale: Tensor
    bounds: Tensor | None

    def __init__(self) -> None:
        super().__init__()
        self.calibration: CalibrationParameters | None = None
        self.register_buffer("bounds", None, persistent=False)

    def build(self) -> None:
        if self.calibration is not None:
            self.calibration.bind(self.layout)
        self.add_statistic("centre", (1, len(self.layout.numeric_dims)))
        self.add_statistic("scale", (1, len(self.layout.numeric_dims)))

    def adapt(self, X: Tensor, y: Tensor) -> None:
        self.centre, self.scale = column_moments(X[..., self.layout.numeric_dims])

    def standardised(self, X: Tensor) -> Tensor:
        values = X[..., None, :, self.layout.numeric_dims]
        if self.calibration is not None:
            values = self.calibration(values)
        return (values - self.centre) / self.scale

    def inverse_lengthscale(self) -> Tensor:
        """In the user's units, `batch x samples x 1 x f`."""
        raise NotImplementedError

    def learnt_log_rates(self) -> Tensor:
        """Each log inverse length scale less its prior's centre, or 0 to share it with sources."""
        return torch.zeros_like(self.centre)


class ScaledFeatures(NumericFeatures):
    """The paper's features, 10^(ω/2) x, on standardised x, with ω in [−10, 4].

    Args:
        prior: The prior of ω. N(−3, 3) if None.
        lengthscale: Fixes 10^(−ω/2), in standard deviations: one value, or one per numeric column.

    Example:
        >>> LatentKernel(numeric=ScaledFeatures(lengthscale=2.0))
    """

    omega: Tensor

    def __init__(
        self, prior: Prior | None = None, lengthscale: float | Sequence[float] | None = None
    ) -> None:
        super().__init__()
        if prior is not None and lengthscale is not None:
            raise ValueError("A fixed lengthscale takes no prior.")
        self.options = (NormalPrior(-3.0, 3.0) if prior is None else prior, lengthscale)

    def build(self) -> None:
        super().build()
        width = len(self.layout.numeric_dims)
        (prior, lengthscale) = self.options
        if lengthscale is None:
            self.add_parameter("omega", (1, width), prior, ParameterSpec(-2.0, 1.5, (-10, 4)))
            return
        fixed = torch.as_tensor(lengthscale, dtype=torch.double).flatten()
        if len(fixed) not in (1, width) or not (fixed.isfinite() & (fixed > 0)).all():
            raise ValueError(f"lengthscale must be 1 or {width} positive numbers: {lengthscale}.")
        self.register_buffer("omega", -2 * fixed.log10())

    def forward(self, X: Tensor) -> Tensor:
        return self.standardised(X) * (LOG_ROOT_10 * self.omega).exp()

    def inverse_lengthscale(self) -> Tensor:
        return (LOG_ROOT_10 * self.omega).exp() / self.scale


class WarpedFeatures(NumericFeatures):
    """The default: each column is mapped to u in [−1, 1], warped by (e^{au} − 1)/a, and scaled.

    The warp goes on as a straight line outside the data, so distant points stay distant.
    A fit may first put a column on the scale asinh(x / knee), a logarithm that admits zero.

    Args:
        bounds: The `2 x d` limits of a search, in the columns that the kernel sees. A few rows span
            less than these, so their range is widened towards them. The kernel then also learns
            simple trends over that box.
    """

    warp: Tensor
    log_rate: Tensor
    log_shared_rate: Tensor
    knee: Tensor

    def __init__(self, bounds: Tensor | None = None) -> None:
        super().__init__()
        self.bounds = bounds
        self.has_logs = False

    def build(self) -> None:
        super().build()
        width = len(self.layout.numeric_dims)
        # Distances add up over inputs, so each input's expected share falls with their number.
        shared = -0.5 - 0.5 * math.log(max(1, width + len(self.layout.cat_dims)))
        self.add_normal("log_shared_rate", (1, 1), shared, 1.0)
        self.add_normal("log_rate", (1, width), 0.0, 1.0)
        self.add_normal("warp", (1, width), 0.0, 0.5)
        self.add_statistic("knee", (1, width))
        self.knee.zero_()

    def possible_knees(self, X: Tensor) -> Tensor:
        """The knee of each column that spans decades, and zero for the others."""
        values = X[..., None, :, self.layout.numeric_dims]
        least = values.where(values > 0, math.inf).amin(-2, keepdim=True)
        most = values.amax(-2, keepdim=True)
        spans = (values.amin(-2, keepdim=True) >= 0) & (most >= LOG_SPAN * least)
        is_crowded = values.median(-2, keepdim=True).values < LOG_MEDIAN * most
        return (KNEE * least).where(spans & is_crowded, 0)

    def set_knees(self, knee: Tensor) -> None:
        self.knee = knee
        self.has_logs = bool(knee.any())

    def _load_from_state_dict(self, *args: Any) -> None:
        super()._load_from_state_dict(*args)
        self.set_knees(self.knee)

    def standardised(self, X: Tensor) -> Tensor:
        unit = super().standardised(X)
        if not self.has_logs:
            return unit
        is_log = self.knee > 0
        knee = self.knee.where(is_log, self.scale)
        lower = ((self.centre - self.scale).clamp_min(0) / knee).asinh()
        upper = ((self.centre + self.scale) / knee).asinh().where(is_log, lower + 1)
        logs = (X[..., None, :, self.layout.numeric_dims] / knee).asinh()
        return (2 * (logs - lower) / (upper - lower) - 1).where(is_log, unit)

    def adapt(self, X: Tensor, y: Tensor) -> None:
        values = X[..., None, :, self.layout.numeric_dims]
        lower = values.nan_to_num(math.inf).amin(-2, keepdim=True)
        upper = values.nan_to_num(-math.inf).amax(-2, keepdim=True)
        if self.bounds is not None:
            # By at most its own width, as candidates or constraints may leave most of a box empty.
            least, most = self.bounds[:, self.layout.numeric_dims].to(values)
            width = (upper - lower).where(upper > lower, most - least)
            lower = least.clamp(lower - width, lower)
            upper = most.clamp(upper, upper + width)
        self.centre = (lower + upper) / 2
        self.scale = _usable((upper - lower) / 2, self.centre)

    def forward(self, X: Tensor) -> Tensor:
        unit = self.standardised(X)
        inside = unit.clamp(-1, 1)
        warp = self.warp + 1e-7  # avoids 0/0 at the prior's centre
        beyond = unit - inside
        warped = torch.addcmul(beyond, (warp * inside).expm1(), beyond + warp.reciprocal())
        return warped * (self.log_rate + self.log_shared_rate).exp()

    def learnt_log_rates(self) -> Tensor:
        return self.log_rate + self.log_shared_rate - self.specs["log_shared_rate"].loc

    def inverse_lengthscale(self) -> Tensor:
        return (self.log_rate + self.log_shared_rate).exp() / self.scale
