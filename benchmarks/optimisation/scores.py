"""What is read from the stored result of a run."""

from typing import Any

import numpy as np
import pandas as pd

from benchmarks.optimisation.campaign import READINGS


def costs(result: Any) -> np.ndarray:
    return np.array(result["prices"])[np.array(result["sources"], dtype=int)]


def trace(result: Any) -> pd.DataFrame:
    """A run in the form of `cost_trace`, with regret as the value."""
    best = pd.Series(result["regrets"]).where(np.array(result["sources"]) == 0).cummin().ffill()
    return pd.DataFrame({"cumulative_cost": costs(result).cumsum(), "best_value": best})


def regret_at(result: Any, share: float) -> float:
    """The regret of a run that is stopped at this share of its budget."""
    curve, limit = trace(result), share * result["budget"] * (1 + 1e-9)
    guesses = [regret for i, regret in result["guesses"] if np.isclose(READINGS[int(i)], share)]
    # A guess takes the place of whatever else that last part of the money would have bought.
    limit -= result["prices"][0] * bool(guesses)
    return pd.Series([*curve.best_value[curve.cumulative_cost <= limit], *guesses]).min()


def cheap_share(result: Any, start: int | None = None) -> float:
    """What the cheap sources got of the budget left after the initial design, or `start` rows."""
    spent, first = costs(result), int(result["initial"]) if start is None else start
    cheap = np.array(result["sources"][first:]) != 0
    return spent[first:][cheap].sum() / (result["budget"] - spent[:first].sum())


def cost_to_match(ours: Any, single: Any) -> float:
    """Our cost to reach single-fidelity's final result, as a share of its whole cost."""
    curve = trace(ours)
    reached = curve.cumulative_cost[curve.best_value <= regret_at(single, 1) + 1e-9]
    return reached.iloc[0] / costs(single).sum() if len(reached) else np.inf
