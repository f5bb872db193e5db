"""Tables with spoilt results, with skewed responses, and with very few target rows."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from botorch.test_functions import Rosenbrock
from botorch.test_functions.multi_fidelity import BoreholeMultiFidelity, WingWeightMultiFidelity
from torch import Tensor

from benchmarks import data
from benchmarks.emulation.problems import (
    PROBLEMS,
    Split,
    multi_source,
    single_source,
    smooth,
    split_table,
)
from botorch_gpplus.test_functions import Borehole

SPOILT_SHARE = 0.04
SLIPS: list[Callable[[Tensor], Tensor]] = [
    lambda y: 10 * y,
    lambda y: -y,
    lambda y: torch.full_like(y, 9999),
    lambda y: y / 10,
]
# A run whose last perplexity is this many times its best has diverged.
DIVERGED = 10


def spoil(split: Split, seed: int) -> Split:
    """Mistype 4% of the training results, taking the kinds of slip in turn."""
    Y = split.train_Y.clone()
    rows = torch.randperm(len(Y), generator=torch.Generator().manual_seed(seed))
    for turn, row in enumerate(rows[: round(SPOILT_SHARE * len(Y))], seed):
        Y[row] = SLIPS[turn % len(SLIPS)](Y[row])
    return replace(split, train_Y=Y)


def training_runs(seed: int, diverged: bool = False) -> Split:
    """Each run's best perplexity; or, in the training rows, the last one of those that diverged."""
    runs = data.training_runs()
    best, last = (split_table(runs.drop(columns=other), 100, seed, 0) for other in ("last", "best"))
    broken = diverged & (last.train_Y > DIVERGED * best.train_Y)
    return replace(best, train_Y=last.train_Y.where(broken, best.train_Y))


def _cofs(n: int, seed: int) -> Split:
    return split_table(data.cofs().query("source == 0").drop(columns="source"), n, seed, 0)


def _exponential(split: Split, rate: float) -> Split:
    train_Y, test_Y = ((rate * (Y - 20)).exp() for Y in (split.train_Y, split.test_Y))
    return replace(split, train_Y=train_Y, test_Y=test_Y)


def _two_rates(seed: int) -> Split:
    """A rate, and a cheap source of it in other units and with a bias."""
    split = smooth(60, seed)
    X, Y, test_X = split.train_X[:, :2], split.train_Y, split.test_X[:, :2]
    cheap = (torch.arange(60) >= 12).double().unsqueeze(-1)
    X, test_X = torch.cat([X, cheap], -1), torch.nn.functional.pad(test_X, (0, 1))
    shift = Y.new_tensor([0, 3, -2])
    Y = Y - shift[split.train_X[:, -1:].long()] + cheap * (8 + 2 * X[:, :1])
    test_Y = split.test_Y - shift[split.test_X[:, -1:].long()]
    return _exponential(Split(X, Y, test_X, test_Y, num_sources=2), 0.3)


CLEAN: dict[str, Callable[[int], Split]] = {
    "Smooth": lambda seed: smooth(50, seed),
    "Borehole": lambda seed: single_source(Borehole(), 50, seed),
    "NTA": lambda seed: split_table(data.nta(), 50, seed),
    "Arylation": PROBLEMS["Arylation"],
    "Wing-4": PROBLEMS["Wing-4"],
    "Training runs": training_runs,
    "HOIP": PROBLEMS["HOIP"],
    "Redox potential": lambda seed: split_table(data.redoxmers("ered"), 50, seed, 4),
    "Flyer plate": lambda seed: split_table(data.flyer_plates("shot105_v2"), 50, seed, 0),
    "DNS-ROM": PROBLEMS["DNS-ROM"],
}


def dirty(name: str, seed: int) -> Split:
    if name == "Training runs":
        return training_runs(seed, diverged=True)
    return spoil(CLEAN[name](seed), seed)


SKEWED: dict[str, Callable[[int], Split]] = {
    "Rate": lambda seed: _exponential(smooth(40, seed, noise=0.6), 0.3),
    "Rate, two sources": _two_rates,
    "COFs": lambda seed: _cofs(60, seed),
    "Perplexity": training_runs,
    "Rosenbrock": lambda seed: single_source(Rosenbrock(dim=3), 50, seed),
    "Absorption gap": lambda seed: split_table(data.redoxmers("abs_lam_diff"), 100, seed, 4),
    "Noisy rate": lambda seed: _exponential(smooth(60, seed, numbers=4, noise=2.5), 0.2),
}


def _biased(rows: int, seed: int) -> Split:
    """A target whose gap to its one cheap source is as large as either, and less smooth."""
    split = smooth(30 + rows, seed, noise=0)
    X = torch.cat([split.train_X, split.test_X])
    X[:, 2] = (torch.arange(len(X)) < 30).double()
    a, b, cheap = X.split(1, -1)
    Y = 5 * torch.sin(4 * a) + 6 * b**2 + (1 - cheap) * (4 * torch.cos(5 * b) + 3 * a)
    return Split(X[: 30 + rows], Y[: 30 + rows], X[30 + rows :], Y[30 + rows :], num_sources=2)


FEW_TARGET_ROWS: dict[str, Callable[[int], Split]] = {
    f"{name}, {rows} target rows": lambda seed, f=function, c=[rows, *cheap], s=noise: multi_source(
        f(), c, s, seed
    )
    for name, function, cheap, noise in (
        ("Wing", WingWeightMultiFidelity, [15, 15, 15], [1] * 4),
        ("Borehole", BoreholeMultiFidelity, [5, 20, 5, 20], [2, 0, 0, 0, 0]),
    )
    for rows in (2, 3)
} | {f"Biased, {rows} target rows": partial(_biased, rows) for rows in (2, 3)}
