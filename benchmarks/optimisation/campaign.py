"""A benchmark problem as an Ax campaign."""

import logging
import time
from typing import Any

import numpy as np
import pandas as pd
import torch
from ax.api.client import Client
from ax.api.configs import ChoiceParameterConfig, RangeParameterConfig
from ax.exceptions.core import OptimizationComplete
from torch import Tensor

from ax_integration import gpplus_strategy
from benchmarks.optimisation.problems import Problem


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
    problem: Problem, seed: int, max_steps: int, **options: Any
) -> tuple[Tensor, list[float]]:
    """Return every evaluated row, and the seconds that each model-based suggestion took.

    A run that `max_steps` cuts short ends with one more trial, on the target.
    """
    names = [f"x{i}" for i in range(problem.dim + 1)]
    client = make_client(problem.bounds, problem.levels | {problem.dim: len(problem.costs)})
    table = (
        None
        if problem.candidates is None
        else pd.DataFrame(problem.candidates.numpy(), columns=names)
    )
    client.set_generation_strategy(
        gpplus_strategy(
            names[-1],
            0,
            dict(enumerate(problem.costs)),
            initial=dict(enumerate(problem.initial)),
            candidates=table,
            budget=problem.budget,
            seed=seed,
            **options,
        )
    )
    generator, rows, seconds = np.random.default_rng(seed), [], []
    requests: list[tuple[int, Any]] = [(sum(problem.initial), None), *[(1, None)] * max_steps]
    for count, fixed in requests + [(1, {names[-1]: 0})] * (max_steps > 0):
        start = time.process_time()
        try:
            trials = client.get_next_trials(count, fixed)
        except OptimizationComplete:
            break
        seconds.append(time.process_time() - start)
        for index, parameters in trials.items():
            rows.append(torch.tensor([[parameters[name] for name in names]], dtype=torch.double))
            client.complete_trial(index, {"y": float(problem.observe(rows[-1], generator))})
    return torch.cat(rows), seconds[1:]
