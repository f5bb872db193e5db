"""The tables that set one name's campaigns against another's, and against the peers'."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import get_args

import numpy as np
import pandas as pd

from benchmarks.runner import Result
from benchmarks.scoreboard.methods import (
    FREE,
    FUNNEL,
    GIBBON,
    KG,
    MULTI_TASK,
    OPTUNA,
    PAIRED,
    PEERS,
    SINGLE,
    TABLES,
    TARGET_ONLY,
)
from benchmarks.scoreboard.pairing import (
    Ratio,
    Results,
    compare,
    cpu_ratio,
    pairs,
    ratio,
    same_commit,
    worst,
)
from benchmarks.scoreboard.problem import Kind
from benchmarks.scoreboard.problems import PROBLEMS
from benchmarks.scoreboard.scores import (
    cheap_share,
    cost_to_match,
    log_cost_to_optimum,
    log_regret,
    score,
)

KINDS = get_args(Kind)
SHARES = {"a third": 1 / 3, "two thirds": 2 / 3, "the end": 1.0}


def _of_kind(problems: Sequence[str], kind: str) -> list[str]:
    return [problem for problem in problems if PROBLEMS[problem].kind == kind]


class Comparison:
    """Every ratio is ours over the other's, so less than 1 is better."""

    def __init__(self, stored: Callable[[str], Results], name: str, against: str) -> None:
        self.name, self.against, self.alone = name, against, name + TARGET_ONLY
        self.results = {method: stored(method) for method in (name, against, self.alone, *PEERS)}
        self.ours = self.results[name]
        self.results[self.alone] = same_commit(self.results[self.alone], self.ours)

    def over(
        self, other: str, problems: Sequence[str], log_score: Callable[[Result], float] = score
    ) -> Ratio:
        return compare(self.ours, self.results[other], problems, log_score)

    def cpu(self, other: str, problems: Sequence[str]) -> Ratio:
        return cpu_ratio(self.ours, self.results[other], problems)

    def each(self, problem: str, measure: Callable[[Result], float]) -> list[float]:
        return [measure(result) for key, result in self.ours.items() if key[0] == problem]

    def differences(self, other: str, problem: str) -> list[float]:
        return [score(a) - score(b) for a, b in pairs(self.ours, self.results[other], problem)]

    def best_peer(self, problem: str) -> str:
        """The peer against which we do worst."""
        rivals = [peer for peer in PEERS if peer not in (self.name, FREE)]
        ratios = {peer: self.over(peer, [problem]).value for peer in rivals}
        return max(ratios, key=lambda peer: np.nan_to_num(ratios[peer]))

    def cost_to_match(self, problem: str) -> float:
        costs = [cost_to_match(*pair) for pair in pairs(self.ours, self.results[SINGLE], problem)]
        return float(np.median(costs)) if costs else np.nan

    def summary(self, problems: Sequence[str]) -> dict[str, object]:
        good, partly, misleading, single = (_of_kind(problems, kind) for kind in KINDS[:4])
        tables = [problem for problem in partly if problem in PAIRED]
        real = [problem for problem in problems if problem in TABLES]
        useless = _of_kind(real, "misleading")
        functions = [problem for problem in (*good, *partly, *misleading) if problem not in real]
        several = [problem for problem in problems if len(PROBLEMS[problem].costs) > 1]
        best = {problem: self.differences(self.best_peer(problem), problem) for problem in problems}
        costs = [cost for cost in map(self.cost_to_match, good) if not np.isnan(cost)]
        shares = {problem: np.mean(self.each(problem, cheap_share)) for problem in useless}

        def at_worst(names: Sequence[str], *others: str) -> str:
            ratios = {name: [self.over(other, [name]).value for other in others] for name in names}
            return worst({name: np.fmax.reduce(values) for name, values in ratios.items()})

        return {
            "Problems": len(problems),
            f"Regret over {self.against}": self.over(self.against, problems),
            "Regret over each problem's best peer": ratio(best.values()),
            "The same, at worst": worst({name: ratio([d]).value for name, d in best.items()}),
            "The same, at worst of the functions with a cheap source": worst(
                {name: ratio([best[name]]).value for name in functions}
            ),
            "Tables: over the better of single-fidelity and the funnel, at worst": at_worst(
                real, SINGLE, FUNNEL
            ),
            "Good tables: cost to the optimum over single-fidelity": self.over(
                SINGLE, _of_kind(real, "good"), log_cost_to_optimum
            ),
            "Good sources: median cost to match single-fidelity": (
                np.median(costs) if costs else np.nan
            ),
            "Partly related tables: regret over single-fidelity": self.over(SINGLE, tables),
            "Partly related tables: over the funnel": self.over(FUNNEL, tables),
            "Partly related tables: over free cheap readings": self.over(FREE, tables),
            "Constrained: regret over each problem's best peer": ratio(
                best[problem] for problem in _of_kind(problems, "constrained")
            ),
            "Batches: regret over qLogNEI": self.over(SINGLE, _of_kind(problems, "batches")),
            "History: regret over MultiTaskGP": self.over(MULTI_TASK, problems),
            "Misleading tables: regret over ours without their source": self.over(
                self.alone, useless
            ),
            "Misleading tables: the same, at worst": at_worst(useless, self.alone),
            "Misleading tables: the source's share of the budget, at worst": worst(shares),
            "One source: regret over Optuna": self.over(OPTUNA, single),
            "One source: the same, at worst": at_worst(single, OPTUNA),
            **{
                f"Regret over {peer} at {words}": self.over(
                    peer, problems, partial(log_regret, share=share)
                )
                for peer in (GIBBON, KG)
                for words, share in SHARES.items()
            },
            f"CPU time over {self.against}, several sources": self.cpu(self.against, several),
            f"CPU time over {self.against}, one source": self.cpu(self.against, single),
            "CPU time over Optuna, one source": self.cpu(OPTUNA, single),
        }

    def row(self, problem: str) -> dict[str, object]:
        kind, peer = PROBLEMS[problem].kind, self.best_peer(problem)
        return {
            "Kind": kind,
            "Regret": float(np.exp(np.mean(self.each(problem, score)))),
            f"Over {self.against}": self.over(self.against, [problem]),
            "Over the best peer": self.over(peer, [problem]),
            "Best peer": peer if self.differences(peer, problem) else "-",
            "Over ours without cheap sources": self.over(self.alone, [problem]),
            "Cost to match": self.cost_to_match(problem),
            "Cheap share": float(np.mean(self.each(problem, cheap_share))),
            "Spent": float(np.mean(self.each(problem, lambda r: sum(r["costs"]) / r["budget"]))),
            "CPU s": float(np.mean(self.each(problem, lambda r: r["seconds"]))),
        }

    def advice(self, problems: Sequence[str]) -> pd.DataFrame:
        """The real tables, by the quality of their cheap source."""
        rows = {}
        for kind in KINDS[:3]:
            for mark in ("", " †"):
                names = [
                    name
                    for name in _of_kind(problems, kind)
                    if name in TABLES and PROBLEMS[name].set_aside == bool(mark)
                ]
                shares = [np.mean(self.each(name, cheap_share)) for name in names]
                rows[kind + mark] = {
                    "Tables": len(names),
                    "Over single-fidelity": self.over(SINGLE, names),
                    "Over the funnel": self.over(FUNNEL, names),
                    "Cheap share": float(np.mean(shares)) if shares else np.nan,
                }
        return pd.DataFrame(rows).T

    def tables(self, problems: Sequence[str]) -> dict[str, pd.DataFrame]:
        run = {problem for problem, _ in self.ours}
        problems = [problem for problem in problems if problem in run]
        if not problems:
            return {}
        labels = {name: name + " †" * PROBLEMS[name].set_aside for name in problems}
        groups = {
            title: [name for name in problems if PROBLEMS[name].set_aside == is_aside]
            for title, is_aside in (("Development", False), ("Set aside †", True))
        }
        summary = {title: self.summary(names) for title, names in groups.items() if names}
        rows = {labels[name]: self.row(name) for name in problems}
        spans = {labels[name]: [name] for name in problems} | {"All": problems}
        peers = {
            label: {peer: self.over(peer, names) for peer in PEERS}
            for label, names in spans.items()
        }
        kinds = {kind: _of_kind(problems, kind) for kind in KINDS}
        change = {
            title: {
                kind: self.over(self.against, [n for n in names if n in own])
                for kind, own in kinds.items()
            }
            | {"All": self.over(self.against, names)}
            for title, names in groups.items()
        }
        return {
            "campaigns-change": pd.DataFrame(change),
            "campaigns-summary": pd.DataFrame(summary),
            "campaigns": pd.DataFrame(rows).T,
            "campaigns-advice": self.advice(problems),
            "campaigns-peers": pd.DataFrame(peers).T,
        }
