"""The rows that stand for a big table: in the fit of its hyperparameters, and as inducing rows.

Every choice is a fixed function of the inputs, so a model that is loaded predicts as it did.
"""

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from botorch_gpplus.modules.ensemble import Ensemble
from botorch_gpplus.modules.layout import Layout
from botorch_gpplus.modules.terms import select

GROUP_ROWS = 250
# Each group is made of runs of this many neighbours, so that together they show every distance.
RUN_LENGTHS = (1, 1, 1, 1, 4, 4, 4, 16, 16, 16, 64, 64)
# The most rows that the target, and the other small sources together, get in the first group and
# among the inducing rows.
GROUP_QUOTA = (250, 150)
INDUCING_QUOTA = (512, 256)
# A target is small if it has at most this many rows. One group is enough to learn the other sources
# if it has this many rows for each numeric input and each level.
SMALL_TARGET_ROWS = 60
ROWS_PER_INPUT = 10
# Of that one group's other rows, this share is the small sources' neighbours. The rest is random.
NEIGHBOUR_SHARE = 1 / 3
# Inducing rows are chosen among this many times their number.
POOL = 3


def one_table(X: Tensor) -> Tensor:
    """The first `n x d` table of a batch."""
    return X[(0,) * (X.ndim - 2)]


def _shuffled(count: int) -> np.ndarray:
    return torch.randperm(count, generator=torch.Generator().manual_seed(0), device="cpu").numpy()


def minority_rows(X: Tensor, layout: Layout, quota: tuple[int, int]) -> np.ndarray:
    """Rows of each source but the largest, which a random choice from `n x d` would miss."""
    codes = layout.sources(X)[0].argmax(-1)
    lower_fidelity = (codes == layout.target_source) & ~layout.on_target(X)
    source = codes.masked_fill(lower_fidelity, layout.num_sources).cpu().numpy()
    order = _shuffled(len(X))
    largest = np.bincount(source).argmax()
    others = set(np.unique(source)) - {largest, layout.target_source}
    counts = {code: quota[1] // len(others) for code in sorted(others)}
    counts[layout.target_source] = quota[0] * (layout.target_source != largest)
    return np.concatenate([order[source[order] == code][:n] for code, n in counts.items()])


def pilot_rows(X: Tensor, layout: Layout, count: int, generator: torch.Generator) -> Tensor:
    """Random rows to start a fit on. A small source is among them, or its bias would be a guess."""
    few = minority_rows(one_table(X), layout, (count // 3, count // 3))
    order = torch.randperm(X.shape[-2], generator=generator, device="cpu").numpy()
    chosen = np.concatenate([few, order[~np.isin(order, few)]])[:count]
    return torch.as_tensor(chosen, device=X.device)


def needs_one_group(X: Tensor, layout: Layout) -> bool:
    """Whether the target is so small that more groups would only teach about the other sources.

    They would settle the hyperparameters at what suits those sources alone, and take the time that
    several chains need to explore what the target's rows leave open.
    """
    if layout.calibration_priors or layout.fidelity_dim is not None:
        return False
    inputs = len(layout.numeric_dims) + sum(layout.levels[column] for column in layout.cat_dims)
    rows = int(layout.on_target(one_table(X)).sum())
    return 0 < rows <= SMALL_TARGET_ROWS and ROWS_PER_INPUT * inputs <= GROUP_ROWS


def likelihood_groups(X: Tensor, layout: Layout) -> list[Tensor]:
    """Disjoint groups of rows, whose likelihoods are summed in place of the whole table's.

    The first holds the small sources, with the nearest rows of the rest to compare them with.
    """
    X = one_table(X)
    places = layout.at_source(X).cpu().numpy()
    places = np.nan_to_num(places - np.nanmean(places, 0))
    tree = KDTree(places / np.maximum(places.std(0), 1e-300), leafsize=4)
    free = np.ones(len(X), dtype=bool)
    groups = []
    if len(few := minority_rows(X, layout, GROUP_QUOTA)):
        free[few] = False
        wanted = max(len(few), GROUP_ROWS - len(few))
        # Every row's nearest comes before any row's second nearest.
        near = tree.query(tree.data[few], min(len(X), len(few) + wanted))[1].T.ravel()
        near = near[np.sort(np.unique(near, return_index=True)[1])]
        near = near[free[near]]
        if needs_one_group(X, layout):
            near = near[: int(NEIGHBOUR_SHARE * wanted)]
            order = _shuffled(len(X))
            free[near] = False
            rows = np.concatenate([few, near, order[free[order]][: wanted - len(near)]])
            return [torch.as_tensor(rows, device=X.device)]
        groups.append(np.concatenate([few, near[:wanted]]))
        free[groups[0]] = False
    count = min(len(RUN_LENGTHS), -(-free.sum() // GROUP_ROWS))
    for length in reversed(RUN_LENGTHS[:count]):
        line = tree.indices[free[tree.indices]]  # neighbours in the tree's order are near in space
        runs = _shuffled(-(-len(line) // length))
        chosen = (runs[:, None] * length + np.arange(length)).ravel()
        groups.append(line[chosen[chosen < len(line)][:GROUP_ROWS]])
        free[groups[-1]] = False
    return [torch.as_tensor(group, device=X.device) for group in groups]


def inducing_rows(ensemble: Ensemble, X: Tensor, count: int) -> Tensor:
    """The small sources' rows, and `count` more by a randomly pivoted Cholesky factorisation.

    Each is drawn in proportion to the share of its variance that the earlier ones leave.
    """
    few = minority_rows(one_table(X), ensemble.response.layout, INDUCING_QUOTA)
    order = _shuffled(X.shape[-2])
    pool = torch.as_tensor(order[~np.isin(order, few)][: POOL * count], device=X.device)
    terms = ensemble.terms(X[..., pool, :])
    covariance = torch.cat(
        [
            ensemble.covariance(select(terms, part), terms).flatten(0, -3).mean(0)
            for part in torch.arange(len(pool), device=X.device).split(GROUP_ROWS)
        ]
    )
    scale = covariance.diagonal().rsqrt()
    correlation = (covariance * scale * scale.unsqueeze(-1)).cpu().numpy()
    left = np.ones(len(pool))
    factor = np.zeros((count, len(pool)))
    pivots = []
    draws = torch.rand(count, generator=torch.Generator().manual_seed(0), device="cpu").tolist()
    for i, draw in enumerate(draws):
        if left.max() < 1e-9:
            break
        totals = left.cumsum()
        pivots.append(pivot := np.searchsorted(totals, draw * totals[-1], "right"))
        factor[i] = (correlation[pivot] - factor[:i, pivot] @ factor[:i]) / left[pivot] ** 0.5
        left -= factor[i] ** 2
        left[left < 1e-9] = 0
    return torch.cat([pool.new_tensor(few), pool[pivots]])
