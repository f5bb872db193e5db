"""The status against the truth, in simulated campaigns. Run with -s to see the figures."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
import torch
from ax.api.configs import RangeParameterConfig
from botorch.test_functions import Hartmann
from scipy.stats import norm

from ax_integration import attach_results, campaign_status
from ax_integration.reports.outlook import client_outlook
from tests.ax_integration.loop import METHOD, make_client

NAMES, NOISE, CHEAP_ROWS = ["a", "b", "c"], 0.1, 20
# By the number of target results, the campaigns for each kind of function and each cheap source.
REPEATS = {2: 2, 5: 8, 12: 4}
# The cheap source's share of the target's function.
SHARES = (0.95, 0.7, 0)


def smooth(rng, stretch=1):
    """A draw from a Gaussian process of unit variance, by random Fourier features."""
    frequencies = stretch * rng.normal(size=(3, 200)) / rng.uniform(0.3, 1, (3, 1))
    phases, weights = rng.uniform(0, 2 * np.pi, 200), rng.normal(size=200) / 10
    return lambda X: np.cos(np.asarray(X) @ frequencies + phases) @ weights


def rough(rng):
    """The same with a Matérn-3/2 kernel, whose frequencies follow Student's t."""
    return smooth(rng, np.sqrt(3 / rng.chisquare(3, 200)))


def hartmann(_):
    """A fixed function with four peaks, and a standard deviation near one."""
    return lambda X: -Hartmann(3).evaluate_true(torch.tensor(np.array(X))).numpy()


def simulate(seed, rows, kind, share):
    rng = np.random.default_rng(seed)
    target, other = kind(rng), smooth(rng)

    def cheap(X):
        return 1 + share * target(X) + (1 - share**2) ** 0.5 * other(X)

    def read(values):
        return values + NOISE * rng.normal(size=np.shape(values))

    parameters = [RangeParameterConfig(name, (0, 1), "float") for name in NAMES]
    client, X = make_client([*parameters, METHOD], "y"), rng.random((CHEAP_ROWS, 3))
    X = np.r_[X[:2], rng.random((rows - 2, 3)), X]  # as in an initial design, two are paired
    table = pd.DataFrame(X, columns=NAMES).assign(method=["lab"] * rows + ["cheap"] * CHEAP_ROWS)
    attach_results(client, table.assign(y=read(np.r_[target(X[:rows]), cheap(X[rows:])])))
    status, everywhere = campaign_status(client), rng.random((2000, 3))
    best, trust = status.predicted_best, status.sources.loc["cheap"]
    truth = target([best.parameters[name] for name in NAMES])
    correlation = np.corrcoef(target(everywhere), read(cheap(everywhere)))[0, 1]
    row, _ = client_outlook(client).most_promising(0)
    tried, new = target(X[:rows]), target(row[:3].numpy())
    leader = tried[table.index.get_loc(status.best.trial_index)]
    return {
        "target rows": rows,
        "related": share > 0,
        "function": kind.__name__,
        "best covered": best.lower <= truth <= best.upper,
        "best width": best.upper - best.lower,
        "correlation covered": trust.lower <= correlation <= trust.upper,
        "correlation width": trust.upper - trust.lower,
        "expected gain": status.expected_gain,
        # The new design is kept if its reading is the better one. This is the mean over the noise.
        "true gain": (new - leader) * norm.cdf((new - status.best.value) / NOISE),
    }


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_intervals_and_gains_are_about_right():
    cases = [
        (rows, kind, share)
        for rows, repeats in REPEATS.items()
        for kind, share, _ in product((smooth, rough, hartmann), SHARES, range(repeats))
    ]
    runs = pd.DataFrame([simulate(1000 + i, *case) for i, case in enumerate(cases)])
    for groups in (
        ["target rows"],
        ["related"],
        ["target rows", "related"],
        ["target rows", "function"],
    ):
        print(runs.groupby(groups).mean(numeric_only=True).round(2).to_string())
    print(runs.groupby("target rows")[["expected gain", "true gain"]].sem().round(2))
    few, total = runs[runs["target rows"] == 5], runs.mean(numeric_only=True)
    # Three standard errors below 95%.
    assert few["best covered"].mean() >= 0.87 and few["correlation covered"].mean() >= 0.87
    assert total["best covered"] >= 0.8 and total["correlation covered"] >= 0.8
    assert 0.7 < total["expected gain"] / total["true gain"] < 1.3
