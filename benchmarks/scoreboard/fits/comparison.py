"""The tables that set one name's fits against another's, and against the peers'."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from benchmarks.emulation.problems import PROBLEMS as PAPER
from benchmarks.scoreboard.fits.methods import PEERS, PLAIN, PUBLISHED, PURSUIT, STOCK, STOCK_LOG
from benchmarks.scoreboard.fits.problems import MISTYPED, PROBLEMS, TABLES
from benchmarks.scoreboard.pairing import (
    Ratio,
    Results,
    cpu_ratio,
    pairs,
    ratio,
    same_commit,
    worst,
)

CLEAN = "clean"  # our own fit to the same split without its typing errors


def worst_tenth(differences: Sequence[float]) -> float:
    """The geometric mean of the largest tenth of the ratios, from their logs."""
    count = -(-len(differences) // 10)
    return float(np.exp(np.sort(differences)[-count:].mean())) if count else np.nan


class Comparison:
    """Every ratio is ours over the other's, so less than 1 is better."""

    def __init__(self, stored: Callable[[str], Results], name: str, against: str) -> None:
        self.against = against
        self.plain = name + PLAIN
        self.results = {
            method: {key: result for key, result in stored(method).items() if "nrmse" in result}
            for method in (name, against, self.plain, PUBLISHED, *PEERS)
        }
        self.ours = self.results[name]
        self.results[self.plain] = same_commit(self.results[self.plain], self.ours)
        self.results[CLEAN] = {(key[0] + MISTYPED, key[1]): r for key, r in self.ours.items()}

    def differences(self, other: str, problem: str, score: str = "nrmse") -> list[float]:
        both = pairs(self.ours, self.results[other], problem)
        return [float(np.log(a[score] / b[score])) for a, b in both]

    def over(self, other: str, problems: Sequence[str], score: str = "nrmse") -> Ratio:
        return ratio(self.differences(other, problem, score) for problem in problems)

    def against_best(self, others: Sequence[str], problem: str, score: str) -> list[float]:
        found = filter(None, (self.differences(other, problem, score) for other in others))
        return max(found, key=np.mean, default=[])

    def mean(self, results: Results, problem: str, score: str) -> float:
        values = [result[score] for key, result in results.items() if key[0] == problem]
        return float(np.mean(values)) if values else np.nan

    def false_alarms(self, problems: Sequence[str]) -> str:
        """The fits of clean tables that discounted a row."""
        counts = [
            result["discounted"]
            for (problem, _), result in self.ours.items()
            if problem in problems and "discounted" in result
        ]
        return f"{np.count_nonzero(counts)} of {len(counts)}"

    def change(self, problems: Sequence[str]) -> dict[str, object]:
        against = self.against
        clean = [name for name in problems if name in TABLES]
        mistyped = [name for name in problems if name.endswith(MISTYPED)]
        return {
            f"Clean: error over {against}": self.over(against, clean),
            f"Clean: interval score over {against}": self.over(against, clean, "nis"),
            f"Mistyped: error over {against}": self.over(against, mistyped),
            f"CPU time over {against}": cpu_ratio(self.ours, self.results[against], problems),
        }

    def summary(self, problems: Sequence[str]) -> dict[str, object]:
        clean = [name for name in problems if name in TABLES]
        mistyped = [name for name in problems if name.endswith(MISTYPED)]
        skewed = [name for name in clean if TABLES[name].kind == "skewed"]

        def pooled(other: str, names: Sequence[str]) -> list[float]:
            return [value for name in names for value in self.differences(other, name)]

        def at_worst(other: str, names: Sequence[str]) -> str:
            return worst({name: self.over(other, [name]).value for name in names})

        plain = np.exp(pooled(self.plain, clean))
        scales = {name: self.against_best([STOCK, STOCK_LOG], name, "nis") for name in skewed}
        coverage = pd.Series([self.mean(self.ours, name, "coverage") for name in clean])
        return {
            "Clean: error over stock BoTorch": self.over(STOCK, clean),
            "Clean: the same, worst tenth of fits": worst_tenth(pooled(STOCK, clean)),
            "Clean: interval score over stock BoTorch": self.over(STOCK, clean, "nis"),
            "Clean: coverage of the tables": f"{coverage.min():.2f} to {coverage.max():.2f}",
            "Clean: fits above 1.15 of the plain model's error": (
                f"{(plain > 1.15).sum()} of {len(plain)}"
            ),
            "Clean: fits with a false alarm": self.false_alarms(clean),
            "Mistyped: error over clean": self.over(CLEAN, mistyped),
            "Mistyped: the same, worst table": at_worst(CLEAN, mistyped),
            "Mistyped: the same, worst tenth of fits": worst_tenth(pooled(CLEAN, mistyped)),
            "Mistyped: error over relevance pursuit, worst table": at_worst(PURSUIT, mistyped),
            "Skewed: interval score over the better stock scale, worst table": worst(
                {name: ratio([differences]).value for name, differences in scales.items()}
            ),
        }

    def row(self, name: str) -> dict[str, object]:
        return {
            "Error": self.mean(self.ours, name, "nrmse"),
            "Coverage": self.mean(self.ours, name, "coverage"),
            f"Error over {self.against}": self.over(self.against, [name]),
            "Error over stock": self.over(STOCK, [name]),
            "Its worst tenth": worst_tenth(self.differences(STOCK, name)),
            "Interval score over stock": self.over(STOCK, [name], "nis"),
            "False alarms": self.false_alarms([name]),
            "CPU s": self.mean(self.ours, name, "seconds"),
        }

    def brief_row(self, name: str) -> dict[str, float]:
        return {
            "Error": self.mean(self.ours, name, "nrmse"),
            "Coverage": self.mean(self.ours, name, "coverage"),
            "Error over stock": self.over(STOCK, [name]).value,
            "Interval score over stock": self.over(STOCK, [name], "nis").value,
            "Mistyped error over clean": self.over(CLEAN, [name + MISTYPED]).value,
        }

    def mistyped_row(self, name: str) -> dict[str, object]:
        return {
            "Error over clean": self.over(CLEAN, [name]),
            "Its worst tenth": worst_tenth(self.differences(CLEAN, name)),
            "Interval score over clean": self.over(CLEAN, [name], "nis"),
            "Coverage": self.mean(self.ours, name, "coverage"),
            f"Error over {self.against}": self.over(self.against, [name]),
            "Error over relevance pursuit": self.over(PURSUIT, [name]),
        }

    def peers(self, problems: Sequence[str]) -> pd.DataFrame:
        """On the paper's problems, which every peer has."""
        others = [peer for peer in PEERS if peer not in (STOCK_LOG, PURSUIT)]
        rows = {
            other: {name: self.over(other, [name]).value for name in problems}
            | {"All": self.over(other, problems)}
            for other in (*others, PUBLISHED)
        }
        best = {name: self.against_best(others, name, "nrmse") for name in problems}
        rows["The best peer"] = {name: ratio([best[name]]).value for name in problems}
        rows["The best peer"]["All"] = ratio(best.values())
        return pd.DataFrame(rows).T

    def tables(self, problems: Sequence[str]) -> dict[str, pd.DataFrame]:
        run = {problem for problem, _ in self.ours}
        problems = [problem for problem in problems if problem in run]
        brief = {}
        clean = {}
        mistyped = {}
        groups = {}
        for name in problems:
            is_aside = PROBLEMS[name].set_aside
            groups.setdefault("Set aside †" if is_aside else "Development", []).append(name)
            label = name.removesuffix(MISTYPED) + " †" * is_aside
            if name.endswith(MISTYPED):
                mistyped[label] = self.mistyped_row(name)
            else:
                clean[label] = self.row(name)
                brief[label] = self.brief_row(name)
        tables = {
            "fits-change": pd.DataFrame({key: self.change(g) for key, g in groups.items()}),
            "fits-summary": pd.DataFrame({key: self.summary(g) for key, g in groups.items()}),
            "fits": pd.DataFrame(brief).T,
            "fits-clean": pd.DataFrame(clean).T,
            "fits-mistyped": pd.DataFrame(mistyped).T,
        }
        if shared := [name for name in PAPER if name in problems]:
            tables["fits-peers"] = self.peers(shared)
        return {name: table for name, table in tables.items() if len(table)}
