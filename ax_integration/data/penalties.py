"""Telling a made-up value for a broken run from a result."""

import numpy as np
from numpy.typing import ArrayLike

# How far beyond all other results, in units of their size, a penalty lies. A value that several
# designs share to the last digit is hardly a measurement, so it needs less.
SHARED_GAP = 10
LONE_GAP = 1000
# One or two small results say little about the usual size.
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
        if abs(worst) < SHARED_GAP * usual or not (size and (count >= MIN_RESULTS or shared)):
            break
        if worst - rest[-1] <= size * (SHARED_GAP if shared and count >= MIN_RESULTS else LONE_GAP):
            break
        least = worst
    return values >= least
