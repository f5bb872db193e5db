"""Al-5083: held-out simulations play the experiment, for GP+ and for Kennedy and O'Hagan."""

import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import torch
from botorch.fit import fit_gpytorch_mll
from gpytorch.mlls import SumMarginalLogLikelihood
from torch import Tensor
from torch.distributions import Uniform

from benchmarks import data
from benchmarks.flyer_plates.kennedy_ohagan import Emulators
from benchmarks.runner import Job
from botorch_gpplus import CalibrationGP, JointCalibrationGP
from botorch_gpplus.calibration.posterior import draw_parameters
from botorch_gpplus.modules import SourceLikelihood

HELD_OUT, RUNS, PARAMETERS = 20, 400, 11
# The variance of a measured velocity over its value, as in SEPIA's example.
NOISE = 0.01
# Maps an experiment to draws of the parameters, and to what the method reports of its chains.
Calibrator = Callable[[Tensor], tuple[Tensor, dict[str, float]]]


def _ours(U: Tensor, Y: Tensor, first: Tensor) -> Calibrator:
    """The hyperparameters are fitted once, beside the `first` experiment: one row hardly counts."""
    X = torch.nn.functional.pad(torch.cat([U, torch.nan * U[:1]]), (0, 1))
    X[-1, -1] = 1
    priors = dict.fromkeys(range(PARAMETERS), Uniform(0.0, 1.0))

    def models_for(y: Tensor) -> list[CalibrationGP]:
        rows, variances = torch.cat([Y, y[None]]), torch.cat([torch.nan * Y, NOISE * y[None]])
        options: dict[str, Any] = {"source_dim": -1, "calibration_priors": priors}
        return [
            CalibrationGP(X, *pair, likelihood=SourceLikelihood(partly_observed=True), **options)
            for pair in zip(rows.split(1, -1), variances.split(1, -1), strict=True)
        ]

    fitted = JointCalibrationGP(*models_for(first))
    fit_gpytorch_mll(SumMarginalLogLikelihood(fitted.likelihood, fitted), seed=0)

    def calibrate(y: Tensor) -> tuple[Tensor, dict[str, float]]:
        models = models_for(y)
        for model, known in zip(models, fitted.models, strict=True):
            # Each keeps its own centre and scale, which one row in a thousand hardly moves.
            state = known.state_dict() | model.outcome_transform.state_dict(
                prefix="outcome_transform."
            )
            model.load_state_dict(state, keep_transforms=False)
        draw_parameters(models, torch.Generator().manual_seed(0))
        return models[0].calibration_samples(4000, seed=0), {
            "Largest R-hat": float(models[0].findings.disagreement.max()),
            "Least effective sample size": float(models[0].findings.effective_draws.min()),
        }

    return calibrate


def _peer(U: Tensor, Y: Tensor, first: Tensor) -> Calibrator:
    emulators = Emulators(U, Y)
    return lambda y: (emulators.calibrate(y, NOISE * y), {})


METHODS = {"GP+": _ours, "Kennedy-O'Hagan": _peer}
# To time the two against each other on a new machine, delete the peer's stored result.
PEERS = ["Kennedy-O'Hagan"]


def jobs(seeds: int) -> Iterator[Job]:
    return (("Al-5083", method, seed) for seed in range(seeds) for method in METHODS)


def run(problem: str, method: str, seed: int) -> dict[str, Any]:
    table = data.al5083().query("kind == 'simulation'").drop(columns="kind")
    values = torch.tensor(table.sample(frac=1, random_state=seed).to_numpy())
    X, Y = values[:, :PARAMETERS], values[:, PARAMETERS:]
    U = (X - X.amin(0)) / (X.amax(0) - X.amin(0))
    measured = (Y + (NOISE * Y).sqrt() * torch.randn_like(Y))[:HELD_OUT].abs()
    start = time.process_time()
    calibrate = METHODS[method](U[-RUNS:], Y[-RUNS:], measured[0])
    middle = time.process_time()
    samples, reports = zip(*map(calibrate, measured), strict=True)
    draws = torch.stack(samples)
    lower, upper = draws.quantile(draws.new_tensor([0.025, 0.975]), 1)
    truth = U[:HELD_OUT]
    return {
        "names": list(table.columns[:PARAMETERS]),
        "Coverage": ((lower <= truth) & (truth <= upper)).double().mean(0).tolist(),
        "Width": ((upper - lower).mean(0) / 0.95).tolist(),
        "Error": (draws.mean(1) - truth).square().mean(0).sqrt().tolist(),
        "Seconds to fit": middle - start,
        "Seconds for each experiment": (time.process_time() - middle) / HELD_OUT,
    } | pd.DataFrame(reports).median().to_dict()


def tables(results: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Means over the parameters and the seeds."""
    runs = results.set_index("method")
    scores = runs[["Coverage", "Width", "Error"]].map(np.mean)
    effort = runs.filter(regex="Seconds|R-hat|sample size")
    return {"flyer-plates": pd.concat([scores, effort], axis=1).groupby("method").mean()}
