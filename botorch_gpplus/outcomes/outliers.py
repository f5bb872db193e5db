"""Finds the most probable set of outliers under the contamination model."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from botorch.exceptions import InputDataWarning
from scipy.spatial import KDTree
from torch import Tensor

from botorch_gpplus.linalg.leave_one_out import HeldOut
from botorch_gpplus.outcomes.contamination import NORMAL_MEDIAN, Contamination, Density, log_student
from botorch_gpplus.outcomes.warp import Warp

# A source needs this many distinct results to have an outlier, and keeps all but this share.
MIN_VALUES = 5
MAX_SHARE = 0.3
# No prediction is trusted to less than this share of the spread of its source's results.
RESOLUTION = 0.02
# The steep end of a warp stretches that, but to no more than this share of the result, or it would
# excuse a lost decimal place.
RELATIVE_RESOLUTION = 0.25
# On a log scale, a prediction's doubt is at most this, or one near zero would excuse any result.
MAX_LOG_STD = 0.5
# A fit bends towards its own rows, so those with these log odds are left out before they are
# judged.
DOUBT = math.log(1 / 30)
# A row within this share of every input's range confirms an error, if it has this share of it, and
# is this many standard deviations off.
CLOSE = 0.1
CONFIRMING = 0.15
OFF = 3
# So that a warning stays within a few lines.
ROWS_SHOWN = 20


class OutlierWarning(InputDataWarning):
    """A fit discounted some results.

    Example:
        >>> warnings.simplefilter("error", OutlierWarning)
    """

    @classmethod
    def about(cls, rows: list[Any], response: str) -> "OutlierWarning":
        more = len(rows) - ROWS_SHOWN
        shown = f"{rows[:ROWS_SHOWN]}" + (f" and {more} more" if more > 0 else "")
        return cls(
            f"The other rows contradict {response} in rows {shown}, so the fit discounted them. "
            "Check them for typing errors; analysis.suspect_rows gives what was expected."
        )


def _worst(table: Contamination, log_odds: Tensor) -> Tensor:
    """The rows with positive log odds, as far as each source's allowance goes."""
    allowed = (MAX_SHARE * table.rows).floor() * (table.total(table.distinct) >= MIN_VALUES)
    by_source = log_odds.unsqueeze(-1).where(table.sources, -math.inf)
    rank = (by_source.argsort(-2, descending=True).argsort(-2) * table.sources).sum(-1)
    return (log_odds > 0) & (rank < allowed)


def _log_odds_before_fit(table: Contamination) -> Tensor:
    return table.log_odds(table.marginal, table.marginal(table.y), torch.zeros_like(table.distinct))


def screen(table: Contamination) -> Tensor:
    """The rows that are doubtful before any fit."""
    return _worst(table, _log_odds_before_fit(table) - DOUBT)


def absurd(table: Contamination) -> Tensor:
    """The rows that are gross errors whatever their inputs, even on a log scale."""
    return _log_odds_before_fit(table) > 0


@dataclass
class Review:
    """A table, the warp of each of its rows, and their predictions from the others, and limits."""

    table: Contamination
    warp: Warp
    held_out: HeldOut
    is_limit: Tensor

    def doubts(self, outlier_mask: Tensor) -> Tensor:
        """The rows to leave out of the next fit.

        An outlier inflates the fitted noise and hides behind it. So the predictions are narrowed to
        suit the median error, and their tails made lighter.
        """
        table = self.table
        error, std = self.held_out(outlier_mask).pooled()
        z = (error / std).masked_fill(outlier_mask | self.is_limit, torch.nan)
        bias = table.quantile(z, 0.5).nan_to_num()
        usual = table.quantile((z - bias).abs(), 0.5).nan_to_num(1) / NORMAL_MEDIAN
        error = error.where(self.is_limit, error - bias * std)
        std = std * usual.clamp_max(1).where(table.rows >= 2 * MIN_VALUES, 1)
        true, recorded = self._density(error, std, outlier_mask, lighter=True)
        log_odds = table.log_odds(true, recorded, outlier_mask) - DOUBT
        confirmed = self._confirmed(outlier_mask & (log_odds > 0), error, std)
        return _worst(table, log_odds.masked_fill(confirmed, 0))

    def verdict(self, outlier_mask: Tensor) -> Tensor:
        """Those of the masked rows that are outliers, given samples that were fitted without them.

        Rows that come back may bear out others, so it repeats (iterated conditional modes).
        """
        while True:
            error, std = self.held_out(outlier_mask).pooled()
            true, recorded = self._density(error, std, outlier_mask)
            log_odds = self.table.log_odds(true, recorded, outlier_mask)
            outliers = outlier_mask & (log_odds > 0)
            outliers &= ~self._confirmed(outliers, error, std)
            if torch.equal(outliers, outlier_mask) or not outliers.any():
                return outliers
            outlier_mask = outliers

    def log_gross(self, outlier_mask: Tensor) -> Tensor:
        """The log density of each row's result as a gross error."""
        error, std = self.held_out(outlier_mask).pooled()
        true, _ = self._density(error, std, outlier_mask)
        return self.table.log_gross(true, outlier_mask)

    def _density(
        self, error: Tensor, std: Tensor, outlier_mask: Tensor, lighter: bool = False
    ) -> tuple[Density, Tensor]:
        """That of each row's true result as the others predict it, and its value at the record.

        Errors add on the model's scale. Beyond the sound results that scale is untested, and they
        may multiply, as in a steep corner. The sound rows' own errors weigh the two.
        """
        table = self.table
        warp = self.warp
        freedom = self._freedom(~outlier_mask) ** (2 if lighter else 1)
        mean = warp(table.y) - error
        predicted = warp.inverse(mean)
        resolution = RESOLUTION * table.spread
        mean_slope = warp.slope(predicted)
        at_mean = resolution * mean_slope
        size = predicted - table.zero
        log_std = (std.hypot(at_mean) / mean_slope / size.abs()).clamp_max(MAX_LOG_STD)

        def either(y: Tensor) -> Tensor:
            slope = warp.slope(y)
            most = at_mean.maximum(RELATIVE_RESOLUTION * (y - table.zero).abs() * slope)
            scale = std.hypot((resolution * slope).minimum(most))
            added = log_student(warp(y) - mean, scale, freedom) + slope.log()
            factor = (y - table.zero) / size
            multiplied = log_student(factor.log(), log_std, freedom) - (y - table.zero).abs().log()
            # A few rows may have missed a cliff. So with a chance of 1 / n² the prediction is void.
            void = table.marginal(y) - 2 * math.log(y.shape[-1])
            both = torch.stack([added, multiplied.nan_to_num(-math.inf, neginf=-math.inf)])
            return both.logaddexp(void).movedim(0, -1)

        return self._weighed(either, outlier_mask)

    def _weighed(self, either: Density, outlier_mask: Tensor) -> tuple[Density, Tensor]:
        """The mixture of the densities of adding and of multiplying errors, in a last dimension."""
        table = self.table
        own = either(table.y)
        counted = own.masked_fill((outlier_mask | self.is_limit).unsqueeze(-1), 0)
        adding, multiplying = (table.total(part) for part in counted.unbind(-1))
        size = (table.y - table.zero).abs()
        is_beyond = size >= table.quantile(size.masked_fill(outlier_mask, torch.nan), 1)
        evidence = torch.stack([adding, multiplying.where(is_beyond, -math.inf)], -1)
        weights = evidence.log_softmax(-1)
        recorded = (own + weights).logsumexp(-1)
        return (lambda y: (either(y) + weights).logsumexp(-1)), recorded

    def _freedom(self, sound: Tensor) -> Tensor:
        """A label's only row is judged by how much the other labels differ, and they may be few."""
        freedom = self.table.freedom
        layout = self.table.layout
        counted = sound.to(self.table.y)
        for column in layout.cat_dims:
            codes = self.table.X[..., column].nan_to_num().long().expand_as(sound)
            counts = counted.new_zeros(*sound.shape[:-1], layout.levels[column])
            counts.scatter_add_(-1, codes, counted)
            others = (counts > 0).sum(-1, keepdim=True) - counted
            alone = (counts.gather(-1, codes) == counted) & (others > 0)
            freedom = freedom.minimum((others - 1).clamp_min(1)).where(alone, freedom)
        return freedom

    def _confirmed(self, rows: Tensor, error: Tensor, std: Tensor) -> Tensor:
        """Those of `rows` with a close neighbour, of any source, that is off in the same way.

        Gross errors strike rows independently, so these are a narrow feature of the response.
        """
        table = self.table
        confirmed = torch.zeros_like(rows)
        is_off = (error / std).abs() > OFF
        error = (table.y - self.warp.inverse(self.warp(table.y) - error)) / table.spread
        count = min(rows.shape[-1], 2 + table.layout.num_sources)
        for batch in np.ndindex(rows.shape[:-1]):
            if not len(own := rows[batch].nonzero()):
                continue
            X = table.layout.at_source(table.X[batch].nan_to_num())
            y = table.y[batch]
            width = (X.amax(0) - X.amin(0)).clamp_min(torch.finfo(X.dtype).tiny)
            width[list(table.layout.levels)] = 1
            tree = KDTree(((X - X[0]) / width).cpu().numpy())
            found = tree.query(tree.data[own[:, 0].cpu().numpy()], count, p=np.inf)
            gap, near = (torch.as_tensor(values, device=X.device) for values in found)
            share = error[batch][near] / error[batch][own]
            agrees = (share > CONFIRMING) & (share < 1 / CONFIRMING) & is_off[batch][near]
            # The very same number at another design is a code, such as 9999 for "no reading".
            code = (y[near] == y[own]) & (X[near] != X[own]).any(-1)
            confirmed[batch][own[:, 0]] = (agrees & (gap <= CLOSE) & (near != own) & ~code).any(-1)
        return confirmed
