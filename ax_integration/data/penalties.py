"""Telling a made-up value for a broken run from a result."""

import numpy as np
from numpy.typing import ArrayLike

# How far beyond all other results, in units of their size, a penalty lies.
GAP = 1000
# It is also at least this many times the size of the other sources' results.
OVER_OTHER_SOURCES = 10
# Fewer small results say little about the usual size, unless several designs share the large one.
MIN_RESULTS = 3


def penalties(losses: ArrayLike, designs: ArrayLike, others: ArrayLike = ()) -> np.ndarray:
    """A mask of the values that stand for "broken", such as 1e6 among losses near 1.

    A skewed response is not taken for one: its large values differ, and lead up to the largest.

    Args:
        losses: One source's values of one objective, less being better. NaN where missing.
        designs: A number for each, which replicates share.
        others: The other sources' values. A source that is only asked near an optimum of zero has
            no size of its own, so a value of about their size is no penalty.
    """
    values = np.asarray(losses, dtype=float)
    design = np.asarray(designs)
    levels = np.unique(values[np.isfinite(values)])
    sizes = np.abs(others)[np.isfinite(others)]
    least = np.inf
    usual = np.median(sizes) if len(sizes) else 0
    for count in range(len(levels) - 1, 0, -1):
        worst = levels[count]
        rest = levels[:count]
        size = max(np.abs(rest).max(), np.ptp(rest))
        shared = len(np.unique(design[values == worst])) > 1
        if not (size and (count >= MIN_RESULTS or shared)):
            break
        if worst - rest[-1] <= GAP * size or abs(worst) < OVER_OTHER_SOURCES * usual:
            break
        least = worst
    return values >= least
