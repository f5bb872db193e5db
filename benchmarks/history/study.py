"""Campaigns on one aryl halide, with another's yields as history, beside BoTorch's MultiTaskGP."""

import logging
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import torch
from ax.api.client import Client
from ax.api.configs import ChoiceParameterConfig
from botorch.acquisition import LogExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import MultiTaskGP
from gpytorch.mlls import ExactMarginalLogLikelihood

from ax_integration import gpplus_strategy
from benchmarks import data
from benchmarks.runner import Job

INPUTS = ["base", "ligand", "additive"]
ROWS, SHORT, LONG, MAX_SEEDS = 100, 10, 30, 5
# Each target's relative: the same ring with another halogen.
RELATIVES = {
    "2-iodopyridine": "2-bromopyridine",
    "1-bromo-4-ethylbenzene": "1-ethyl-4-iodobenzene",
    "1-iodo-4-(trifluoromethyl)benzene": "1-bromo-4-(trifluoromethyl)benzene",
}
NONE, PEER = "No history", "Related, MultiTaskGP"
TRIALS = {NONE: LONG, "Related": SHORT, PEER: SHORT, "Unrelated": LONG, "Shuffled": LONG}
PEERS = [PEER]


def jobs(seeds: int) -> Iterator[Job]:
    for seed in range(min(seeds, MAX_SEEDS)):
        yield from ((problem, method, seed) for problem in RELATIVES for method in TRIALS)


def _tables(problem: str, method: str, seed: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The target's yields, and the history. The unrelated halide is the least correlated one."""
    yields = data.aryl_halides().pivot(index=INPUTS, columns="aryl_halide", values="y")
    other = yields.corr()[problem].abs().idxmin() if method == "Unrelated" else RELATIVES[problem]
    pool, history = (yields[name].dropna().rename("y").reset_index() for name in (problem, other))
    history = history.sample(ROWS, random_state=seed)
    if method == "Shuffled":
        history["y"] = np.random.default_rng(seed).permutation(history["y"])
    return pool, history


def _ours(pool: pd.DataFrame, history: pd.DataFrame | None, trials: int, seed: int) -> list[float]:
    logging.getLogger("ax.api.client").setLevel(logging.ERROR)
    client, yields, found = Client(), pool.set_index(INPUTS)["y"], []
    choices = [ChoiceParameterConfig(n, sorted(set(pool[n])), "str", False) for n in INPUTS]
    client.configure_experiment(choices)
    client.configure_optimization("y")
    given = None if history is None else {"earlier": history}
    client.set_generation_strategy(
        gpplus_strategy(candidates=pool[INPUTS], history=given, seed=seed)
    )
    for _ in range(trials):
        ((index, point),) = client.get_next_trials(1).items()
        found.append(float(yields[tuple(point[name] for name in INPUTS)]))
        client.complete_trial(index, {"y": found[-1]})
    return found


def _multi_task(pool: pd.DataFrame, history: pd.DataFrame, trials: int) -> list[float]:
    """On one-hot inputs, with log EI. It starts at the history's best design."""
    table = pd.concat([pool.assign(task=0), history.assign(task=1)], ignore_index=True)
    columns = pd.get_dummies(table[INPUTS]).assign(task=table["task"])
    X, Y = torch.tensor(columns.to_numpy(float)), torch.tensor(table[["y"]].to_numpy(float))
    old = list(range(len(pool), len(table)))
    start = pool.reset_index().merge(history, on=INPUTS).nlargest(1, "y_y")
    tried = [int(start["index"].iloc[0])]
    while len(tried) < trials:
        model = MultiTaskGP(X[old + tried], Y[old + tried], task_feature=-1, output_tasks=[0])
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        with torch.no_grad():
            values = LogExpectedImprovement(model, Y[tried].max())(X[: len(pool), None])
        values[tried] = -torch.inf
        tried.append(int(values.argmax()))
    return Y[tried, 0].tolist()


def run(problem: str, method: str, seed: int) -> dict[str, Any]:
    pool, history = _tables(problem, method, seed)
    if method == PEER:
        found = _multi_task(pool, history, TRIALS[method])
    else:
        found = _ours(pool, None if method == NONE else history, TRIALS[method], seed)
    return {"regrets": (pool["y"].max() - np.maximum.accumulate(found)).tolist()}


def tables(results: pd.DataFrame) -> dict[str, pd.DataFrame]:
    rows = {}
    for method, runs in results.groupby("method"):
        regrets = pd.DataFrame(runs["regrets"].tolist()).rename(columns=lambda i: i + 1).mean()
        shown = {f"After {n}": regrets.get(n, np.nan) for n in (1, 5, SHORT, LONG * 3 // 4, LONG)}
        rows[method] = {"Campaigns": len(runs), **shown}
    return {"history": pd.DataFrame(rows).T}
