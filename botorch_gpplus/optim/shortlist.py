"""The rows that a batch's searches have scored, so that later points need not score them all."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

# The rows of the target, and as many of the other sources, that are scored again first.
FIRST_ROWS = 24
# Each further round takes this many times the rows of the one before.
GROWTH = 4
# A score that has not been looked at may have risen this many times as far as any that has.
RISE_MARGIN = 4


class Shortlist:
    """Lazy greedy selection (Minoux 1978).

    A pending point lowers most scores and raises few. So a row's last score bounds its next one,
    and only rows whose bound exceeds the best new score have to be scored again. If scores are seen
    to rise, as when the rule turns from collecting to exploring, the bounds rise too.

    Attributes:
        searches: How many have used it.
    """

    def __init__(self) -> None:
        self.searches = 0
        self.rows = self._scores = self._on_target = self._is_recent = torch.empty(0)

    def add(self, rows: Tensor, scores: Tensor, on_target: Tensor) -> None:
        """Take rows that have just been scored. One with −inf is scored once it is allowed."""
        scores = scores.where(scores.isfinite(), math.inf)
        new = (rows, scores, on_target, scores.isfinite())
        if len(self.rows):
            old = (self.rows, self._scores, self._on_target, self._is_recent)
            new = tuple(map(torch.cat, zip(old, new, strict=True)))  # type: ignore[assignment]
        self.rows, self._scores, self._on_target, self._is_recent = new

    def rescored(self, score: Callable[[Tensor], Tensor], most: int) -> tuple[Tensor, Tensor]:
        """The rows that may be the best, and their new scores.

        Args:
            score: Maps `n x d` rows to `n` scores, with −inf for one that is not allowed.
            most: No further round starts once this many rows have been scored again.
        """
        old = self._scores
        new = torch.full_like(old, -math.inf)
        is_known = old.isfinite()
        is_done = torch.zeros_like(is_known)
        size = FIRST_ROWS
        # Old bounds are the loosest, so they must not crowd out the last search's best rows.
        chosen = ~is_known | self._best(self._is_recent, size) | self._best(is_known, size)
        while chosen.any():
            new[chosen] = score(self.rows[chosen])
            is_done |= chosen
            is_compared = is_known & new.isfinite()
            room = most - int(is_compared.sum())
            if room <= 0:
                break
            rises = (new - old).where(is_compared, 0)
            on_target, cheap = (rises.where(kind, 0).max() for kind in self._kinds())
            bounds = old + RISE_MARGIN * on_target.where(self._on_target, cheap)
            size = min(GROWTH * size, room)
            chosen = self._best(~is_done & (bounds > new.max()), size)
        self._is_recent = new.isfinite()
        self._scores = new.where(self._is_recent, old.masked_fill(is_done, math.inf))
        return self.rows[self._is_recent], new[self._is_recent]

    def _kinds(self) -> tuple[Tensor, Tensor]:
        return self._on_target, ~self._on_target

    def _best(self, among: Tensor, count: int) -> Tensor:
        """Marks the `count` best rows of the target, and of the other sources, `among` those."""
        marks = torch.zeros_like(among)
        for kind in self._kinds():
            scores = self._scores.where(among & kind, -math.inf)
            best = scores.topk(min(count, len(scores)))
            marks[best.indices[best.values > -math.inf]] = True
        return marks
