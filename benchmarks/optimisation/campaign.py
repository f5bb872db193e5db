"""A benchmark problem as an Ax campaign."""

import logging
import time
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from ax.api.client import Client
from ax.api.configs import ChoiceParameterConfig, RangeParameterConfig
from ax.exceptions.core import OptimizationComplete
from torch import Tensor

from ax_integration import gpplus_strategy
from benchmarks.optimisation.problems import Problem

# The shares of the budget at which runs are read.
READINGS = np.arange(1, 13) / 12


class Run(NamedTuple):
    X: Tensor  # every evaluated row
    initial: int  # how many of them are the initial design
    seconds: list[float]  # for each later suggestion
    guesses: dict[int, Tensor]  # by reading, a last target row for a run that ends there


def make_client(bounds: Tensor, levels: dict[int, int]) -> Client:
    """An experiment that minimises y over x0, x1, ..., with `levels` as unordered choices."""
    logging.getLogger("ax.api.client").setLevel(logging.WARNING)
    parameters = [
        ChoiceParameterConfig(f"x{i}", list(range(levels[i])), "int", is_ordered=False)
        if i in levels
        else RangeParameterConfig(f"x{i}", (lower, upper), "float")
        for i, (lower, upper) in enumerate(bounds.T.tolist())
    ]
    client = Client()
    client.configure_experiment(parameters)
    client.configure_optimization("-y")
    return client


def through_ax(
    problem: Problem,
    seed: int,
    max_steps: int = 10_000,
    own_design: bool = False,
    max_cheap: float = np.inf,
    **options: Any,
) -> Run:
    """Run until the budget is spent, from the problem's initial design or the strategy's own."""
    names = [f"x{i}" for i in range(problem.dim + 1)]
    client = make_client(problem.bounds, problem.levels | {problem.dim: len(problem.costs)})
    if problem.candidates is not None:
        options["candidates"] = pd.DataFrame(problem.candidates.numpy(), columns=names)
    if not own_design:
        options["initial"] = dict(enumerate(problem.initial))
    costs = dict(enumerate(problem.costs))
    client.set_generation_strategy(
        gpplus_strategy(names[-1], 0, costs, budget=problem.budget, seed=seed, **options)
    )
    generator, rows, seconds = np.random.default_rng(seed), [], []
    initial, cheap = 0, 0
    while len(seconds) < max_steps or not rows:
        count = 1 if rows or own_design else sum(problem.initial)
        start = time.process_time()
        try:
            fixed = {names[-1]: 0} if cheap >= max_cheap else None
            trials = client.get_next_trials(count, fixed)
        except OptimizationComplete:
            break
        elapsed = time.process_time() - start
        for index, parameters in trials.items():
            rows.append(torch.tensor([[parameters[name] for name in names]], dtype=torch.double))
            client.complete_trial(index, {"y": float(problem.observe(rows[-1], generator))})
            notes = client._experiment.trials[index].generator_runs[0].gen_metadata
            if notes["phase"] == "initial":
                initial += 1
            else:
                seconds.append(elapsed)
                cheap += parameters[names[-1]] != 0
    return Run(torch.cat(rows), initial, seconds, {})
