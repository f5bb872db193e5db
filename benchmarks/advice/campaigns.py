"""The status and the forecast against what then comes true."""

import logging
import zlib
from typing import Any

import numpy as np
import pandas as pd
from ax.api.client import Client
from ax.api.configs import ChoiceParameterConfig, RangeParameterConfig
from scipy.stats import norm

from ax_integration import attach_results, best_trial, cost_trace, gpplus_strategy, run_campaign
from ax_integration.data.objectives import Outcome
from ax_integration.reports.forecast import NUM_ROLLOUTS, forecast_of
from ax_integration.reports.outlook import Outlook, client_outlook
from ax_integration.reports.trust import source_trust
from benchmarks.advice.problems import Problem

NOISE = 0.1
COSTS = {"lab": 5, "cheap": 1}
CHEAP_ROWS = 20
# As in an initial design, so many designs run on both sources.
PAIRED_ROWS = 2
# Each forecast is for this further spend, and the campaign then spends it.
FURTHER = 30


def some(share: int, seeds: int) -> range:
    """`share` seeds for each ten of `seeds`."""
    return range(-(-share * seeds // 10))


def generator(problem: str, method: str, seed: int) -> np.random.Generator:
    return np.random.default_rng([zlib.crc32(f"{problem} {method}".encode()), seed])


def mean_text(values: pd.Series, weights: pd.Series | None = None) -> str:
    """The mean, and its standard error."""
    mean = np.average(values, weights=weights)
    shares = 1 / len(values) if weights is None else weights / weights.sum()
    error = (((values - mean) * shares).pow(2).sum() * len(values) / (len(values) - 1)) ** 0.5
    return f"{mean:.2f} ± {error:.2f}"


class Simulation:
    """A campaign that has `rows` results of the target and any cheap ones, at random designs."""

    def __init__(self, problem: Problem, rows: int, noise: float, rng: np.random.Generator) -> None:
        logging.getLogger("ax.api.client").setLevel(logging.WARNING)
        self.problem = problem
        self.noise = noise
        self.rng = rng
        self.names = [f"x{i}" for i in range(problem.dim)]
        self.client = Client()
        parameters: list[Any] = [RangeParameterConfig(n, (0, 1), "float") for n in self.names]
        options: dict[str, Any] = {"initial": 3, "seed": int(rng.integers(2**30))}
        cheap = rng.random((CHEAP_ROWS, problem.dim))
        X = np.vstack([cheap[:PAIRED_ROWS], rng.random((rows - PAIRED_ROWS, problem.dim))])
        table = pd.DataFrame(X, columns=self.names)
        sources: tuple[Any, ...] = ()
        if problem.cheap is not None:
            parameters.append(ChoiceParameterConfig("method", list(COSTS), "str", is_ordered=False))
            sources = ("method", "lab", COSTS)
            table = pd.DataFrame(np.vstack([X, cheap]), columns=self.names)
            table["method"] = ["lab"] * rows + ["cheap"] * CHEAP_ROWS
        self.client.configure_experiment(parameters, name="advice")
        self.client.configure_optimization("y")
        self.client.set_generation_strategy(gpplus_strategy(*sources, **options))
        table["y"] = [self.evaluate(point)["y"] for point in table.to_dict("records")]
        attach_results(self.client, table)

    def evaluate(self, point: dict) -> dict[str, float]:
        return {"y": self.truth(point) + self.noise * self.rng.normal()}

    def truth(self, point: dict) -> float:
        function = self.problem.cheap if point.get("method") == "cheap" else self.problem.target
        assert function is not None
        return float(function(np.array([[point[name] for name in self.names]]))[0])

    def outlook(self) -> Outlook:
        outlook = client_outlook(self.client)
        assert outlook is not None
        return outlook

    def intervals(self) -> dict[str, float]:
        """Whether those of `campaign_status` hold the truth."""
        outlook = self.outlook()
        best = outlook.predicted_best(0)
        assert best is not None
        held = {"best_held": float(best.lower <= self.truth(best.parameters) <= best.upper)}
        if self.problem.cheap is not None:
            trust = source_trust(outlook.trial_data, outlook, Outcome.of("y")).loc["cheap"]
            X = self.rng.random((2000, self.problem.dim))
            readings = self.problem.cheap(X) + self.noise * self.rng.normal(size=len(X))
            correlation = np.corrcoef(self.problem.target(X), readings)[0, 1]
            held["correlation_held"] = float(trust.lower <= correlation <= trust.upper)
        return held

    def step(self) -> dict[str, float]:
        """Run the most promising design, and return its gains. The noise must not be zero."""
        outlook = self.outlook()
        row, expected = outlook.most_promising(0)
        point = outlook.trial_data.encoder.decode(row)
        new = self.truth(point)
        best = best_trial(self.client)
        # The new design is kept if its reading is the better one. This is the mean over the noise.
        gain = (new - self.truth(best.parameters)) * norm.cdf((new - best.value) / self.noise)
        attach_results(self.client, pd.DataFrame([point | self.evaluate(point)]))
        return {"expected": expected, "true": float(gain)}

    def forecast(self) -> dict[str, float]:
        """The gains that are forecast for the next `FURTHER`, and the one that it then buys."""
        table = forecast_of(self.outlook(), FURTHER, NUM_ROLLOUTS, progress=False, compares=False)
        before = cost_trace(self.client).iloc[-1]
        budget = before.cumulative_cost + FURTHER
        run_campaign(self.client, self.evaluate, budget=budget, progress=False)
        values = table.iloc[-1][["lower", "best", "upper"]].to_dict()
        values["true"] = cost_trace(self.client).best_value.iloc[-1]
        return {name: float(value - before.best_value) for name, value in values.items()}
