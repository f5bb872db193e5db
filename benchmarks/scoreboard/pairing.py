"""Paired differences of logs, as ratios with 95% intervals."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
from scipy import stats

from benchmarks.runner import Result

Results = dict[tuple[str, int], Result]  # by problem and seed


def pairs(ours: Results, other: Results, problem: str) -> list[tuple[Result, Result]]:
    """The two results of each seed that both methods have."""
    return [(ours[key], other[key]) for key in sorted(ours) if key[0] == problem and key in other]


def same_commit(other: Results, ours: Results) -> Results:
    """Those of `other` that the same library made as `ours`."""
    commits = {result["commit"] for result in ours.values()}
    return {key: result for key, result in other.items() if result["commit"] in commits}


@dataclass(frozen=True)
class Ratio:
    value: float
    lower: float
    upper: float
    seeds: tuple[int, int]  # the fewest and the most that a problem has

    def __str__(self) -> str:
        if not self.seeds[1]:
            return "-"
        value, lower, upper = (
            f"{x:.2g}" if x < 0.1 else f"{x:.2f}" for x in (self.value, self.lower, self.upper)
        )
        # From two seeds the interval spans many powers of ten, and only clutters a table.
        interval = f" ({lower} to {upper})" if self.seeds[0] > 2 else ""
        return f"{value}{interval}, n={'-'.join(map(str, sorted(set(self.seeds))))}"


def ratio(differences: Iterable[list[float]]) -> Ratio:
    """The geometric mean ratio, from each problem's differences. Problems weigh the same.

    The interval is Welch's. It is for new seeds on these problems, and needs two on each.
    """
    groups = [group for group in differences if group]
    if not groups:
        return Ratio(np.nan, np.nan, np.nan, (0, 0))
    mean, counts = np.mean([np.mean(group) for group in groups]), np.array([*map(len, groups)])
    margin = np.nan
    if counts.min() > 1:
        variances = np.array([np.var(group, ddof=1) for group in groups]) / counts
        margin = np.sqrt(variances.sum()) / len(groups)
        if margin > 0:
            freedom = variances.sum() ** 2 / (variances**2 / (counts - 1)).sum()
            margin *= stats.t.ppf(0.975, freedom)
    ends = np.exp([mean, mean - margin, mean + margin]).tolist()
    return Ratio(*ends, (int(counts.min()), int(counts.max())))


def compare(
    ours: Results, other: Results, problems: Iterable[str], log_score: Callable[[Result], float]
) -> Ratio:
    return ratio(
        [log_score(a) - log_score(b) for a, b in pairs(ours, other, problem)]
        for problem in problems
    )


def cpu_ratio(ours: Results, other: Results, problems: Iterable[str]) -> Ratio:
    """From the pairs that one machine timed, as machines differ more than the methods do."""
    return ratio(
        [
            float(np.log(a["seconds"] / b["seconds"]))
            for a, b in pairs(ours, other, problem)
            if "machine" in a and a["machine"] == b.get("machine")
        ]
        for problem in problems
    )


def worst(values: dict[str, float]) -> str:
    known = {name: value for name, value in values.items() if not np.isnan(value)}
    return f"{max(known.values()):.2f} ({max(known, key=known.get)})" if known else "-"
