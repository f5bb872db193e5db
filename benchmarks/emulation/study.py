"""Accuracy, interval quality and fit time of every model on nine problems."""

import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from botorch.exceptions import ModelFittingError

from benchmarks.emulation import peers
from benchmarks.emulation.problems import CATEGORICAL, MULTI_SOURCE, NUMERIC, PROBLEMS, Split
from benchmarks.runner import Job
from botorch_gpplus import LatentVariableGP, MultiSourceGP, paper_defaults
from botorch_gpplus.analysis.metrics import prediction_scores

# The paper's two sets for Wing; the first falls with each source's error, the second evenly.
FIDELITIES = {
    4: ([1, 0.96, 0.83, 0.49], [1, 0.75, 0.5, 0.25]),
    5: ([1, 0.49, 0.8, 0.83, 0.86], [1, 0.8, 0.6, 0.4, 0.2]),
}
EVERY = NUMERIC + CATEGORICAL + MULTI_SOURCE


class Method(NamedTuple):
    fit: Callable[[Split], peers.Predictor]
    problems: list[str]
    max_seeds: int = 1000


def our_model(split: Split, **options: Any) -> LatentVariableGP:
    options |= {"cat_dims": list(split.levels), "num_levels": split.all_levels}
    if split.num_sources > 1:
        return MultiSourceGP(split.train_X, split.train_Y, source_dim=-1, **options)
    return LatentVariableGP(split.train_X, split.train_Y, **options)


OURS, PAPER = "GP+ default", "GP+ paper defaults"
METHODS = {
    OURS: Method(lambda s: peers.fitted(our_model(s)), EVERY),
    PAPER: Method(lambda s: peers.fitted(our_model(s, **paper_defaults())), EVERY),
    "SingleTaskGP": Method(peers.single_task, EVERY),
    "One-hot": Method(peers.one_hot, CATEGORICAL + MULTI_SOURCE),
    "MixedSingleTaskGP": Method(peers.mixed, CATEGORICAL + MULTI_SOURCE),
    "STMF-1": Method(lambda s: peers.multi_fidelity(s, FIDELITIES[s.num_sources][0]), MULTI_SOURCE),
    "STMF-2": Method(lambda s: peers.multi_fidelity(s, FIDELITIES[s.num_sources][1]), MULTI_SOURCE),
    "Target only": Method(peers.target_only, MULTI_SOURCE),
    "MultiTaskGP": Method(peers.multi_task, MULTI_SOURCE, 3),
    "SMT": Method(peers.smt, EVERY, 3),
    "gpplus": Method(peers.authors_package, EVERY, 3),
}
PEERS = set(METHODS) - {OURS, PAPER}
# Not a method: every model's fit to one problem, timed one after the other.
TIMING, TIMED = "Timing", ["Wing", "Borehole-Mixed", "NTA", "Wing-4", "DNS-ROM"]


def jobs(seeds: int) -> Iterator[Job]:
    for seed in range(seeds):
        for name, method in METHODS.items():
            if seed < method.max_seeds:
                yield from ((problem, name, seed) for problem in method.problems)
    yield from ((problem, TIMING, 0) for problem in TIMED)


def run(problem: str, method: str, seed: int) -> dict[str, Any]:
    if method == TIMING:
        run(problem, OURS, seed)  # a process's first fit also pays for imports
        names = [name for name in METHODS if problem in METHODS[name].problems]
        return {"times": {name: run(problem, name, seed).get("seconds") for name in names}}
    split = PROBLEMS[problem](seed)
    start = time.process_time()
    try:
        predict = METHODS[method].fit(split)
    except ModelFittingError:
        return {"failed": True}
    seconds = time.process_time() - start
    return {**prediction_scores(split.test_Y, *predict(split.test_X)), "seconds": seconds}


# NRMSE as printed in the paper, with its best mean function where it compares several.
PRINTED = {
    "Wing": 0.0010,
    "Borehole": 0.0008,
    "Borehole-Mixed": 0.0023,
    "HOIP": 0.490,
    "NTA": 0.295,
    "Wing-4": 0.0729,
    "DNS-ROM": 0.1528,
}


def _geometric_mean(values: pd.Series) -> float:
    return float(np.exp(np.log(values).mean()))


def tables(results: pd.DataFrame) -> dict[str, pd.DataFrame]:
    timed = results[results.method == TIMING].itertuples()
    seconds = pd.DataFrame({row.problem: row.times for row in timed}, list(METHODS), TIMED, float)
    results = results.dropna(subset="nrmse")
    scores = ["nrmse", "nis", "coverage"]
    ours = results[results.method == OURS].set_index(["problem", "seed"])[scores]
    paired = results.join(ours, on=["problem", "seed"], rsuffix="_ours", how="inner")
    means = paired.drop(columns="seed").groupby(["method", "problem"]).mean(numeric_only=True)
    # A peer with fewer seeds is compared with our results on those seeds alone.
    ratios = pd.DataFrame({score: means[f"{score}_ours"] / means[score] for score in scores})
    methods = [name for name in METHODS if name in means.index]
    result = {
        score: means[score].unstack().reindex(index=methods, columns=EVERY) for score in scores
    }
    result["nrmse"].loc["Printed in the paper"] = pd.Series(PRINTED)
    result["seconds"] = seconds
    if not {"gpplus", "MixedSingleTaskGP"} <= set(methods):
        return result
    against = ratios.nrmse.drop([OURS, PAPER], errors="ignore").unstack()
    worst, mixed = against.max(), ratios.loc["MixedSingleTaskGP"]
    real = mixed.reindex(["HOIP", "NTA", "Arylation"])
    coverage, slower = result["coverage"].loc[OURS], seconds / seconds.loc[OURS]
    weakest = worst.idxmax()
    summary = {
        "NRMSE over the best peer's, geometric mean": _geometric_mean(worst),
        f"The same at its worst ({weakest}, {against[weakest].idxmax()})": worst.max(),
        "NRMSE over MixedSingleTaskGP's on HOIP, NTA and Arylation": _geometric_mean(real.nrmse),
        "NIS over MixedSingleTaskGP's on the same": _geometric_mean(real.nis),
        f"Lowest coverage ({coverage.idxmin()})": coverage.min(),
        f"Highest coverage ({coverage.idxmax()})": coverage.max(),
        **{
            f"{name}'s fit time over ours, geometric mean": _geometric_mean(slower.loc[name])
            for name in ("MixedSingleTaskGP", "gpplus")
        },
    }
    return result | {"emulation-summary": pd.Series(summary).to_frame("Measured")}
