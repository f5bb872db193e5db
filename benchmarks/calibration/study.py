"""Calibration against Kennedy and O'Hagan's model, and the honesty of the posterior."""

from collections.abc import Iterator
from typing import Any

import pandas as pd
import torch

from benchmarks.calibration.kennedy_ohagan import KennedyOHagan
from benchmarks.calibration.problems import BEAMS, PROBLEMS, Study
from benchmarks.emulation.peers import fitted
from benchmarks.runner import Job
from botorch_gpplus import CalibrationGP
from botorch_gpplus.analysis import calibration_summary, prediction_scores

OURS = "GP+ default"
SIMULATORS = {"Borehole": 2, "Wing": 3} | dict.fromkeys(BEAMS, 1)
PEERS = [f"KOH {form}, simulator {i}" for i in (1, 2, 3) for form in ("joint", "modular")]


def jobs(seeds: int) -> Iterator[Job]:
    yield from (("Decay", OURS, seed) for seed in range(2 * seeds))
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
        "estimate": summary["mean"].iloc[0],
        "std": summary["std"].iloc[0],
        "holds_truth": float(((summary.lower <= truth) & (truth <= summary.upper)).mean()),
        "width_ratio": summary.width_ratio.mean(),
    }


def run(problem: str, method: str, seed: int) -> dict[str, Any]:
    study = PROBLEMS[problem](seed)
    if method == OURS:
        return _ours(study)
    rows = torch.isin(study.train_X[:, -1], torch.tensor([0, int(method[-1])]))
    model = KennedyOHagan(study.train_X[rows, :-1], study.train_Y[rows, 0], study.priors)
    model.fit(modular="modular" in method)
    scores = prediction_scores(study.test_Y[:, 0], *model.predict(study.test_X[:, :-1]))
    return scores | {"estimate": float(model.zeta(model.theta)[0])}


def tables(results: pd.DataFrame) -> dict[str, pd.DataFrame]:
    groups = results.groupby(["problem", "method"])
    table = groups.mean().assign(seeds=groups.size())
    table.index = table.index.map(": ".join)
    names = {
        "seeds": "Seeds",
        "nrmse": "NRMSE",
        "nis": "NIS",
        "estimate": "First parameter",
        "std": "Its std",
        "holds_truth": "Intervals with the truth",
        "width_ratio": "Width over the prior's",
    }
    table.loc[table.index.str.startswith("Decay"), "estimate"] = float("nan")  # its truth varies
    return {"calibration": table.reindex(columns=list(names)).rename(columns=names)}
