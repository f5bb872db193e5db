"""Drift: how much higher or lower than usual the results of each batch read.

A result is f(design) + its batch's offset + noise, where f is a plain GP. A design that ran in two
batches shows the difference of their offsets, and the smoothness of f shows whether noise could
explain that. The hyperparameters are summed out on a grid, so there is no fit that could fail.
"""

import math
from collections.abc import Collection
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import logsumexp, ndtri
from scipy.stats import qmc

# The results must be this many times likelier with drift than without it.
MIN_EVIDENCE = 20
# Standard deviations, in units of the results' spread within a batch.
SIGNALS = np.geomspace(0.5, 16, 6)
NOISES = np.geomspace(0.005, 1.5, 10)
DRIFTS = np.geomspace(0.05, 20, 10)
# The prior variance of the overall level, in the same units.
LEVEL_VARIANCE = 1e3
NUM_KERNELS = 32
# The least and the most of f's variance that is each design's own, and no smooth function's.
ROUGHNESS = (1e-6, 0.5)
# The standard deviation of the log of each length scale, and of a factor that they all share.
LOG_SCALE_STD = 0.7
# So many batches are judged together, from so many of their rows. More would cost seconds.
MAX_BATCHES = 20
MAX_ROWS = 200
NO_BATCH = -1


class Rows(NamedTuple):
    """One source's exact readings of one metric.

    Attributes:
        X: `n x d` designs, with numbers scaled to the unit cube.
        y: `n` results.
        variance: Their stated noise variances, or NaN.
        batch: Each one's batch, numbered from 0 up in the order of time, or `NO_BATCH`.
    """

    X: np.ndarray
    y: np.ndarray
    variance: np.ndarray
    batch: np.ndarray

    def take(self, chosen: np.ndarray) -> "Rows":
        return Rows(*(part[chosen] for part in self))

    @property
    def designs(self) -> np.ndarray:
        return np.unique(self.X, axis=0, return_inverse=True)[1].ravel()

    @property
    def batches(self) -> np.ndarray:
        return np.unique(self.batch[self.batch != NO_BATCH])

    @property
    def runs(self) -> np.ndarray:
        """For each row, the number of batches in which its design ran."""
        return pd.Series(self.batch).groupby(self.designs).transform("nunique").to_numpy()


class Estimate(NamedTuple):
    """The posterior mean and standard deviation of an offset."""

    value: float
    error: float


def batch_offsets(rows: Rows, categorical: Collection[int]) -> dict[int, Estimate]:
    """The offset of each batch that shares a design with another. Empty if none has drifted."""
    if not len(rows.y):
        return {}
    batches = rows.take(rows.runs > 1).batches
    offsets: dict[int, Estimate] = {}
    for some in np.array_split(batches, max(1, math.ceil(len(batches) / MAX_BATCHES))):
        chosen = _fewer(rows.take(np.isin(rows.batch, [NO_BATCH, *some])))
        table = np.column_stack(chosen).astype(float)
        offsets |= _offsets(table.tobytes(), table.shape[1], tuple(categorical))
    return offsets


def _fewer(rows: Rows) -> Rows:
    """As many rows of each batch, and first those that were repeated most."""
    order = np.lexsort((rows.designs, -rows.runs))
    ranks = pd.Series(order).groupby(rows.batch[order]).cumcount().to_numpy()
    return rows.take(order[np.argsort(ranks, kind="stable")[:MAX_ROWS]])


@lru_cache(maxsize=256)  # each call on a campaign reads its results several times
def _offsets(content: bytes, width: int, categorical: tuple[int, ...]) -> dict[int, Estimate]:
    table = np.frombuffer(content).reshape(-1, width)
    rows = Rows(table[:, :-3], table[:, -3], table[:, -2], table[:, -1].astype(int))
    # A design that is run again on its own and reads otherwise may just have been lucky before.
    variety = pd.Series(rows.designs).groupby(rows.batch).transform("nunique").to_numpy()
    witnesses = rows.take(variety > 1)
    if not len(witnesses.y) or witnesses.runs.max() < 2:
        return {}
    log_evidence, offsets = _posterior(witnesses, categorical)
    if log_evidence < math.log(MIN_EVIDENCE):
        return {}
    if len(witnesses.y) < len(rows.y):
        _, offsets = _posterior(rows, categorical)
    return offsets


def _posterior(rows: Rows, categorical: tuple[int, ...]) -> tuple[float, dict[int, Estimate]]:
    """The log Bayes factor of drift over none, and the offsets given drift."""
    by_batch = pd.Series(rows.y).groupby(rows.batch)
    unit = math.sqrt(((rows.y - by_batch.transform("mean")) ** 2).mean())
    if not unit:
        return -math.inf, {}
    membership = rows.batch[:, None] == rows.batches
    columns = np.column_stack([(rows.y - rows.y.mean()) / unit, membership])
    noise = NOISES**2 + np.nan_to_num(rows.variance).mean() / unit**2
    values, vectors = np.linalg.eigh(_kernels(rows, categorical))
    variance = SIGNALS[:, None, None] ** 2 * values.clip(0)[:, None, None] + noise[:, None]
    variance = variance.reshape(NUM_KERNELS, -1, len(rows.y))
    turned = vectors.mT @ np.column_stack([np.ones(len(rows.y)), columns])
    products = (turned.mT[:, None] / variance[:, :, None]) @ turned[:, None]
    # Sum out the overall level, and then the offsets, each by Woodbury's identity.
    level = products[..., :1, :1] + 1 / LEVEL_VARIANCE
    products = products[..., 1:, 1:] - products[..., 1:, :1] * products[..., :1, 1:] / level
    log_steady = -0.5 * (products[..., 0, 0] + np.log(variance).sum(-1) + np.log(level[..., 0, 0]))
    precision, axes = np.linalg.eigh(products[..., 1:, 1:])
    pull = (products[..., :1, 1:] @ axes)[..., 0, :]
    prior = DRIFTS[:, None, None, None] ** 2
    gain = 1 + prior * precision.clip(0)
    log_drift = log_steady + 0.5 * (prior * pull**2 / gain - np.log(gain)).sum(-1)
    total = logsumexp(log_drift)
    weights = np.exp(log_drift - total)[..., None]
    means = (axes @ (prior * pull / gain)[..., None])[..., 0]
    variances = (axes**2 @ (prior / gain)[..., None])[..., 0]
    offsets = (weights * means).sum((0, 1, 2))
    errors = np.sqrt((weights * (variances + (means - offsets) ** 2)).sum((0, 1, 2)))
    estimates = map(Estimate, (unit * offsets).tolist(), (unit * errors).tolist())
    log_evidence = total - math.log(len(DRIFTS)) - logsumexp(log_steady)
    return float(log_evidence), dict(zip(rows.batches.tolist(), estimates, strict=True))


def _kernels(rows: Rows, categorical: tuple[int, ...]) -> np.ndarray:
    """`NUM_KERNELS x n x n` Matérn correlations, whose length scales are spread over a prior."""
    d = rows.X.shape[1]
    gaps = np.abs(rows.X[:, None] - rows.X)
    gaps[..., list(categorical)] = gaps[..., list(categorical)] > 0
    draws = qmc.Sobol(d + 2, seed=0).random(NUM_KERNELS)
    scales = math.sqrt(d) * np.exp(LOG_SCALE_STD * (ndtri(draws[:, 2:]) + ndtri(draws[:, :1])))
    r = np.sqrt(5 * np.moveaxis(gaps**2 @ scales.T**-2, -1, 0))
    least, most = ROUGHNESS
    rough = least * (most / least) ** draws[:, 1, None, None]
    return (1 - rough) * (1 + r + r**2 / 3) * np.exp(-r) + rough * (r == 0)
