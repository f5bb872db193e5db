"""Best noise-free target value against total cost."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from benchmarks.optimisation import baselines
from benchmarks.optimisation.campaign import Run, through_ax
from benchmarks.optimisation.problems import PROBLEMS, Problem
from benchmarks.runner import Job

OURS, SINGLE, PUBLISHED = "GP+ default", "Single-fidelity", "Published rule"
GANTZLER, GIBBON, KG = "Gantzler", "GIBBON", "MF-KG"
SMALL = ["Branin", "Hartmann-3"]


class Method(NamedTuple):
    campaign: Callable[[Problem, int], Run]
    problems: list[str]
    max_seeds: int = 1000


def _stock(rule: Callable[..., Any]) -> Callable[[Problem, int], Run]:
    return partial(baselines.in_botorch, rule=rule)


METHODS = {
    OURS: Method(partial(through_ax, own_design=True), [*PROBLEMS]),
    SINGLE: Method(_stock(baselines.log_ei), [*PROBLEMS]),
    GANTZLER: Method(_stock(baselines.gantzler), [*PROBLEMS]),
    PUBLISHED: Method(
        partial(through_ax, acquisition="composite", max_cheap=baselines.MAX_CHEAP_SAMPLES),
        [*PROBLEMS],
    ),
    GIBBON: Method(_stock(baselines.gibbon), [*PROBLEMS]),
    KG: Method(_stock(baselines.knowledge_gradient), SMALL),
}
PEERS = [SINGLE, GANTZLER, GIBBON, KG]


def jobs(seeds: int) -> Iterator[Job]:
    for seed in range(seeds):
        for name, method in METHODS.items():
            yield from ((p, name, seed) for p in method.problems if seed < method.max_seeds)


def run(problem: str, method: str, seed: int) -> dict[str, Any]:
    task = PROBLEMS[problem](seed)
    return summary(task, METHODS[method].campaign(task, seed))


def summary(task: Problem, made: Run) -> dict[str, Any]:
    def regrets(X: Any) -> list[float]:
        return [float(f"{regret:.5g}") for regret in task.truth(X) - task.optimum]

    return {
        "sources": made.X[:, -1].long().tolist(),
        "prices": task.costs,
        "regrets": regrets(made.X),
        "guesses": [[reading, *regrets(row)] for reading, row in made.guesses.items()],
        "initial": made.initial,
        "budget": task.budget,
        "seconds": float(np.mean(made.seconds)),
    }
