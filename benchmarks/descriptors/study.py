"""What descriptors of labels add: to an emulator's accuracy, and to a campaign's speed."""

import logging
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from ax.api.client import Client
from ax.api.configs import ChoiceParameterConfig
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize

from ax_integration import gpplus_strategy
from benchmarks import data
from benchmarks.emulation import peers
from benchmarks.runner import Job
from botorch_gpplus import Emulator
from botorch_gpplus.analysis import prediction_scores

SIZES, TRIALS, CAMPAIGN_SEEDS = (12, 25, 50, 100), 30, 6
OURS, LABELS, STOCK = "With descriptors", "Labels alone", "Stock on descriptors"
Tables = dict[str, pd.DataFrame]


class Problem(NamedTuple):
    """A table of labels and `y`, which a campaign minimises after multiplying it by `sign`."""

    table: Callable[[], pd.DataFrame]
    descriptors: Callable[[], Tables]
    sign: int = 1


PROBLEMS = {
    "Redox potential": Problem(partial(data.redoxmers, "ered"), data.redoxmer_descriptors),
    "Solvation": Problem(partial(data.redoxmers, "gsol"), data.redoxmer_descriptors),
    "Absorption gap": Problem(partial(data.redoxmers, "abs_lam_diff"), data.redoxmer_descriptors),
    "NTA": Problem(data.nta, data.orbital_radii, -1),
}
PEERS = [STOCK]


def jobs(seeds: int) -> Iterator[Job]:
    for seed in range(seeds):
        for name in PROBLEMS:
            yield from (
                (f"{name}, {n} rows", m, seed) for n in SIZES for m in (OURS, LABELS, STOCK)
            )
            if seed < CAMPAIGN_SEEDS:
                yield from ((name, f"Campaign, {m.lower()}", seed) for m in (OURS, LABELS))


def accuracy(problem: Problem, rows: int, method: str, seed: int) -> dict[str, float]:
    table, descriptors = problem.table().sample(frac=1, random_state=seed), problem.descriptors()
    Y = torch.tensor(table[["y"]].to_numpy(float))
    if method == STOCK:
        blocks = [values.loc[table[name]].to_numpy(float) for name, values in descriptors.items()]
        X = torch.tensor(np.hstack(blocks))
        X = X[:, X.std(0) > 0]
        scaling = Normalize(X.shape[-1], bounds=torch.stack(X.aminmax(dim=0)))
        model = SingleTaskGP(X[:rows], Y[:rows], input_transform=scaling)
        return prediction_scores(Y[rows:], *peers.fitted(model)(X[rows:]))
    if method == LABELS:  # an empty description only declares the untried labels
        descriptors = {name: values.iloc[:, :1] * np.nan for name, values in descriptors.items()}
    predicted = Emulator.fit(table[:rows], descriptors=descriptors, seed=seed).predict(table[rows:])
    return prediction_scores(Y[rows:, 0], *torch.tensor(predicted.to_numpy()).T)


def campaign(problem: Problem, described: bool, seed: int) -> dict[str, Any]:
    """The rank of the best result after each trial, from 1 for the optimum."""
    logging.getLogger("ax.api.client").setLevel(logging.ERROR)
    table, client, ranks = problem.table(), Client(), []
    names = list(table.columns[:-1])
    losses = problem.sign * table.set_index(names)["y"]
    client.configure_experiment(
        [ChoiceParameterConfig(name, sorted(set(table[name])), "str", False) for name in names]
    )
    client.configure_optimization("-loss")
    descriptors = problem.descriptors() if described else None
    client.set_generation_strategy(
        gpplus_strategy(candidates=table[names], descriptors=descriptors, seed=seed)
    )
    while len(ranks) < TRIALS and 1 not in ranks:
        ((index, point),) = client.get_next_trials(1).items()
        loss = float(losses[tuple(point[name] for name in names)])
        client.complete_trial(index, {"loss": loss})
        ranks.append(1 + int((losses < loss).sum()))
    return {"ranks": np.minimum.accumulate(ranks + [1] * (TRIALS - len(ranks))).tolist()}


def run(problem: str, method: str, seed: int) -> dict[str, Any]:
    if method.startswith("Campaign"):
        return campaign(PROBLEMS[problem], OURS.lower() in method, seed)
    name, size = problem.split(", ")
    return accuracy(PROBLEMS[name], int(size.split()[0]), method, seed)


def tables(results: pd.DataFrame) -> dict[str, pd.DataFrame]:
    is_campaign = results["method"].str.startswith("Campaign")
    fits = results[~is_campaign].groupby(["problem", "method"])
    errors = fits["nrmse"].mean().unstack()[[OURS, LABELS, STOCK]]
    errors["Over the better"] = errors[OURS] / errors[[LABELS, STOCK]].min(axis=1)
    errors["Coverage"] = fits["coverage"].mean().unstack()[OURS]
    errors = errors.reindex([f"{name}, {n} rows" for name in PROBLEMS for n in SIZES])
    errors.loc["Geometric mean"] = np.exp(np.log(errors).mean())
    rows = {}
    for (problem, method), runs in results[is_campaign].groupby(["problem", "method"]):
        ranks = np.array(runs["ranks"].tolist())
        rows[f"{problem}: {method.split(', ')[1]}"] = {
            "Seeds": len(ranks),
            "Found the optimum": int((ranks[:, -1] == 1).sum()),
            "Mean trials to it": float(((ranks > 1).sum(1) + 1).mean()),
            "Median rank after 15": float(np.median(ranks[:, 14])),
        }
    return {"descriptors": errors, "descriptor-campaigns": pd.DataFrame(rows).T}
