"""Campaigns whose optimum lies on or near a region where runs break, beside stock Ax."""

import logging
import math
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import pandas as pd
import torch
from ax.api.client import Client
from ax.api.configs import ChoiceParameterConfig, RangeParameterConfig
from botorch.test_functions import Hartmann

from ax_integration import gpplus_strategy
from benchmarks.runner import Job

TRIALS, MAX_SEEDS, PENALTY = 30, 5, 1e6
# Each catalyst's activity, and the product of heat and dose at which it runs away.
CATALYSTS = {"Pd": (1.0, 0.3), "Ni": (0.9, 0.45), "Cu": (0.6, 0.6)}


class Problem(NamedTuple):
    """`loss` gives None for a run that breaks."""

    parameters: list[Any]
    loss: Callable[[dict[str, Any]], float | None]
    optimum: float


def _reactor(point: dict[str, Any]) -> float | None:
    activity, limit = CATALYSTS[point["catalyst"]]
    if point["heat"] * point["dose"] > limit:
        return None
    return -activity * math.sin(math.pi * point["heat"] / 2) * math.sin(math.pi * point["dose"] / 2)


def _hartmann(point: dict[str, Any]) -> float | None:
    x = torch.tensor([point[name] for name in "abc"], dtype=torch.double)
    return None if x.sum() > 1.56 else float(Hartmann(dim=3).evaluate_true(x))


def _unit(*names: str) -> list[Any]:
    return [RangeParameterConfig(name, (0, 1), "float") for name in names]


PROBLEMS = {
    # On the edge, the loss is least where heat and dose are equal.
    "Reactor": Problem(
        [*_unit("heat", "dose"), ChoiceParameterConfig("catalyst", [*CATALYSTS], "str", False)],
        _reactor,
        min(-a * math.sin(math.pi * limit**0.5 / 2) ** 2 for a, limit in CATALYSTS.values()),
    ),
    "Hartmann-3": Problem(_unit(*"abc"), _hartmann, Hartmann(dim=3).optimal_value),
}
METHODS = [f"{who}, {how}" for who in ("GP+", "Stock Ax") for how in ("failed", "penalty")]
PEERS = METHODS[2:]


def jobs(seeds: int) -> Iterator[Job]:
    for seed in range(min(seeds, MAX_SEEDS)):
        yield from ((problem, method, seed) for problem in PROBLEMS for method in METHODS)


def run(problem: str, method: str, seed: int, trials: int = TRIALS) -> dict[str, Any]:
    logging.getLogger("ax.api.client").setLevel(logging.ERROR)
    task, client = PROBLEMS[problem], Client(random_seed=seed)
    client.configure_experiment(task.parameters)
    client.configure_optimization("-loss")
    if method.startswith("GP+"):
        client.set_generation_strategy(gpplus_strategy(seed=seed))
    else:
        client.configure_generation_strategy(initialization_random_seed=seed)
    losses, start = [], time.process_time()
    for _ in range(trials):
        ((index, point),) = client.get_next_trials(1).items()
        losses.append(loss := task.loss(point))
        if loss is None and method.endswith("failed"):
            client.mark_trial_failed(index)
        else:
            client.complete_trial(index, {"loss": PENALTY if loss is None else loss})
    return {
        "regret": min((v for v in losses if v is not None), default=math.inf) - task.optimum,
        "broken": losses.count(None) / trials,
        "seconds": (time.process_time() - start) / trials,
    }


def tables(results: pd.DataFrame) -> dict[str, pd.DataFrame]:
    runs = results.groupby(results["problem"] + ": " + results["method"])
    columns = {
        "Seeds": runs.size(),
        "Mean regret": runs["regret"].mean(),
        "Median regret": runs["regret"].median(),
        "Share broken": runs["broken"].mean(),
    }
    return {"failing-regions": pd.DataFrame(columns)}
