"""Calibration against Kennedy and O'Hagan's model, and the honesty of the posterior."""

from collections.abc import Iterator
from typing import Any

import pandas as pd
import torch

from benchmarks.calibration import biased
from benchmarks.calibration.kennedy_ohagan import KennedyOHagan
from benchmarks.calibration.problems import BEAMS, PROBLEMS, Study
from benchmarks.emulation.peers import fitted
from benchmarks.runner import Job
from botorch_gpplus import CalibrationGP, Emulator
from botorch_gpplus.analysis import calibration_summary, prediction_scores

OURS = "GP+ default"
SIMULATORS = {"Borehole": 2, "Wing": 3} | dict.fromkeys(BEAMS, 1)
BIASED = ", biased"
PEERS = [f"KOH {form}, simulator {i}" for i in (1, 2, 3) for form in ("joint", "modular")]


def jobs(seeds: int) -> Iterator[Job]:
    for name in ["Decay", *(name + BIASED for name in biased.SIMULATORS)]:
        yield from ((name, OURS, seed) for seed in range(seeds))
    for seed in range(min(seeds, 5)):
        for problem, count in SIMULATORS.items():
            if problem not in BEAMS or seed < 3:
                yield from ((problem, method, seed) for method in [OURS, *PEERS[: 2 * count]])


def our_model(study: Study) -> CalibrationGP:
    model = CalibrationGP(
        study.train_X, study.train_Y, source_dim=-1, calibration_priors=study.priors
    )
    fitted(model)
    return model


@torch.no_grad()
def _ours(study: Study) -> dict[str, Any]:
    model = our_model(study)
    posterior, summary = model.posterior(study.test_X), calibration_summary(model)
    truth = pd.Series(study.truth)
    return prediction_scores(study.test_Y, posterior.mean, posterior.variance.sqrt()) | {
        "holds_truth": float(((summary.lower <= truth) & (truth <= summary.upper)).mean()),
        "width_ratio": summary.width_ratio.mean(),
    }


def _with_bias(name: str, seed: int) -> dict[str, Any]:
    table, truth = biased.biased_experiment(name, seed)
    priors = biased.SIMULATORS[name].priors
    emulator = Emulator.fit(table, source="kind", calibration_priors=priors, seed=seed)
    summary = calibration_summary(emulator)
    return {
        "holds_truth": float(truth.between(summary["lower"], summary["upper"]).mean()),
        "width_ratio": summary["width_ratio"].mean(),
    }


def run(problem: str, method: str, seed: int) -> dict[str, Any]:
    if problem.endswith(BIASED):
        return _with_bias(problem.removesuffix(BIASED), seed)
    study = PROBLEMS[problem](seed)
    if method == OURS:
        return _ours(study)
    rows = torch.isin(study.train_X[:, -1], torch.tensor([0, int(method[-1])]))
    model = KennedyOHagan(study.train_X[rows, :-1], study.train_Y[rows, 0], study.priors)
    model.fit(modular="modular" in method)
    return prediction_scores(study.test_Y[:, 0], *model.predict(study.test_X[:, :-1]))


def tables(results: pd.DataFrame) -> dict[str, pd.DataFrame]:
    is_biased = results["problem"].str.endswith(BIASED)
    with_bias = results[is_biased].agg(
        {"seed": "size", "holds_truth": "mean", "width_ratio": "mean"}
    )
    with_bias.index = ["Fits", "Intervals with the truth", "Width over the prior's"]
    # Each problem's best peer, on the seeds that we have.
    ours = results[~is_biased & (results["method"] == OURS)]
    peers = results[results["method"] != OURS].merge(ours[["problem", "seed"]])
    best = peers.groupby(["problem", "method"])[["nrmse", "nis"]].mean().groupby("problem").min()
    groups = ours.groupby("problem")
    table = {
        "Seeds": groups.size(),
        "NRMSE": groups["nrmse"].mean(),
        "KOH's": best["nrmse"],
        "NIS": groups["nis"].mean(),
        "KOH's NIS": best["nis"],
        "Intervals with the truth": groups["holds_truth"].mean(),
        "Width over the prior's": groups["width_ratio"].mean(),
    }
    return {"calibration": pd.DataFrame(table), "calibration-biased": with_bias.to_frame("All").T}
