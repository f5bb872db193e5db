"""Continuous fidelity, beside knowledge gradient and beside a fixed set of sources."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.fidelity import augmented, curves
from benchmarks.runner import Job

METHODS = {"GP+": augmented.gpplus, "Knowledge gradient": augmented.knowledge_gradient}
CURVES, MAX_SEEDS = "Training curves", 5
PEERS = ["Knowledge gradient"]


def jobs(seeds: int) -> Iterator[Job]:
    for seed in range(min(seeds, MAX_SEEDS)):
        yield from ((name, method, seed) for name in augmented.PROBLEMS for method in METHODS)
        yield from ((CURVES, method, seed) for method in curves.BUDGETS)


def run(problem: str, method: str, seed: int) -> dict[str, Any]:
    if problem == CURVES:
        return curves.campaign(method, seed)
    return METHODS[method](augmented.PROBLEMS[problem], seed)


def tables(results: pd.DataFrame) -> dict[str, pd.DataFrame]:
    between = [np.mean([0 < f < 1 for f in used]) for used in results["fidelities"]]
    runs = results.assign(between=between).groupby(results["problem"] + ": " + results["method"])
    columns = {
        "Seeds": runs.size(),
        "Cost": runs["cost"].mean(),
        "Mean regret": runs["regret"].mean(),
        "Median regret": runs["regret"].median(),
        "Share of trials between the ends": runs["between"].mean(),
    }
    return {"fidelity": pd.DataFrame(columns)}
