"""The tables to fit. A seed picks the split. Never choose a default on those that are set aside."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from benchmarks import data
from benchmarks.emulation.problems import PROBLEMS as PAPER
from benchmarks.emulation.problems import Split, smooth, split_table
from benchmarks.scoreboard import pools

# After a table's name, this means that table with typing errors.
MISTYPED = ", mistyped"
TYPING_ERRORS: list[Callable[[Tensor], Tensor]] = [
    lambda y: 10 * y,
    lambda y: -y,
    lambda y: torch.full_like(y, 9999),
    lambda y: y / 10,
]


def mistype(split: Split, seed: int) -> Split:
    """Mistype 4% of the training results, taking the kinds of error in turn."""
    Y = split.train_Y.clone()
    rows = torch.randperm(len(Y), generator=torch.Generator().manual_seed(seed))
    for turn, row in enumerate(rows[: round(0.04 * len(Y))], seed):
        Y[row] = TYPING_ERRORS[turn % len(TYPING_ERRORS)](Y[row])
    return replace(split, train_Y=Y)


def _one(load: Callable[[], pd.DataFrame], rows: int, labels: int = 0) -> Callable[[int], Split]:
    def split(seed: int) -> Split:
        table = load()
        if "source" in table:
            table = table.query("source == 0").drop(columns="source")
        return split_table(table, rows, seed, labels)

    return split


def _fused(table: pd.DataFrame, counts: list[int], labels: int, seed: int) -> Split:
    """So many rows of each source. The test is the rest of the target."""
    whole = split_table(table, len(table), seed, labels)
    X, Y = whole.train_X, whole.train_Y
    is_train = torch.zeros(len(X), dtype=torch.bool)
    for source, count in enumerate(counts):
        is_train[(X[:, -1] == source).nonzero()[:count]] = True
    is_test = ~is_train & (X[:, -1] == 0)
    return Split(X[is_train], Y[is_train], X[is_test], Y[is_test], whole.levels, len(counts))


def _yields(halide: str) -> pd.DataFrame:
    table = data.aryl_halides()
    return table[table["aryl_halide"] == halide].drop(columns="aryl_halide")


def _fpga_times(design: str) -> pd.DataFrame:
    table = pools.fpga(design, "time")
    return table.assign(y=np.exp(table["y"]))


def _noisy_rate(seed: int) -> Split:
    split = smooth(60, seed, numbers=4, noise=2.5)
    train_Y, test_Y = ((0.2 * (Y - 20)).exp() for Y in (split.train_Y, split.test_Y))
    return replace(split, train_Y=train_Y, test_Y=test_Y)


def biased(rows: int, seed: int) -> Split:
    """A target whose gap to its one cheap source is as large as either, and less smooth."""
    split = smooth(30 + rows, seed, noise=0)
    X = torch.cat([split.train_X, split.test_X])
    X[:, 2] = (torch.arange(len(X)) < 30).double()
    a, b, cheap = X.split(1, -1)
    Y = 5 * torch.sin(4 * a) + 6 * b**2 + (1 - cheap) * (4 * torch.cos(5 * b) + 3 * a)
    return Split(X[: 30 + rows], Y[: 30 + rows], X[30 + rows :], Y[30 + rows :], num_sources=2)


class Entry(NamedTuple):
    kind: Literal["one source", "fusion", "skewed", "exact", "few target rows"]
    split: Callable[[int], Split]
    set_aside: bool = False


TABLES = {
    "HOIP": Entry("one source", PAPER["HOIP"]),
    "NTA": Entry("one source", PAPER["NTA"]),
    "Arylation": Entry("one source", PAPER["Arylation"]),
    "Chloropyridine": Entry("one source", _one(partial(_yields, "3-chloropyridine"), 50, 3)),
    "Bromoanisole": Entry(
        "one source", _one(partial(_yields, "1-bromo-4-methoxybenzene"), 50, 3), True
    ),
    "Redox potential": Entry("one source", _one(partial(data.redoxmers, "ered"), 50, 4), True),
    "DNS-ROM": Entry("fusion", PAPER["DNS-ROM"]),
    "Borehole-5": Entry("fusion", PAPER["Borehole-5"]),
    "Wing-4": Entry("fusion", PAPER["Wing-4"]),
    "HOIP-3": Entry("fusion", lambda seed: _fused(data.hoip(), [30, 35, 35], 3, seed)),
    "FPGA-logic": Entry(
        "fusion", lambda seed: _fused(pools.fpga("spmv", "logic"), [15, 60], 0, seed), True
    ),
    "COFs": Entry("skewed", _one(data.cofs, 60)),
    "Noisy rate": Entry("skewed", _noisy_rate),
    "Sort time": Entry("skewed", _one(partial(_fpga_times, "mergesort"), 50)),
    "DCT time": Entry("skewed", _one(partial(_fpga_times, "dct"), 50)),
    "Normals time": Entry("skewed", _one(partial(_fpga_times, "normals"), 50)),
    "SpMV time": Entry("skewed", _one(partial(_fpga_times, "spmv"), 50), True),
    "FPGA-time": Entry("skewed", _one(partial(_fpga_times, "fir"), 50), True),
    "Perplexity": Entry("skewed", _one(data.training_runs, 75), True),
}
PROBLEMS = {
    **TABLES,
    **{name: Entry("exact", PAPER[name]) for name in ("Wing", "Borehole", "Borehole-Mixed")},
    "Two target rows": Entry("few target rows", partial(biased, 2)),
    **{name + MISTYPED: entry for name, entry in TABLES.items()},
}


def load(name: str, seed: int) -> Split:
    split = PROBLEMS[name].split(seed)
    return mistype(split, seed) if name.endswith(MISTYPED) else split
