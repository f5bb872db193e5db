"""Judges each row by how well the other rows predict it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import torch
from botorch.exceptions import InputDataWarning
from scipy import stats
from torch import Tensor

from botorch_gpplus.fit.likelihood import inverse
from botorch_gpplus.modules.response import Response, without

FALSE_ALARM_RATE = 0.001
# A source needs this many distinct results to have an outlier, and keeps all but this share.
MIN_VALUES, MAX_SHARE = 5, 0.2
# An error below this share of the spread of the source's results is never an outlier.
NEGLIGIBLE = 0.1
# A row is doubted if its z is this many times the usual, or its error this many spreads.
DOUBTFUL, FAR = 3.5, 5.0
# A close row within this share of every input's range confirms an error, if it has this share of it.
CLOSE, CONFIRMING = 0.1, 0.15
ABSURD = 300
COMPANY_SHARE = 0.06
# What a slip multiplies a result by. It explains a result that it brings within this z.
SLIPS, PLAUSIBLE = (-1, 0.001, 0.01, 0.1, 10, 100, 1000), 2.5
# Factors on the limit: for a slip twice as far out as any other result; for an ordinary result that
# no slip explains; and for one that is far out along with many others.
EVIDENT, UNEXPLAINED, IN_A_TAIL = 0.7, 3.0, 12.0
# Outliers stand this many times further out than any other row. A heavy tail has no such gap.
GAP = 1.6
# This many times the limit is beyond any tail.
BEYOND_TAILS = 4
MAX_PASSES = 8
# Maps the rows' errors and z, and which are aside, to scores. Over one is out.
Score = Callable[[Tensor, Tensor, Tensor], Tensor]


class OutlierWarning(InputDataWarning):
    """A fit discounted some results."""

    @classmethod
    def about(cls, rows: list[Any], response: str) -> "OutlierWarning":
        shown = f"{rows[:20]}" + (f" and {len(rows) - 20} more" if len(rows) > 20 else "")
        return cls(
            f"The other rows contradict {response} in rows {shown}, so the fit discounted them. "
            "Check them for slips; analysis.suspect_rows gives what was expected."
        )


class Errors(NamedTuple):
    """Each member's error and variance for each row when it is left out, `... x members x n`."""

    error: Tensor
    variance: Tensor

    def pooled(self) -> tuple[Tensor, Tensor]:
        """The mixture's error and standard deviation, `... x n`."""
        variance = self.variance.mean(-2) + self.error.var(-2, correction=0)
        return self.error.mean(-2), variance.sqrt()

    def reweighted(self) -> tuple[Tensor, Tensor]:
        """Like `pooled`, as if the members had been drawn without each row.

        Members that predict a row well were drawn partly for that reason, so they count less: by
        one over the density that they give it.
        """
        surprise = self.error.square() / self.variance + self.variance.log()
        weights = (0.5 * surprise).nan_to_num(-torch.inf).softmax(-2)
        error = (weights * self.error).sum(-2)
        second = self.variance + (self.error - error.unsqueeze(-2)).square()
        return error, (weights * second).sum(-2).sqrt()


def held_out(covariance: Tensor, noise: Tensor, residual: Tensor, aside: Tensor) -> Errors:
    """Predict each row from all others that are not `aside`."""
    kept_noise, kept_residual = without(aside, noise, residual)
    factor, failed = torch.linalg.cholesky_ex(covariance + torch.diag_embed(kept_noise))
    factor.diagonal(dim1=-2, dim2=-1).masked_fill_(failed.unsqueeze(-1) != 0, 1)
    alpha = torch.cholesky_solve(kept_residual.unsqueeze(-1), factor)
    variance = inverse(factor).diagonal(dim1=-2, dim2=-1).reciprocal()
    error = alpha.squeeze(-1) * variance
    rows = aside.reshape(-1, aside.shape[-1]).any(0).nonzero()[:, 0]
    cross, out = covariance[..., rows], aside[..., None, rows]
    explained = torch.linalg.solve_triangular(factor, cross, upper=False).square().sum(-2)
    unexplained = (covariance.diagonal(dim1=-2, dim2=-1)[..., rows] - explained).clamp_min(0)
    error[..., rows] = (residual[..., rows] - (alpha * cross).sum(-2)).where(out, error[..., rows])
    variance[..., rows] = (unexplained + noise[..., rows]).where(out, variance[..., rows])
    return Errors(error, variance)


def _by_source(values: Tensor, sources: Tensor, counted: Tensor) -> tuple[Tensor, Tensor]:
    """For each row, the median of its source's `counted` values, and their robust spread."""
    table = values.unsqueeze(-1).where(sources & counted.unsqueeze(-1), torch.nan)
    centre = table.nanmedian(-2, keepdim=True).values
    spread = (table - centre).abs().nanmedian(-2, keepdim=True).values / 0.6745
    return centre.where(sources, 0).sum(-1), spread.where(sources, 0).sum(-1)


class Table:
    """What the results say of themselves, whatever the model. Shapes are `batch x n`."""

    def __init__(self, response: Response, X: Tensor, y: Tensor, zero: Tensor) -> None:
        self.zero = zero.unsqueeze(-1)
        self.X, self.y, self.response = X, y, response
        self.sources = self.response.layout.sources(X).squeeze(-3).bool()
        # Ties count once, so that a response which is mostly zero still has a spread.
        ordered, order = y.unsqueeze(-1).where(self.sources, torch.nan).sort(-2)
        fresh = ordered.diff(dim=-2, prepend=ordered[..., :1, :] - torch.inf) > 0
        distinct = fresh.scatter(-2, order, fresh).any(-1)
        self.centre, self.spread = _by_source(y, self.sources, distinct)
        self.rows = self._count(torch.ones_like(distinct))
        self.allowance = (MAX_SHARE * self.rows).floor() * (self._count(distinct) >= MIN_VALUES)

    def _count(self, rows: Tensor) -> Tensor:
        return ((self.sources & rows.unsqueeze(-1)).sum(-2, keepdim=True) * self.sources).sum(-1)

    def worst(self, score: Tensor) -> Tensor:
        """The rows that score over one, as far as each source's allowance goes."""
        table = score.nan_to_num(0).unsqueeze(-1).where(self.sources, -1)
        rank = (table.argsort(-2, descending=True).argsort(-2) * self.sources).sum(-1)
        return (score > 1) & (rank < self.allowance)

    def absurd(self) -> Tensor:
        """Results so far beyond the bulk that they are no feature of it, such as diverged runs."""
        gaps = (self.y - self.centre).abs()
        table = gaps.unsqueeze(-1).where(self.sources & (gaps > 0).unsqueeze(-1), torch.nan)
        inner, outer = (
            table.nanquantile(q, -2, True, interpolation="lower").where(self.sources, 0).sum(-1)
            for q in (0.4, 1 - MAX_SHARE)
        )
        # A bulk that itself spans decades may well go on for more.
        return self.worst(gaps / (ABSURD * outer * (outer / inner) ** 2))

    def in_spreads(self, error: Tensor) -> Tensor:
        """Errors on the warped scale, as errors in the results over their spread."""
        if self.response.is_warped:
            warp = self.response.warp_at(self.X)
            error = self.y - warp.inverse(warp(self.y) - error)
        return error / self.spread

    def benefit_of_doubt(self, error: Tensor, std: Tensor, aside: Tensor) -> Tensor:
        """The factor on the z that each row must exceed. Real errors have heavy tails, so it is
        large unless the result itself looks spoilt."""
        warp, gaps = self.response.warp_at(self.X), self.y - self.centre
        values = warp(self.y)
        meant = torch.stack([warp(self.zero + (self.y - self.zero) / slip) for slip in SLIPS])
        slipped = ((meant - (values - error)).abs() < PLAUSIBLE * std).any(0)
        centre, spread = _by_source(values, self.sources, ~aside)
        far = (values - centre).abs() > FAR * spread
        kept = gaps.unsqueeze(-1).where(self.sources & ~aside.unsqueeze(-1), 0)
        low, high = ((end * self.sources).sum(-1) for end in kept.aminmax(dim=-2, keepdim=True))
        alone = (gaps < 2 * low) | (gaps > 2 * high)
        factor = torch.where(slipped | far, 1.0, UNEXPLAINED).masked_fill(slipped & alone, EVIDENT)
        return factor.masked_fill(self.has_company & (gaps.abs() > FAR * self.spread), IN_A_TAIL)

    @cached_property
    def has_company(self) -> Tensor:
        """Whether more rows than slips would explain lie at least a third as far out, that side."""
        gaps = self.y - self.centre
        ordered = gaps.unsqueeze(-1).where(self.sources, 0).sort(-2).values
        rank = (COMPANY_SHARE * self.sources.sum(-2, keepdim=True)).long().clamp(3, None)
        rank = rank.clamp_max(gaps.shape[-1] - 1)
        low, high = (
            (v.gather(-2, rank) * self.sources).sum(-1) for v in (ordered, ordered.flip(-2))
        )
        return (gaps >= 3 * low) & (gaps <= 3 * high)

    def confirmed(self, rows: Tensor, error: Tensor, z: Tensor) -> Tensor:
        """Those of `rows` with a close neighbour that departs from the prediction the same way.

        Slips strike rows independently, so these are a narrow feature of the response.
        """
        confirmed = torch.zeros_like(rows)
        for *batch, row in rows.nonzero().tolist():
            gap = distances(self.X[*batch], self.X[*batch, row], self.response.layout.levels)
            gap[row] = torch.inf
            gap, near = gap.topk(2, largest=False)
            share = error[*batch, near] / error[*batch, row]
            agrees = (share > CONFIRMING) & (share < 1 / CONFIRMING) & (z[*batch, near].abs() > 3)
            # The very same number at another design is a code, such as 9999 for "no reading".
            code = (self.y[*batch, near] == self.y[*batch, row]) & (gap > 0)
            confirmed[*batch, row] = (agrees & (gap <= CLOSE) & ~code).any()
        return confirmed


def distances(X: Tensor, point: Tensor, levels: dict[int, int]) -> Tensor:
    """The largest gap from `point` to each row of X, over its column's range; 1 if a code differs."""
    X, point = X.nan_to_num(), point.nan_to_num()
    width = (X.amax(-2) - X.amin(-2)).clamp_min(1e-300)
    width[list(levels)] = 1
    return ((X - point).abs() / width).amax(-1).clamp_max(1)


@dataclass
class Review:
    """A table under the members' covariance, noise and residuals."""

    table: Table
    system: tuple[Tensor, Tensor, Tensor]

    def doubts(self, aside: Tensor, first: bool) -> tuple[Tensor, Tensor]:
        """Rows to leave out of the next fit, and how far each row is beyond doubt.

        A wrong value inflates the fitted noise and hides behind it, so rows are compared with each
        other here, and not with what the fit expects.
        """
        table = self.table

        def score(error: Tensor, z: Tensor, aside: Tensor) -> Tensor:
            size = table.in_spreads(error)
            size = (size - _by_source(size, table.sources, ~aside)[0]).abs()
            centre, usual = _by_source(z, table.sources, ~aside)
            usual = usual.where(table.rows >= 2 * MIN_VALUES, 1)
            unusual = ((z - centre) / usual).abs() / DOUBTFUL
            unusual = unusual / table.benefit_of_doubt(error, (error / z * usual).abs(), aside)
            # A warp can absorb a wild value, so at first its distance alone is cause for doubt.
            score = unusual.maximum(size / FAR * first)
            return score * (size > NEGLIGIBLE)

        return self._pursue(score, aside)

    def _limit(self, false_alarm_rate: float) -> Tensor:
        """The z that any sound row exceeds at this rate: Student's, as the noise is estimated."""
        rows = self.table.rows
        freedom = (rows - 1).clamp(4, 30).cpu().numpy()
        return self.table.y.new_tensor(stats.t.isf(false_alarm_rate / 2 / rows.shape[-1], freedom))

    def suspects(self, aside: Tensor, false_alarm_rate: float) -> Tensor:
        """Rows that are too far from their prediction for Gaussian errors."""
        limit = self._limit(false_alarm_rate)

        def score(error: Tensor, z: Tensor, aside: Tensor) -> Tensor:
            return z.abs() / limit * (self.table.in_spreads(error).abs() > NEGLIGIBLE)

        return self._pursue(score, aside)[0]

    def verdict(self, aside: Tensor) -> Tensor:
        """The outliers, given members that were fitted without the rows `aside`."""
        table, limit = self.table, self._limit(FALSE_ALARM_RATE)

        def score(error: Tensor, z: Tensor, aside: Tensor) -> Tensor:
            own = limit * table.benefit_of_doubt(error, error / z, aside)
            return z.abs() / own * (table.in_spreads(error).abs() > NEGLIGIBLE)

        aside, scores = self._pursue(score, aside)
        ordered = scores.sort(descending=True).values
        apart = ordered[..., :-1] > GAP * ordered[..., 1:]
        least = ordered[..., :-1].where(apart & (ordered[..., :-1] > 1), torch.inf)
        least = torch.nn.functional.pad(least, (0, 1), value=torch.inf).amin(-1, keepdim=True)
        return aside & (scores >= least.clamp_max(BEYOND_TAILS))

    def _pursue(self, score_of: Score, aside: Tensor) -> tuple[Tensor, Tensor]:
        """Set the worst rows aside and take the innocent back, until nothing changes."""
        confirmed, absurd = torch.zeros_like(aside), self.table.absurd()
        for _ in range(MAX_PASSES):
            error, std = held_out(*self.system, aside).pooled()
            score = score_of(error, error / std, aside).nan_to_num(0)
            confirmed |= self.table.confirmed(
                aside & ~absurd & (score > 1), self.table.in_spreads(error), error / std
            )
            score = score.masked_fill(confirmed, 0).masked_fill(absurd, torch.inf)
            # Only the worst go at once, since a wrong value makes its neighbours look wrong too.
            worst = score.masked_fill(aside, 0).amax(-1, keepdim=True)
            chosen = self.table.worst(score * (aside | (score >= worst / 2)))
            if torch.equal(chosen, aside):
                break
            aside = chosen
        return aside, score
