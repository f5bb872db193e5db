"""The status and the forecast against what then comes true."""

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

COSTS = {"lab": 5, "cheap": 1}
CHEAP_ROWS = 20
# As in an initial design, so many designs run on both sources.
PAIRED_ROWS = 2
# Each forecast is for this further spend, and the campaign then spends it.
FURTHER = 30
STAGES = ("early", "late")


class Simulation:
    """A campaign that has `rows` results of the target and some cheap ones, at random designs."""

    def __init__(self, problem: Problem, rows: int, noise: float, rng: np.random.Generator) -> None:
        self.problem = problem
        self.noise = noise
        self.rng = rng
        self.names = [f"x{i}" for i in range(problem.dim)]
        self.client = Client()
        parameters: list[Any] = [RangeParameterConfig(n, (0, 1), "float") for n in self.names]
        parameters.append(ChoiceParameterConfig("method", list(COSTS), "str", is_ordered=False))
        self.client.configure_experiment(parameters, name="advice")
        self.client.configure_optimization("y")
        strategy = gpplus_strategy("method", "lab", COSTS, initial=3, seed=int(rng.integers(2**30)))
        self.client.set_generation_strategy(strategy)
        cheap = rng.random((CHEAP_ROWS, problem.dim))
        X = np.vstack([cheap[:PAIRED_ROWS], rng.random((rows - PAIRED_ROWS, problem.dim)), cheap])
        table = pd.DataFrame(X, columns=self.names)
        table["method"] = ["lab"] * rows + ["cheap"] * CHEAP_ROWS
        table["y"] = [self.evaluate(point)["y"] for point in table.to_dict("records")]
        attach_results(self.client, table)

    def evaluate(self, point: dict) -> dict[str, float]:
        return {"y": self.truth(point) + self.noise * self.rng.normal()}

    def truth(self, point: dict) -> float:
        function = self.problem.target if point["method"] == "lab" else self.problem.cheap
        return float(function(np.array([[point[name] for name in self.names]]))[0])

    def outlook(self) -> Outlook:
        outlook = client_outlook(self.client)
        assert outlook is not None
        return outlook

    def status(self) -> dict[str, float]:
        """The parts of `campaign_status`, beside the truth. The noise must not be zero."""
        outlook = self.outlook()
        predicted = outlook.predicted_best(0)
        assert predicted is not None
        trust = source_trust(outlook.trial_data, outlook, Outcome.of("y")).loc["cheap"]
        X = self.rng.random((2000, self.problem.dim))
        readings = self.problem.cheap(X) + self.noise * self.rng.normal(size=len(X))
        correlation = np.corrcoef(self.problem.target(X), readings)[0, 1]
        row, expected = outlook.most_promising(0)
        new = self.truth(outlook.trial_data.encoder.decode(row))
        best = best_trial(self.client)
        # The new design is kept if its reading is the better one. This is the mean over the noise.
        gain = (new - self.truth(best.parameters)) * norm.cdf((new - best.value) / self.noise)
        return {
            "best_held": float(
                predicted.lower <= self.truth(predicted.parameters) <= predicted.upper
            ),
            "correlation_held": float(trust.lower <= correlation <= trust.upper),
            "expected": expected,
            "true": float(gain),
        }

    def forecast(self) -> dict[str, float]:
        """The gains that are forecast for the next `FURTHER`, and the one that it then buys."""
        table = forecast_of(self.outlook(), FURTHER, NUM_ROLLOUTS, progress=False, compares=False)
        before = cost_trace(self.client).iloc[-1]
        budget = before.cumulative_cost + FURTHER
        run_campaign(self.client, self.evaluate, budget=budget, progress=False)
        values = table.iloc[-1][["lower", "best", "upper"]].to_dict()
        values["true"] = cost_trace(self.client).best_value.iloc[-1]
        return {name: float(value - before.best_value) for name, value in values.items()}
