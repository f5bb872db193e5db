"""The error of an emulator whose rows were chosen to teach it, beside a space-filling design."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from benchmarks.emulation import peers
from benchmarks.emulation.problems import Split
from benchmarks.emulation.study import our_model
from benchmarks.optimisation.campaign import through_ax
from benchmarks.optimisation.problems import PROBLEMS, Problem
from benchmarks.runner import Job
from botorch_gpplus.analysis import prediction_scores

BUDGETS = {"Borehole-5": 8000, "Wing-4": 8000, "Mixed": 300}
LEARN, MAX_SEEDS = "Learn", 3
# The cheap sources' share of a space-filling design's budget, and the most rows that one gets.
CHEAP_SHARES = {"Space-filling, a quarter on cheap sources": 0.25, "Space-filling, half": 0.5}
MAX_ROWS = 80


def jobs(seeds: int) -> Iterator[Job]:
    for seed in range(min(seeds, MAX_SEEDS)):
        yield from ((name, method, seed) for name in BUDGETS for method in (LEARN, *CHEAP_SHARES))


def _sobol(problem: Problem, count: int, source: int, seed: int) -> Tensor:
    engine = torch.quasirandom.SobolEngine(problem.dim + 1, scramble=True, seed=seed)
    unit, (lower, upper) = engine.draw(count, dtype=torch.double), problem.bounds
    X = lower + (upper - lower) * unit
    for column, levels in problem.levels.items():
        X[:, column] = (unit[:, column] * levels).floor()
    X[:, -1] = source
    return X


def _space_filling(problem: Problem, cheap_share: float, seed: int) -> Tensor:
    """The target takes what the cheap sources leave, and what it leaves goes back to them."""
    target, *cheap = problem.costs

    def counts(money: float) -> list[int]:
        found = {}
        for i, source in enumerate(np.argsort(cheap)):
            found[source] = min(MAX_ROWS, int(money / (len(cheap) - i) / cheap[source]))
            money -= found[source] * cheap[source]
        return [found[source] for source in range(len(cheap))]

    on_target = int((problem.budget - np.dot(counts(cheap_share * problem.budget), cheap)) / target)
    sizes = [on_target, *counts(problem.budget - on_target * target)]
    return torch.cat([_sobol(problem, n, i, 100 * seed + i) for i, n in enumerate(sizes) if n])


def run(problem: str, method: str, seed: int) -> dict[str, Any]:
    task, seconds = replace(PROBLEMS[problem](seed), budget=BUDGETS[problem]), [np.nan]
    if method == LEARN:
        X, _, seconds, _ = through_ax(task, seed, acquisition="learn")
    else:
        X = _space_filling(task, CHEAP_SHARES[method], seed)
    generator, test_X = np.random.default_rng(seed), _sobol(task, 2048, 0, 99)
    Y = torch.cat([task.observe(row, generator) for row in X.split(1)]).unsqueeze(-1)
    split = Split(X, Y, test_X, task.truth(test_X).unsqueeze(-1), task.levels, len(task.costs))
    scores = prediction_scores(split.test_Y, *peers.fitted(our_model(split))(test_X))
    rows = X[:, -1].long().bincount(minlength=len(task.costs)).tolist()
    return {"nrmse": scores["nrmse"], "rows": rows, "seconds": float(np.mean(seconds))}


def tables(results: pd.DataFrame) -> dict[str, pd.DataFrame]:
    table = results.groupby(["problem", "method"])["nrmse"].mean().unstack()
    table["Over the better"] = table[LEARN] / table[list(CHEAP_SHARES)].min(axis=1)
    chosen = results[results["method"] == LEARN].groupby("problem")
    table["Rows by source"] = chosen["rows"].agg(
        lambda rows: ", ".join(f"{n:.0f}" for n in np.mean(rows.tolist(), 0))
    )
    return {"learning": table.assign(Seeds=chosen.size())}
