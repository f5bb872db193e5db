"""Spoilt results, skewed responses, very few target rows, and how far leave-one-out flatters."""

from collections.abc import Iterator
from typing import Any

import pandas as pd
import torch
from botorch.exceptions import ModelFittingError

from benchmarks.emulation import peers
from benchmarks.emulation.problems import PROBLEMS, Split
from benchmarks.emulation.study import OURS, our_model
from benchmarks.robustness.problems import CLEAN, FEW_TARGET_ROWS, SKEWED, dirty
from benchmarks.runner import Job
from botorch_gpplus import analysis
from botorch_gpplus.analysis import prediction_scores

ON_CLEAN, ON_DIRTY, ROBUST = "GP+ on clean", "GP+ on dirty", "Relevance pursuit on dirty"
RAW, LOG, HELD_OUT = "Stock on y", "Stock on log y", "Leave-one-out"
VALIDATED = ["HOIP", "NTA", "Arylation"]
ROBUST_SEEDS = 1
FOLDS = 5
PEERS = [ROBUST, RAW, LOG]


def jobs(seeds: int) -> Iterator[Job]:
    for seed in range(seeds):
        dirty_methods = [ON_CLEAN, ON_DIRTY] + [ROBUST] * (seed < ROBUST_SEEDS)
        yield from ((name, method, seed) for name in CLEAN for method in dirty_methods)
        yield from ((name, method, seed) for name in SKEWED for method in (OURS, RAW, LOG))
        yield from ((name, OURS, seed) for name in FEW_TARGET_ROWS)
        yield from ((name, HELD_OUT, seed) for name in VALIDATED)


def _validation(split: Split) -> dict[str, float]:
    """Root mean squared errors over the test responses' standard deviation, found three ways."""
    model = our_model(split)
    predict, table = peers.fitted(model), analysis.leave_one_out(model)
    errors = {
        "nrmse": predict(split.test_X)[0] - split.test_Y,
        "left_out": torch.tensor((table["mean"] - table["observed"]).to_numpy()),
    }
    # As in Ax, a fold keeps the hyperparameters of the whole fit.
    folds, fold_of = [], torch.arange(len(split.train_X)) % FOLDS
    for held in (fold_of == fold for fold in range(FOLDS)):
        X, Y = split.train_X[held], split.train_Y[held]
        rest = our_model(Split(split.train_X[~held], split.train_Y[~held], X, Y, split.levels))
        rest.load_state_dict(model.state_dict())
        folds.append(rest.posterior(X).mean.detach() - Y)
    errors["folds"] = torch.cat(folds)
    return {k: float(v.square().mean().sqrt() / split.test_Y.std()) for k, v in errors.items()}


def run(problem: str, method: str, seed: int) -> dict[str, Any]:
    if method == HELD_OUT:
        return _validation(PROBLEMS[problem](seed))
    if method in (ON_DIRTY, ROBUST):
        split = dirty(problem, seed)
    else:
        split = (CLEAN if method == ON_CLEAN else SKEWED | FEW_TARGET_ROWS)[problem](seed)
    peer = {ROBUST: peers.relevance_pursuit, RAW: peers.stock, LOG: peers.stock_on_log}.get(method)
    if peer is not None:
        try:
            return prediction_scores(split.test_Y, *peer(split)(split.test_X))
        except ModelFittingError:
            return {"failed": True}
    model = our_model(split)
    scores = prediction_scores(split.test_Y, *peers.fitted(model)(split.test_X))
    return scores | {"discounted": int(model.discounted.sum())}


def tables(results: pd.DataFrame) -> dict[str, pd.DataFrame]:
    def scores(method: str, score: str) -> pd.Series:
        rows = results[results.method == method].set_index(["problem", "seed"])
        return rows.reindex(columns=[score])[score].dropna()

    def mean(method: str, score: str) -> pd.Series:
        return scores(method, score).groupby("problem").mean()

    def ratio(method: str, other: str, score: str) -> pd.Series:
        """On the seeds that both have."""
        both = pd.concat([scores(method, score), scores(other, score)], axis=1).dropna()
        means = both.groupby("problem").mean()
        return means.iloc[:, 0] / means.iloc[:, 1]

    better = pd.concat([ratio(OURS, scale, "nis") for scale in (RAW, LOG)], axis=1).max(axis=1)
    columns = {
        "dirty": {
            "Clean NRMSE": mean(ON_CLEAN, "nrmse"),
            "Dirty over clean": ratio(ON_DIRTY, ON_CLEAN, "nrmse"),
            "Dirty over relevance pursuit's": ratio(ON_DIRTY, ROBUST, "nrmse"),
            "Rows discounted, dirty": mean(ON_DIRTY, "discounted"),
            "Rows discounted, clean": mean(ON_CLEAN, "discounted"),
        },
        "skewed": {
            "NIS": mean(OURS, "nis"),
            "Stock's on y": mean(RAW, "nis"),
            "Stock's on log y": mean(LOG, "nis"),
            "Over the better": better,
            "Coverage": mean(OURS, "coverage"),
        },
        "few-rows": {name: mean(OURS, name.lower()) for name in ("NRMSE", "NIS", "Coverage")},
        "validation": {
            "New rows": mean(HELD_OUT, "nrmse"),
            "leave_one_out": mean(HELD_OUT, "left_out"),
            "Five folds, no refit": mean(HELD_OUT, "folds"),
        },
    }
    rows = {"dirty": CLEAN, "skewed": SKEWED, "few-rows": FEW_TARGET_ROWS, "validation": VALIDATED}
    return {name: pd.DataFrame(columns[name]).reindex(list(rows[name])) for name in rows}
