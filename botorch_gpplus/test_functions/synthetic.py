"""Analytic problems. Categorical and source columns hold integer codes."""

import math

import torch
from botorch.test_functions.synthetic import Hartmann, SyntheticTestFunction
from torch import Tensor


class Borehole(SyntheticTestFunction):
    """The flow of water through a borehole.

    The eight inputs are r_w, r, T_u, H_u, T_l, H_l, L and K_w, in that order.

    Example:
        >>> function = Borehole()
        >>> function(function.bounds)
    """

    dim = 8
    continuous_inds = list(range(8))
    _bounds = [
        (0.05, 0.15),
        (100.0, 50000.0),
        (63070.0, 115600.0),
        (990.0, 1110.0),
        (63.1, 116.0),
        (700.0, 820.0),
        (1120.0, 1680.0),
        (9855.0, 12045.0),
    ]

    def _evaluate_true(self, X: Tensor) -> Tensor:
        r_w, r, T_u, H_u, T_l, H_l, L, K_w = X.unbind(-1)
        log_ratio = torch.log(r / r_w)
        resistance = 1 + 2 * L * T_u / (log_ratio * r_w**2 * K_w) + T_u / T_l
        return 2 * math.pi * T_u * (H_u - H_l) / (log_ratio * resistance)


class BoreholeMixed(Borehole):
    """`Borehole` with two categorical inputs: r_w and H_l have five unordered levels each.

    Args:
        seed: The seed from which the numeric value of each level is drawn.
        noise_std: The standard deviation of the Gaussian noise to add, if any.
        negate: Whether to flip the sign of the result.

    Example:
        >>> function = BoreholeMixed()
        >>> function(function.bounds)
    """

    categorical_inds = [0, 5]
    continuous_inds = [1, 2, 3, 4, 6, 7]
    _bounds = [(0.0, 4.0) if i in (0, 5) else b for i, b in enumerate(Borehole._bounds)]
    level_values: Tensor

    def __init__(self, seed: int = 0, noise_std: float | None = None, negate: bool = False) -> None:
        super().__init__(noise_std=noise_std, negate=negate)
        ranges = [Borehole._bounds[i] for i in self.categorical_inds]
        lower, upper = torch.tensor(ranges, dtype=torch.double).T
        unit = torch.rand(5, 2, generator=torch.Generator().manual_seed(seed), dtype=torch.double)
        self.register_buffer("level_values", lower + (upper - lower) * unit)

    def _evaluate_true(self, X: Tensor) -> Tensor:
        numeric = X.clone()
        for values, column in zip(self.level_values.to(X).T, self.categorical_inds, strict=True):
            numeric[..., column] = values[X[..., column].long()]
        return super()._evaluate_true(numeric)


class Sinusoidal(SyntheticTestFunction):
    """A sine with two sources. The inputs are x, in [−2π, 2π], and the code of the source.

    Source 0 gives 2 sin x. Source 1 adds the bias 0.3x² − 0.7x + 1.

    Example:
        >>> function = Sinusoidal()
        >>> function(function.bounds)
    """

    dim = 2
    continuous_inds = [0]
    categorical_inds = [1]
    _bounds = [(-2 * math.pi, 2 * math.pi), (0.0, 1.0)]

    def _evaluate_true(self, X: Tensor) -> Tensor:
        x, source = X.unbind(-1)
        return 2 * torch.sin(x) + source * (0.3 * x**2 - 0.7 * x + 1)


class Beam(SyntheticTestFunction):
    """The deflection at the middle of a beam, in metres.

    The inputs are the width, height and length in metres, the load in N/m, and Young's modulus in
    GPa.

    Example:
        >>> function = Beam()
        >>> function(function.bounds)
    """

    dim = 5
    continuous_inds = list(range(5))
    _bounds = [(0.1, 0.2), (0.2, 0.4), (4.0, 6.0), (1e4, 1.4e4), (5.0, 35.0)]

    def _evaluate_true(self, X: Tensor) -> Tensor:
        width, height, length, load, modulus = X.unbind(-1)
        return 5 / 32 * load * length**4 / (modulus * 1e9 * width * height**3)


class MixedHartmannMultiSource(SyntheticTestFunction):
    """The Hartmann-6 function with two categorical inputs and three sources, to be minimised.

    Columns 0 to 3 are numeric. Columns 4 and 5 have four and five unordered levels. Column 6 is the
    source, of which 0 is the target. Sources 1 and 2 are shifted, rescaled and tilted, so that
    their values look better than the target's.

    Example:
        >>> function = MixedHartmannMultiSource()
        >>> function(function.bounds)
    """

    dim = 7
    continuous_inds = [0, 1, 2, 3]
    categorical_inds = [4, 5, 6]
    _bounds = [(0.0, 1.0)] * 4 + [(0.0, 3.0), (0.0, 4.0), (0.0, 2.0)]
    _optimal_value = -3.32237
    _optimizers = [(0.20169, 0.150011, 0.476874, 0.275332, 2.0, 1.0, 0.0)]
    costs = (20.0, 4.0, 1.0)

    def _evaluate_true(self, X: Tensor) -> Tensor:
        first = X.new_tensor([0.55, 0.1, 0.311652, 0.8])[X[..., 4].long()]
        second = X.new_tensor([0.25, 0.6573, 0.95, 0.05, 0.45])[X[..., 5].long()]
        source = X[..., 6]
        shifted = (X[..., :4] + 0.01 * source.unsqueeze(-1)).clamp_max(1)
        inputs = torch.cat([shifted, first.unsqueeze(-1), second.unsqueeze(-1)], -1)
        value = Hartmann(dim=6).to(X).evaluate_true(inputs)
        return value * (1 + 0.1 * source) - 0.3 * source + 0.1 * source * X[..., 0]
