"""The approximate solver on big tables."""

import time
from collections.abc import Iterator
from functools import partial
from typing import Any
from unittest import mock

import pandas as pd
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskVariationalGP
from botorch.models.transforms import Normalize
from botorch.test_functions import Hartmann
from gpytorch.mlls import VariationalELBO

from benchmarks import data
from benchmarks.emulation import peers
from benchmarks.emulation.ours import our_model
from benchmarks.emulation.problems import Split, single_source, split_table
from benchmarks.runner import Job
from benchmarks.speed.study import isolated
from botorch_gpplus import linalg
from botorch_gpplus.analysis import prediction_scores
from botorch_gpplus.test_functions import BoreholeMixed

OURS, EXACT, VARIATIONAL = "GP+", "GP+, solved exactly", "SingleTaskVariationalGP"
NUM_INDUCING, PEER_SECONDS = 256, 240
# A perplexity above this is a diverged run's. Such rows are fitted, but not scored.
DIVERGED = 1000


def _curves(rows: int, seed: int, raw: bool = False) -> Split:
    """Perplexity or its log, over five hyperparameters and the log of the checkpoint."""
    table = data.training_curves().drop(columns="run")
    split = split_table(table.iloc[::-1], len(table) - 2000, seed, categorical=0)
    sound = split.test_Y[:, 0] < DIVERGED
    X, Y, test_X, test_Y = split.train_X, split.train_Y, split.test_X[sound], split.test_Y[sound]
    X[:, -1], test_X[:, -1] = X[:, -1].log(), test_X[:, -1].log()
    return Split(
        X[:rows], Y[:rows] if raw else Y[:rows].log(), test_X, test_Y if raw else test_Y.log()
    )


_borehole = partial(single_source, BoreholeMixed(noise_std=0.5))
_hartmann = partial(single_source, Hartmann(noise_std=0.02))

TRUTHS = {"Borehole-Mixed": BoreholeMixed(), "Hartmann-6": Hartmann()}
SIZES = {
    "Curves, 3,750 rows": (partial(_curves, 3750), [OURS, VARIATIONAL]),
    "Curves, 37,500 rows": (partial(_curves, 37_500), [OURS, VARIATIONAL]),
    "Raw curves, 3,750 rows": (partial(_curves, 3750, raw=True), [OURS]),
    "Raw curves, 37,500 rows": (partial(_curves, 37_500, raw=True), [OURS]),
    "Borehole-Mixed, 3,000 rows": (partial(_borehole, 3000), [OURS, EXACT]),
    "Borehole-Mixed, 4,000 rows": (partial(_borehole, 4000), [OURS]),
    "Borehole-Mixed, 40,000 rows": (partial(_borehole, 40_000), [OURS]),
    "Borehole-Mixed, 100,000 rows": (partial(_borehole, 100_000), [OURS]),
    "Hartmann-6, 4,000 rows": (partial(_hartmann, 4000), [OURS]),
    "Hartmann-6, 40,000 rows": (partial(_hartmann, 40_000), [OURS]),
}
SPLITS = {name: split for name, (split, _) in SIZES.items()}
PEERS = [VARIATIONAL]


def jobs(seeds: int) -> Iterator[Job]:
    yield from ((name, method, 0) for name, (_, methods) in SIZES.items() for method in methods)


def _variational(split: Split) -> peers.Predictor:
    X, centre, spread = split.train_X, split.train_Y.mean(), split.train_Y.std()
    scaling, Y = Normalize(X.shape[-1]), (split.train_Y - centre) / spread
    model = SingleTaskVariationalGP(X, Y, inducing_points=NUM_INDUCING, input_transform=scaling)
    bound = VariationalELBO(model.likelihood, model.model, num_data=len(X))
    fit_gpytorch_mll(bound, optimizer_kwargs={"timeout_sec": PEER_SECONDS})

    @torch.no_grad()
    def predict(X: torch.Tensor) -> tuple[torch.Tensor, ...]:
        posterior = model.posterior(X, observation_noise=True)
        return centre + spread * posterior.mean, spread * posterior.variance.sqrt()

    return predict


def _fit(problem: str, method: str, seed: int) -> tuple[float, dict[str, float]]:
    split, start = SPLITS[problem](seed=seed), time.process_time()
    limit = len(split.train_X) if method == EXACT else linalg.EXACT_ROWS
    with mock.patch.object(linalg, "EXACT_ROWS", limit):
        predict = _variational(split) if method == VARIATIONAL else peers.fitted(our_model(split))
        mean, *rest = predict(split.test_X)
    scores = prediction_scores(split.test_Y, mean, *rest)
    if function := TRUTHS.get(problem.split(",")[0]):
        truth = function.evaluate_true(split.test_X).unsqueeze(-1)
        scores["error"] = float((mean - truth).square().mean().sqrt() / truth.std())
    return time.process_time() - start, scores


def run(problem: str, method: str, seed: int) -> dict[str, Any]:
    result = isolated(partial(_fit, problem, method, seed))
    return {"seconds": result["ours"], "gb": result["our_gb"], **result["our_nrmse"]}


def tables(results: pd.DataFrame) -> dict[str, pd.DataFrame]:
    names = {"seconds": "Seconds", "gb": "GB", "nrmse": "NRMSE", "error": "Without noise"}
    names |= {"nis": "NIS", "coverage": "Coverage"}
    sizes = results.set_index(results["problem"] + ": " + results["method"])
    sizes = sizes.reindex([f"{name}: {method}" for name, method, _ in jobs(0)]).dropna(how="all")
    return {"big-tables": sizes.reindex(columns=list(names)).rename(columns=names)}
