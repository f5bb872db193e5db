"""Learns each source's warp along with the other hyperparameters, and keeps it only on evidence."""

from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad, softplus

from botorch_gpplus.modules.base import EnsembleModule
from botorch_gpplus.modules.readings import Readings
from botorch_gpplus.outcomes.warp import Warp

# The distinct results that the target needs for any warp, that the largest source needs, and that
# any other needs to have a warp of its own.
TARGET_VALUES = 5
LEADER_VALUES = 8
OWN_VALUES = 10
# The prior spread of a source's strength about the shared one, if its results are like the largest
# source's, and if they are not.
ALIKE_PRIOR = 0.3
APART_PRIOR = 2.0
# They are alike if the median is in neither outer fifth of the largest's, and if together they span
# at most this many times its range.
PARTS = 5
ALIKE_RANGE = 1.5
# The strength's prior spread, and the strongest first guess, which is about ten decades.
STRENGTH_PRIOR = 4.0
MAX_GUESS = 24
# A result that this share of a source's rows have, to the last digit, was clipped.
COMMON_SHARE = 0.08
# The linear tails start this share of the results' range beyond them, and at the steep end about
# this share of the way to the floor or ceiling. A little extrapolation suits smooth simulators.
# Beyond this many rows a new result seldom lies far outside, so the share shrinks in proportion.
TAIL_START = 0.5
TAIL_ROWS = 200
# The prior of the cap's strength, before a softplus.
CAP_PRIOR = (-1.0, 2.0)
# Avoids 0 / 0 where there is no warp.
TINY = 1e-9


def _alike(own: Tensor, leader: Tensor) -> bool:
    """Whether two sorted sets of results have about the same middle and range."""
    central = leader[len(leader) // PARTS] <= own.median() <= leader[-1 - len(leader) // PARTS]
    union = own[-1].maximum(leader[-1]) - own[0].minimum(leader[0])
    return bool(central and union <= ALIKE_RANGE * (leader[-1] - leader[0]))


def _plan(
    y: Tensor, sources: Tensor, kept: Tensor, zero: Tensor, target: int
) -> tuple[Tensor, Tensor, Tensor]:
    """How the sources of one data set share their warps.

    The source with most results leads. One that is like it is warped over the same range, and one
    with few results borrows its warp, in proportion to its own size if the two lie apart. If such a
    one is the target, nothing is warped: an offset would put its floor somewhere else than a factor
    would, and a few results can't tell the two apart.

    Returns:
        Which sources share a range, `sources x sources`, with a row of zeros for no warp.
        The weight of each source's deviation in each one's strength, `sources x sources`.
        The range's least result, the next, the median, the last but one, the greatest, and the
        source's unit, `6 x sources`.
    """
    codes = range(sources.shape[-1])
    values = [(y[member.bool() & kept] - zero).unique() for member in sources.T]
    leader = max(codes, key=lambda code: len(values[code]))
    sharing, weights = y.new_zeros(2, len(codes), len(codes))
    marks = y.new_tensor([-2, -1, 0, 1, 2, 1]).unsqueeze(-1).repeat(1, len(codes))
    if len(values[leader]) < LEADER_VALUES or len(values[target]) < TARGET_VALUES:
        return sharing, weights, marks
    groups = {leader: [leader]}
    units = marks[5]
    for code, own in enumerate(values):
        if code == leader:
            continue
        if len(own) >= OWN_VALUES:
            alike = _alike(own, values[leader])
            groups.setdefault(leader if alike else code, []).append(code)
            weights[code, code] = ALIKE_PRIOR if alike else APART_PRIOR
            continue
        apart = len(own) and not values[leader][0] <= own.median() <= values[leader][-1]
        if apart and code == target:
            return sharing, weights, marks
        unit = own.median() / values[leader].median() if apart else 1
        if 0 < unit < torch.inf:
            units[code] = unit
            groups[leader].append(code)
    for group in groups.values():
        joined = torch.cat([values[code] / units[code] for code in group]).unique()
        marks[:5, group] = zero + joined[[0, 1, len(joined) // 2, -2, -1], None] * units[group]
        for code in group:
            sharing[code, group] = 1
    return sharing, weights, marks


def _clipped(y: Tensor, sources: Tensor, kept: Tensor) -> Tensor:
    """The rows of one data set that share an extreme or a very common result, like zero yields."""
    clipped = torch.zeros_like(kept)
    for rows in sources.T.bool() & kept:
        if not rows.any():
            continue
        _, which, counts = y[rows].unique(return_inverse=True, return_counts=True)
        common = counts >= max(3, COMMON_SHARE * len(which))
        common[[0, -1]] = counts[[0, -1]] > 1
        clipped[rows] = common[which]
    return clipped


class WarpSearch(EnsembleModule):
    """Stands in for a `Response` while its warp is learnt.

    A warp's strength is the log of its slope at the least result over that at the greatest. The
    warped results keep their mean and spread, so every other prior means the same at any strength.
    The cap is a second such bend, of the other sign, which closes the open end.

    Args:
        X: The training inputs, `batch x n x d`.
        y: The results, `batch x n`.
        outlier_mask: The rows that don't count.
        zero: The value of y at which the user's response is zero, `batch`.
        sides: Not zero where a result is only a limit, `batch x n`.
    """

    strength: Tensor
    cap: Tensor
    deviation: Tensor

    def __init__(
        self, X: Tensor, y: Tensor, outlier_mask: Tensor, zero: Tensor, sides: Tensor
    ) -> None:
        super().__init__()
        self.data = (X, y, ~outlier_mask, zero)
        self.is_limit = (sides != 0)[..., None, :, None]

    def build(self) -> None:
        X, y, kept, zero = self.data
        self.add_normal("strength", (1, 1), 0.0, STRENGTH_PRIOR)
        self.add_normal("cap", (1, 1), 0.0, 1.0)
        if self.layout.num_sources > 1:
            self.add_normal("deviation", (self.layout.num_sources, 1), 0.0, 1.0)
        for parameter in self.parameters():
            parameter.data.zero_()
        self.sources = self.layout.sources(X)
        flat = (
            y.reshape(-1, y.shape[-1]),
            self.sources.flatten(0, -3),
            kept.reshape(-1, y.shape[-1]),
            zero.flatten(),
        )
        plans = map(partial(_plan, target=self.layout.target_source), *flat)
        sharing, self.weights, marks = (
            torch.stack(part).view(*y.shape[:-1], 1, *part[0].shape)
            for part in zip(*plans, strict=True)
        )
        columns = marks.unsqueeze(-1).unbind(-3)
        self.least, second, self.median, last_but_one, self.greatest, self.unit = columns
        self.active = sharing.amax(-1, keepdim=True)
        self.sharing = sharing / sharing.sum(-1, keepdim=True).clamp_min(1)
        self.kept = kept[..., None, :, None].to(y.dtype)
        self.membership = (self.sources * self.kept).mT
        self.averaging = self.membership / self.membership.sum(-1, keepdim=True).clamp_min(1)
        self.offsets = (y[..., None, :, None] - self.sources @ self.median).where(self.kept > 0, 0)
        # The density would grow without bound as the floor nears the least result, so the slope
        # there is taken halfway to the next. Clipped results say nothing of the slope.
        inner = ((self.least + second) / 2, (last_but_one + self.greatest) / 2)
        self.inner_offsets = self.offsets.clamp(*(self.sources @ (v - self.median) for v in inner))
        clipped = torch.stack(list(map(_clipped, *flat[:3]))).view_as(self.kept)
        self.inner_offsets = self.inner_offsets.masked_fill(clipped | self.is_limit, 0)
        self.has_density = (self.kept * ~self.is_limit).squeeze(-1)
        self.centre, self.squares = self._centre_and_squares(self.offsets)

    def _centre_and_squares(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """Each source's mean, and the sum of squares about those of all that share its warp."""
        centre = self.averaging @ values
        squares = self.membership @ (values - self.sources @ centre).square() / self.unit**2
        return centre, self.sharing @ squares + torch.finfo(values.dtype).tiny ** 0.5

    def strengths(self) -> Tensor:
        """Those of each whole warp and of its cap, `batch x samples x sources x 2`.

        The first bend grows to make up for the cap, so alone it would be too strong. The whole
        warp's strength still suits the results if the cap is dropped.
        """
        own = self.weights @ self.deviation if "deviation" in self.specs else 0
        strength = (self.strength + own) * self.active
        cap = -strength.tanh() * softplus(CAP_PRIOR[0] + CAP_PRIOR[1] * self.cap)
        return torch.cat(torch.broadcast_tensors(strength + cap, cap), -1)

    def _bent(self, strengths: Tensor) -> tuple[Warp, Tensor, Tensor]:
        """Each source's warp, and each row's warped result and slope, `batch x samples x n`."""
        whole, of_cap = strengths.split(1, -1)
        strengths = torch.cat([whole - of_cap, of_cap], -1)
        growth = (strengths + pad(torch.full_like(self.least, TINY), (0, 1))).expm1()
        bends = growth / ((self.median - self.least) * growth + (self.greatest - self.least))
        by_row = self.sources @ bends
        logs = (by_row * self.offsets).log1p().diff() / by_row.diff()
        centre, squares = self._centre_and_squares(logs)
        gain = (self.squares / squares).sqrt()
        level = self.median + self.centre - gain * centre
        share = TAIL_START * (TAIL_ROWS / self.membership.sum(-1, keepdim=True)).clamp_max(1)
        reach = share * (self.greatest - self.least)
        ends = (
            self.least - reach / strengths.amax(-1, keepdim=True).exp(),
            self.greatest + reach / (-strengths).amax(-1, keepdim=True).exp(),
        )
        bend, cap = bends.split(1, -1)
        warp = Warp(bend, (bend - cap) / gain, self.median, level, ends[0], ends[1], cap)
        gain = self.sources @ gain
        slope = gain / torch.mul(*(1 + by_row * self.inner_offsets).split(1, -1))
        return warp, (self.sources @ level + gain * logs).squeeze(-1), slope.squeeze(-1)

    def on_rows(self, rows: Tensor | None) -> Readings:
        """The readings of some rows, or of all if None."""
        _, values, slope = self._bent(self.strengths())
        parts = (values, slope * slope, slope.log() * self.has_density)
        return Readings(*(part if rows is None else part[..., rows] for part in parts))

    def guess(self) -> None:
        """Take the strength that makes the results most Gaussian, whatever their inputs."""
        grid = self.active.new_tensor(range(-MAX_GUESS, MAX_GUESS + 1)).view(-1, 1, 1)
        _, _, slope = self._bent(pad(grid * self.active, (0, 1)))
        score = (slope.log() * self.kept.squeeze(-1)).sum(-1)
        score = score - 0.5 * (grid.flatten() / STRENGTH_PRIOR) ** 2
        self.strength.data = grid[score.nan_to_num(-torch.inf).argmax(-1, keepdim=True)]

    @torch.no_grad()
    def warp(self, strengths: Tensor) -> Warp:
        """Each source's warp at `strengths`, `batch x 1 x sources x 2`."""
        strength = strengths[..., :1]
        pairs = zip(self._bent(strengths)[0], Warp.identity(strength), strict=True)
        return Warp(*(own.where(strength.abs() > TINY**0.5, plain) for own, plain in pairs))
