"""The contamination model: a recorded result is the true one, or with a small chance a gross error.

    p(y) = (1 − ε) p_true(y) + ε [Σₖ wₖ p_true(y / k) / |k| + w₀ (p_any(y) + p_wild(y))]

A typing error multiplies the true result by a factor k. A wrong digit or a mixed-up sample gives
any result that the source might have had. A wild result, such as a diverged run or a
code for "no reading", may have any size.
"""

import copy
import math
from collections.abc import Callable
from functools import cached_property
from statistics import NormalDist
from typing import Any

import torch
from torch import Tensor

from botorch_gpplus.modules.layout import Layout

# The weight wₖ of a wrong sign and of each misplaced decimal point, and w₀.
TYPING_ERRORS = {-1: 0.16, 10: 0.16, 0.1: 0.16, 100: 0.06, 0.01: 0.06, 1000: 0.05, 0.001: 0.05}
OTHER_ERRORS = (1 - sum(TYPING_ERRORS.values())) / 2
# A result that is a smaller share than this of its prediction is as good as zero. A sound one at
# the foot of a cliff looks the same.
LEAST_FACTOR = 0.1
# A wild result's distance from the median is log-uniform over about this many factors of e.
WILD_RANGE = 10
# The mean of ε's beta prior, and the rows that it is worth. More than the last share of a table
# would sooner be a feature of the response.
PRIOR_RATE = 0.01
PRIOR_ROWS = 50
MAX_RATE = 0.04
# Errors on real tables have tails like Student's with this many degrees of freedom.
FREEDOM = 6
# A source's spread comes from this quantile of the distances from its median, so that a cluster of
# far results counts as part of it. It is at most this many times that which their median gives.
SPREAD_QUANTILE = 0.9
MAX_SPREAD = 10
# The median distance of a standard normal from zero.
NORMAL_MEDIAN = NormalDist().inv_cdf(0.75)

# Maps results, `... x batch x n`, to their log densities.
Density = Callable[[Tensor], Tensor]


def log_student(error: Tensor, scale: Tensor, freedom: Tensor) -> Tensor:
    return torch.distributions.StudentT(freedom, 0.0, scale, validate_args=False).log_prob(error)


class Contamination:
    """What a table's results say of gross errors, whatever their inputs. Shapes are `batch x n`.

    Args:
        layout: The model's.
        X: The training inputs.
        y: The results on the model's scale.
        zero: The value of y at which the user's response is zero, `batch`.
    """

    def __init__(self, layout: Layout, X: Tensor, y: Tensor, zero: Tensor) -> None:
        self.layout = layout
        self.X = X
        self.y = y
        self.zero = zero.unsqueeze(-1)
        self.sources = layout.sources(X).squeeze(-3).bool()
        if layout.fidelity_dim is not None:  # or lower fidelities' bias would condemn the target
            on_target = layout.on_target(X).unsqueeze(-1)
            self.sources = torch.cat([self.sources & ~on_target, on_target], -1)
        # Ties count once, so that a response which is mostly zero still has a spread.
        ordered, order = y.unsqueeze(-1).where(self.sources, torch.nan).sort(-2)
        fresh = ordered.diff(dim=-2, prepend=ordered[..., :1, :] - torch.inf) > 0
        self.distinct = fresh.scatter(-2, order, fresh).any(-1)
        self.rows = self.total(torch.ones_like(y))
        # Half of a small source's rows go into learning how it varies.
        self.freedom = ((self.total(self.distinct) - 1) / 2).clamp(1, FREEDOM).to(y)
        self.centre, self.spread = self._centre_and_spread(y)

    def total(self, values: Tensor) -> Tensor:
        """For each row, the sum over the rows of its source."""
        sums = values.unsqueeze(-1).where(self.sources, 0).sum(-2, keepdim=True)
        return sums.where(self.sources, 0).sum(-1)

    def quantile(self, values: Tensor, share: float) -> Tensor:
        """For each row, a quantile over the rows of its source. NaN does not count."""
        table = values.unsqueeze(-1).where(self.sources, torch.nan)
        found = table.nanquantile(share, -2, keepdim=True, interpolation="lower")
        return found.where(self.sources, 0).sum(-1)

    def _centre_and_spread(self, values: Tensor, upper_side: bool = False) -> tuple[Tensor, Tensor]:
        values = values.where(self.distinct & values.isfinite(), torch.nan)
        centre = self.quantile(values, 0.5)
        gaps = (values - centre).abs()
        gaps = gaps.where(values > centre, torch.nan) if upper_side else gaps
        share = 2 * SPREAD_QUANTILE - 1 if upper_side else SPREAD_QUANTILE
        wide = self.quantile(gaps, share) / NormalDist().inv_cdf((1 + share) / 2)
        return centre, wide.minimum(MAX_SPREAD * self.quantile(gaps, 0.5) / NORMAL_MEDIAN)

    def _logs(self, y: Tensor) -> Tensor:
        return ((y - self.zero) / (self.centre - self.zero)).log()

    @cached_property
    def _log_scale(self) -> tuple[Tensor, Tensor]:
        # Results near zero lie far out on this scale, but say nothing of how large one may be.
        return self._centre_and_spread(self._logs(self.y), upper_side=True)

    def _on_both_scales(self, y: Tensor) -> Tensor:
        centre, spread = self._log_scale
        plain = log_student(y - self.centre, self.spread, self.freedom)
        skewed = log_student(self._logs(y) - centre, spread, self.freedom)
        skewed = skewed - (y - self.zero).abs().log()
        return torch.stack([plain, skewed], -1).nan_to_num(-math.inf, neginf=-math.inf)

    @cached_property
    def _scale_weights(self) -> Tensor:
        least = math.log(PRIOR_RATE) + self._wild()
        scales = self._on_both_scales(self.y).unbind(-1)
        evidence = [self.total(part.logaddexp(least)) for part in scales]
        return torch.stack(evidence, -1).log_softmax(-1)

    def marginal(self, y: Tensor) -> Tensor:
        """The log density of a source's results: Student's on the plain or the log scale."""
        return (self._on_both_scales(y) + self._scale_weights).logsumexp(-1)

    def _wild(self) -> Tensor:
        return -(2 * WILD_RANGE * (self.spread + (self.y - self.centre).abs())).log()

    def log_odds(self, true: Density, recorded: Tensor, outlier_mask: Tensor) -> Tensor:
        """That each result is a gross error. `recorded` is `true` at the results themselves."""
        return (self.log_gross(true, outlier_mask) - recorded).nan_to_num(-math.inf)

    def log_gross(self, true: Density, outlier_mask: Tensor) -> Tensor:
        """The log of the chance of a gross error, times the density that it gives each result."""
        factors, weights = self.y.new_tensor(list(TYPING_ERRORS.items())).T.reshape(
            2, -1, *[1] * self.y.ndim
        )
        densities = true(self.zero + (self.y - self.zero) / factors)
        # Real results pile up near zero. So a small one earns suspicion by 1 / |k| only as far as
        # its corrected value is more probable than zero, and not at all if it is as good as zero.
        stretch = -factors.abs().log().where(factors.abs() >= LEAST_FACTOR, 0)
        over_zero = (densities - true(self.zero.expand_as(self.y))).nan_to_num(0).clamp_min(0)
        densities = densities + weights.log() + over_zero.minimum(stretch)
        other = math.log(OTHER_ERRORS) + self.marginal(self.y).logaddexp(self._wild())
        gross = densities.logsumexp(0).logaddexp(other)
        others = outlier_mask.sum(-1, keepdim=True) - outlier_mask.to(self.y)
        rate = (PRIOR_RATE * PRIOR_ROWS + others) / (PRIOR_ROWS + self.y.shape[-1])
        return rate.clamp_max(MAX_RATE).log() + gross

    @classmethod
    def of(cls, model: Any) -> "Contamination":
        return cls(model.layout, *training_table(model))


def training_table(model: Any) -> tuple[Tensor, Tensor, Tensor]:
    """The transformed inputs and results, and where a response of zero lies among each batch's."""
    X = model.train_inputs[0]
    X = model.transform_inputs(X) if model.training else X  # in eval mode BoTorch has done so
    zero = model.train_targets.new_zeros(*model.batch_shape, 1, model.num_outputs)
    transform = getattr(model, "outcome_transform", None)
    if transform is not None and transform._is_linear:
        zero = copy.deepcopy(transform).eval()(zero)[0]
    y = model.train_targets.double()
    return X.detach().double(), y, zero.view(y.shape[:-1]).double()
