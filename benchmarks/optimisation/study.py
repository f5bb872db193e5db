"""Best noise-free target value against total cost."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from torch import Tensor

from benchmarks.optimisation.campaign import Run
from benchmarks.optimisation.comparison import tables
from benchmarks.optimisation.methods import GANTZLER, GIBBON, KG, METHODS, SINGLE, TIMING
from benchmarks.optimisation.problems import PROBLEMS, Problem
from benchmarks.runner import Job

__all__ = ["PEERS", "jobs", "run", "tables"]

PEERS = [SINGLE, GANTZLER, GIBBON, KG]
# Knowledge gradient takes a quarter of a minute a step even on these, and can't search a table.
SMALL = ["Branin", "Hartmann-3"]
TIMED, TIMED_STEPS = ["Hartmann-3", "Wing-4", "COFs", "Halides"], 8


def _methods(problem: str) -> list[str]:
    return [name for name in METHODS if name != KG or problem in SMALL]


def jobs(seeds: int) -> Iterator[Job]:
    for seed in range(seeds):
        yield from ((problem, name, seed) for problem in PROBLEMS for name in _methods(problem))
    yield from ((problem, TIMING, 0) for problem in TIMED)


def run(problem: str, method: str, seed: int) -> dict[str, Any]:
    task = PROBLEMS[problem](seed)
    if method != TIMING:
        return summary(task, METHODS[method](task, seed))
    runs = {name: METHODS[name](task, seed, max_steps=TIMED_STEPS) for name in _methods(problem)}
    return {"times": {name: float(np.mean(made.seconds)) for name, made in runs.items()}}


def summary(task: Problem, made: Run) -> dict[str, Any]:
    def regrets(X: Tensor) -> list[float]:
        return [float(f"{regret:.5g}") for regret in task.truth(X) - task.optimum]

    return {
        "sources": made.X[:, -1].long().tolist(),
        "prices": task.costs,
        "regrets": regrets(made.X),
        "guesses": [[reading, *regrets(row)] for reading, row in made.guesses.items()],
        "initial": made.initial,
        "budget": task.budget,
    }
