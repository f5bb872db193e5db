"""The forecast against campaigns that then spend the money. Run with -s to see the figures."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from ax.api.configs import RangeParameterConfig

from ax_integration import attach_results, cost_trace, forecast, run_campaign
from tests.ax_integration.loop import COSTS, METHOD, make_client
from tests.ax_integration.reports.test_status_simulation import (
    NAMES,
    SHARES,
    hartmann,
    rough,
    smooth,
)

CHEAP_ROWS, FURTHER = 15, 30


def begun(seed, rows, kind, share):
    """A campaign that has spent on random designs, and the function that evaluates its trials."""
    rng = np.random.default_rng(seed)
    target, other = kind(rng), smooth(rng)

    def evaluate(point):
        x = [point[name] for name in NAMES]
        cheap = 1 + share * target(x) + (1 - share**2) ** 0.5 * other(x)
        return {"y": float(target(x) if point["method"] == "lab" else cheap)}

    parameters = [RangeParameterConfig(name, (0, 1), "float") for name in NAMES]
    client = make_client([*parameters, METHOD], "y", seed=seed)
    table = pd.DataFrame(rng.random((rows + CHEAP_ROWS, 3)), columns=NAMES)
    table["method"] = ["lab"] * rows + ["cheap"] * CHEAP_ROWS
    attach_results(client, table.assign(y=[evaluate(p)["y"] for p in table.to_dict("records")]))
    return client, evaluate, rows * COSTS["lab"] + CHEAP_ROWS


def simulate(*case):
    client, evaluate, spent = begun(*case)
    table = forecast(client, FURTHER, progress=False)
    run_campaign(client, evaluate, budget=spent + FURTHER, progress=False)
    truth, now, end = cost_trace(client).best_value.iloc[-1], table.best[0], table.iloc[-1]
    return {
        "covered": end.lower - 1e-9 <= truth <= end.upper + 1e-9,
        "too high": truth < end.lower - 1e-9,
        "width": end.upper - end.lower,
        "forecast gain": end.best - now,
        "true gain": truth - now,
    }


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_the_band_holds_the_truth():
    cases = product((4, 10), (smooth, rough, hartmann), SHARES)
    runs = pd.DataFrame([simulate(2000 + i, *case) for i, case in enumerate(cases)])
    print(runs.mean().round(2).to_string())
    assert runs["covered"].mean() >= 0.6  # two standard errors below four in five
    assert 0.6 < runs["forecast gain"].mean() / runs["true gain"].mean() < 1.6
