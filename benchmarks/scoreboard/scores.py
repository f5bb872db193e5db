"""What one stored campaign scores. Regrets are in standard deviations of the target."""

import numpy as np

from benchmarks.runner import Result
from benchmarks.scoreboard.campaign import READINGS, TOLERANCE

# Differences between regrets far below this do not count.
FLOOR = 0.01


def _target_trials(result: Result) -> tuple[np.ndarray, np.ndarray]:
    """The cost so far at each target trial, and that trial's regret."""
    regrets = np.array(result["regrets"], dtype=float)
    is_target = ~np.isnan(regrets)
    return np.cumsum(result["costs"], dtype=float)[is_target], regrets[is_target]


def regret_at(result: Result, share: float) -> float:
    """The least regret of the target trials that this share of the budget has paid for.

    Before the first it is a random design's mean regret. Where a method recommends a design, that
    takes the place of the last target trial's worth of its spending.
    """
    (spent, regrets), limit = _target_trials(result), share * result["budget"] + TOLERANCE
    for reading, last in zip(READINGS, result.get("recommended", ()), strict=False):
        if last is not None and np.isclose(reading, share):
            return float(regrets[spent <= limit - 1].min(initial=last))
    return float(min(regrets[spent <= limit], default=result["blind"]))


def log_regret(result: Result, share: float) -> float:
    return float(np.log(regret_at(result, share) + FLOOR))


def score(result: Result) -> float:
    """The mean log regret over the second half of the budget. Lower is better."""
    return float(np.mean([log_regret(result, share) for share in READINGS[READINGS >= 0.5]]))


def cost_to_match(result: Result, other: Result) -> float:
    """The share of the budget at which `result` reaches the final regret of `other`, or inf."""
    spent, regrets = _target_trials(result)
    return float(spent[regrets <= regret_at(other, 1)].min(initial=np.inf) / result["budget"])


def log_cost_to_optimum(result: Result) -> float:
    """Of a table's best design. A campaign that never tries it counts at its whole budget."""
    spent, regrets = _target_trials(result)
    return float(np.log(spent[regrets == 0].min(initial=result["budget"])))


def cheap_share(result: Result) -> float:
    trials = zip(result["costs"], result["regrets"], strict=True)
    return sum(cost for cost, regret in trials if regret is None) / result["budget"]
