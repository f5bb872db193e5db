"""Our strategy through Ax, with the default settings."""

import logging

import numpy as np
import pandas as pd
from ax.api.client import Client
from ax.api.configs import ChoiceParameterConfig, RangeParameterConfig
from ax.exceptions.core import OptimizationComplete
from torch import Tensor

from ax_integration import gpplus_strategy
from benchmarks.scoreboard.campaign import Campaign


def make_client(bounds: np.ndarray | Tensor, levels: dict[int, int]) -> Client:
    """An experiment that minimises y over x0, x1, ..., with `levels` as unordered choices."""
    logging.getLogger("ax.api.client").setLevel(logging.ERROR)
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


def through_ax(campaign: Campaign, use_cheap: bool = True, **options: object) -> None:
    """Ask and tell until the strategy stops. `options` go to `gpplus_strategy`."""
    problem = campaign.problem
    bounds, levels, pool, sources = problem.bounds, problem.levels, problem.pool, ()
    if use_cheap and len(problem.costs) > 1:
        bounds = np.column_stack([bounds, [0, 1]])
        if problem.continuous:  # Ax gets a fidelity, which is 1 at the target.
            sources = (f"x{problem.dim}", 1, dict(enumerate(reversed(problem.costs))))
        else:
            sources = (f"x{problem.dim}", 0, dict(enumerate(problem.costs)))
            levels = levels | {problem.dim: len(problem.costs)}
    elif pool is not None:
        pool = problem.designs(0)
    names = [f"x{i}" for i in range(bounds.shape[1])]
    if pool is not None:
        options["candidates"] = pd.DataFrame(pool, columns=names)
    client = make_client(bounds, levels)
    objectives, limited = np.split(problem.metrics, [problem.num_objectives])
    limits = [*zip(limited, problem.limits, strict=True)]
    limits += zip(objectives, problem.reference, strict=False)
    client.configure_optimization(
        ", ".join(f"-{name}" for name in objectives), [f"{name} <= {at}" for name, at in limits]
    )
    if use_cheap and len(campaign.history):
        earlier = pd.DataFrame(campaign.history[:, :-1], columns=names)
        options["history"] = {"earlier": earlier.assign(y=problem.outputs(campaign.history))}
    if problem.cost_factor is not None:
        options["cost_metric"] = "cost"
    client.set_generation_strategy(
        gpplus_strategy(*sources, budget=problem.budget, seed=campaign.seed, **options)
    )
    while True:
        try:
            trials = client.get_next_trials(problem.batch)
        except OptimizationComplete:
            return
        if not trials:
            raise RuntimeError("The strategy gave no trial, and did not say that it was done.")
        for index, parameters in trials.items():
            row = np.zeros(problem.dim + 1)
            row[: len(names)] = [parameters[name] for name in names]
            if sources and problem.continuous:
                row[-1] = 1 - row[-1]
            campaign.evaluate(row)
            readings = dict(zip(problem.metrics, campaign.Y[-1].tolist(), strict=True))
            if problem.cost_factor is not None:
                readings["cost"] = float(campaign.costs[-1])
            client.complete_trial(index, readings)
