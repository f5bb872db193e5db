"""What is read from the stored result of a run."""

from typing import Any

import numpy as np
import pandas as pd


def trace(result: Any) -> pd.DataFrame:
    """A run in the form of `cost_trace`, with regret as the value."""
    best = pd.Series(result["regrets"]).where(np.array(result["sources"]) == 0).cummin().ffill()
    return pd.DataFrame({"cumulative_cost": np.cumsum(result["costs"]), "best_value": best})


def regret_at(result: Any, cost: float) -> float:
    curve = trace(result)
    return curve.best_value[curve.cumulative_cost <= cost * (1 + 1e-9)].min()


def final_regret(result: Any) -> float:
    return trace(result).best_value.iloc[-1]


def mean_curve(runs: pd.DataFrame) -> pd.DataFrame:
    grid = np.linspace(0, runs.budget.iloc[0], 201)
    regrets = [[regret_at(run, cost) for cost in grid] for _, run in runs.iterrows()]
    return pd.DataFrame({"cumulative_cost": grid, "best_value": np.mean(regrets, 0)})


def cheap_share(result: Any) -> float:
    """What the cheap sources got of the budget that the initial design left."""
    costs, sources = np.array(result["costs"]), np.array(result["sources"])
    first = result["initial"]
    return costs[first:][sources[first:] != 0].sum() / (result["budget"] - costs[:first].sum())


def cost_to_match(ours: Any, single: Any) -> float:
    """Our cost to reach single-fidelity's final result, as a share of its whole cost."""
    curve = trace(ours)
    reached = curve.cumulative_cost[curve.best_value <= final_regret(single) + 1e-9]
    return reached.iloc[0] / sum(single["costs"]) if len(reached) else np.inf
