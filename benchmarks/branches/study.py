"""Search spaces with dependent parameters, beside stock Ax."""

import logging
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import pandas as pd
from ax.api.client import Client
from ax.api.configs import ChoiceParameterConfig, RangeParameterConfig
from ax.benchmark.problems.synthetic.hss.jenatton import (
    JENATTON_OPTIMAL_VALUE,
    jenatton_test_function,
)
from ax.exceptions.core import OptimizationComplete

from ax_integration import gpplus_strategy
from benchmarks.runner import Job

MAX_SEEDS = 5
COSTS = {"rig": 1.0, "model": 0.2}


class Problem(NamedTuple):
    """With `two_sources`, stock Ax spends the whole budget on the target."""

    parameters: list[Any]
    loss: Callable[[dict[str, Any]], float]
    optimum: float
    budget: int
    two_sources: bool


def _unit(*names: str) -> list[Any]:
    return [RangeParameterConfig(name, (0, 1), "float") for name in names]


def _choice(name: str, dependents: dict[Any, list[str]]) -> ChoiceParameterConfig:
    kind: Any = type(next(iter(dependents))).__name__
    used = {value: names for value, names in dependents.items() if names}
    return ChoiceParameterConfig(name, list(dependents), kind, False, used or None)


def _mixer(point: dict[str, Any]) -> float:
    """Every branch likes the same heat. The model misplaces each optimum, and flatters gas."""
    error = 0.08 * (point.get("method") == "model")
    if point["stirrer"] == "paddle":
        floor, speed = {"flat": (0.25, 0.3), "pitched": (0.0, 0.7)}[point["blade"]]
        own = floor + 2 * (point["rpm"] - speed + error) ** 2
    elif point["stirrer"] == "gas":
        own = 0.2 - 2 * error + (point["flow"] - 0.2) ** 2 + (point["bubble"] - 0.6 - error) ** 2
    else:
        own = 0.6
    return own + 1 - math.exp(-8 * (point["heat"] - 0.35 - error) ** 2) - 3 * error


PROBLEMS = {
    "Jenatton": Problem(
        [
            _choice("x1", {0: ["x2", "r8"], 1: ["x3", "r9"]}),
            _choice("x2", {0: ["x4"], 1: ["x5"]}),
            _choice("x3", {0: ["x6"], 1: ["x7"]}),
            *_unit("x4", "x5", "x6", "x7", "r8", "r9"),
        ],
        lambda point: jenatton_test_function(**point),
        JENATTON_OPTIMAL_VALUE,
        20,
        False,
    ),
    "Mixer": Problem(
        [
            _choice("stirrer", {"none": [], "paddle": ["blade", "rpm"], "gas": ["flow", "bubble"]}),
            _choice("blade", {"flat": [], "pitched": []}),
            *_unit("heat", "rpm", "flow", "bubble"),
        ],
        _mixer,
        0.0,
        16,
        True,
    ),
}
PEERS = ["Stock Ax"]


def jobs(seeds: int) -> Iterator[Job]:
    for seed in range(min(seeds, MAX_SEEDS)):
        yield from ((name, method, seed) for name in PROBLEMS for method in ("GP+", "Stock Ax"))


def run(problem: str, method: str, seed: int) -> dict[str, Any]:
    logging.getLogger("ax.api.client").setLevel(logging.ERROR)
    task, client = PROBLEMS[problem], Client(random_seed=seed)
    fused = method == "GP+" and task.two_sources
    source = [_choice("method", {label: [] for label in COSTS})] if fused else []
    client.configure_experiment(task.parameters + source)
    client.configure_optimization("-loss")
    if method == "GP+":
        sources = ("method", "rig", COSTS) if fused else ()
        client.set_generation_strategy(gpplus_strategy(*sources, budget=task.budget, seed=seed))
    else:
        client.configure_generation_strategy(initialization_random_seed=seed)
    best, trials = math.inf, 0
    while fused or trials < task.budget:
        try:
            ((index, point),) = client.get_next_trials(1).items()
        except OptimizationComplete:
            break
        client.complete_trial(index, {"loss": (loss := task.loss(point))})
        best = min(best, loss) if point.get("method", "rig") == "rig" else best
        trials += 1
    return {"regret": best - task.optimum}


def tables(results: pd.DataFrame) -> dict[str, pd.DataFrame]:
    runs = results.groupby(results["problem"] + ": " + results["method"])
    columns = {
        "Seeds": runs.size(),
        "Mean regret": runs["regret"].mean(),
        "Median regret": runs["regret"].median(),
        "Worst regret": runs["regret"].max(),
    }
    return {"dependent-parameters": pd.DataFrame(columns)}
