"""What descriptors of labels add to an emulator's accuracy."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import torch
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize

from benchmarks.descriptors.problems import PROBLEMS, Problem
from benchmarks.emulation import peers
from benchmarks.runner import Job
from botorch_gpplus import Emulator
from botorch_gpplus.analysis import prediction_scores

SIZES = (25, 50, 100)
OURS, LABELS, STOCK = "With descriptors", "Labels alone", "Stock on descriptors"
PEERS = [STOCK]


def jobs(seeds: int) -> Iterator[Job]:
    for seed in range(seeds):
        for name in PROBLEMS:
            yield from (
                (f"{name}, {n} rows", m, seed) for n in SIZES for m in (OURS, LABELS, STOCK)
            )


def accuracy(problem: Problem, rows: int, method: str, seed: int) -> dict[str, float]:
    table, descriptors = problem.table().sample(frac=1, random_state=seed), problem.descriptors()
    Y = torch.tensor(table[["y"]].to_numpy(float))
    if method == STOCK:
        blocks = [values.loc[table[name]].to_numpy(float) for name, values in descriptors.items()]
        numbers = table.drop(columns=[*descriptors, "y"]).to_numpy(float)
        X = torch.tensor(np.hstack([*blocks, numbers]))
        X = X[:, X.std(0) > 0]
        scaling = Normalize(X.shape[-1], bounds=torch.stack(X.aminmax(dim=0)))
        model = SingleTaskGP(X[:rows], Y[:rows], input_transform=scaling)
        return prediction_scores(Y[rows:], *peers.fitted(model)(X[rows:]))
    if method == LABELS:  # an empty description only declares the untried labels
        descriptors = {name: values.iloc[:, :1] * np.nan for name, values in descriptors.items()}
    predicted = Emulator.fit(table[:rows], descriptors=descriptors, seed=seed).predict(table[rows:])
    return prediction_scores(Y[rows:, 0], *torch.tensor(predicted.to_numpy()).T)


def run(problem: str, method: str, seed: int) -> dict[str, float]:
    name, size = problem.split(", ")
    return accuracy(PROBLEMS[name], int(size.split()[0]), method, seed)


def tables(results: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Geometric means over the sizes, on the seeds that all three methods have."""
    errors = results.pivot(index=["problem", "seed"], columns="method", values="nrmse").dropna()
    errors = errors.groupby("problem").mean()[[OURS, LABELS, STOCK]]
    errors["Over the better"] = errors[OURS] / errors[[LABELS, STOCK]].min(axis=1)
    logs = np.log(errors).groupby(lambda problem: problem.split(", ")[0]).mean()
    logs = logs.reindex(PROBLEMS).rename(lambda name: name + " †" * PROBLEMS[name].set_aside)
    logs.loc["All"] = logs.mean()
    return {"descriptors": np.exp(logs)}
