"""Weekly sheets whose results drift, with and without a control: `python -m benchmarks.drift`."""

import warnings

import numpy as np
import pandas as pd
import torch
from botorch.test_functions import Hartmann

from ax_integration import best_trial, gpplus_strategy, record_results, suggest_batch
from ax_integration.strategy import trial_data_of
from benchmarks.scoreboard.ours import make_client

WEEKS = 4
ROWS = 8
SEEDS = 8
# Standard deviations. The function's own is about 1.
NOISE = 0.05
DRIFT = 1.0
INPUTS = ["x0", "x1", "x2"]


def campaign(seed: int, drift: float, control: bool) -> dict[str, float]:
    """The regret of `best_trial`, the error of its value, and whether drift was found."""
    function = Hartmann(dim=3)
    client = make_client(function.bounds, {})
    client.set_generation_strategy(gpplus_strategy(seed=seed))
    rng = np.random.default_rng(seed)
    offsets = drift * rng.normal(size=WEEKS)
    for offset in offsets - offsets.mean():
        sheet = suggest_batch(client, ROWS, control=control)
        exact = function(torch.tensor(sheet[INPUTS].to_numpy())).numpy()
        record_results(client, sheet.assign(y=exact + offset + rng.normal(0, NOISE, ROWS)))
    best = best_trial(client)
    truth = float(function(torch.tensor([best.parameters[name] for name in INPUTS])))
    return {
        "regret": truth - function.optimal_value,
        "error": abs(best.value - truth),
        "found": bool(trial_data_of(client).offsets),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    runs = [
        {"drift": drift, "control": control} | campaign(seed, drift, control)
        for drift in (DRIFT, 0)
        for control in (False, True)
        for seed in range(SEEDS)
    ]
    print(pd.DataFrame(runs).groupby(["drift", "control"]).agg(["mean", "sem"]).round(3))
