"""Best noise-free target value against total cost."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from benchmarks.optimisation.baselines import gibbon, in_botorch, knowledge_gradient, log_ei
from benchmarks.optimisation.campaign import through_ax
from benchmarks.optimisation.problems import GOOD, MISLEADING, PROBLEMS
from benchmarks.optimisation.scores import cheap_share, cost_to_match, final_regret, regret_at
from benchmarks.runner import Job, result_of, results_file

OURS, PUBLISHED, SINGLE, KG, GIBBON = (
    "GP+ default",
    "Published rule",
    "Single-fidelity",
    "MF-KG",
    "GIBBON",
)
CONTINUOUS = ["Borehole-5", "Wing-4", "Hartmann-good", "Hartmann-unrelated"]


class Method(NamedTuple):
    campaign: Callable[..., Any]
    max_steps: dict[str, int]  # for each problem that the method applies to
    max_seeds: int = 1000


METHODS = {
    OURS: Method(through_ax, dict.fromkeys(PROBLEMS, 300)),
    SINGLE: Method(partial(in_botorch, rule=log_ei), dict.fromkeys(PROBLEMS, 300)),
    PUBLISHED: Method(partial(through_ax, acquisition="composite"), dict.fromkeys(PROBLEMS, 30), 5),
    GIBBON: Method(
        partial(in_botorch, rule=gibbon),
        dict.fromkeys([*CONTINUOUS, "COFs", "COFs-shuffled"], 30),
        5,
    ),
    # A step searches every source in turn, and can take over a minute.
    KG: Method(
        partial(in_botorch, rule=knowledge_gradient),
        dict.fromkeys(CONTINUOUS, 4) | {"Hartmann-good": 15},
        5,
    ),
}
# The default, with a budget of just what a capped baseline spent on the same seed.
AT_COST_OF = {f"GP+ at the cost of {name}": name for name in (PUBLISHED, GIBBON, KG)}
PEERS = [SINGLE, GIBBON, KG]


def jobs(seeds: int) -> Iterator[Job]:
    for seed in range(seeds):
        for name in [*METHODS, *AT_COST_OF]:
            method = METHODS[AT_COST_OF.get(name, name)]
            if seed < method.max_seeds:
                # BoTorch's mixed search makes single-fidelity a slow baseline on that one problem.
                slow = ["Mixed"] if name == SINGLE and seed >= 5 else []
                yield from ((p, name, seed) for p in method.max_steps if p not in slow)


def run(
    problem: str, method: str, seed: int, max_steps: int | None = None, budget: float | None = None
) -> dict[str, Any]:
    if method in AT_COST_OF:
        baseline = result_of(results_file("optimisation"), (problem, AT_COST_OF[method], seed), run)
        return run(problem, OURS, seed, budget=sum(baseline["costs"]))
    task, chosen = PROBLEMS[problem](seed), METHODS[method]
    task = task if budget is None else replace(task, budget=budget)
    X, seconds = chosen.campaign(task, seed, max_steps or chosen.max_steps[problem])
    return {
        "sources": X[:, -1].long().tolist(),
        "costs": [task.costs[int(source)] for source in X[:, -1]],
        "regrets": (task.truth(X) - task.optimum).tolist(),
        "initial": sum(task.initial),
        "budget": task.budget,
        "seconds": float(np.mean(seconds)),
    }


def tables(results: pd.DataFrame) -> dict[str, pd.DataFrame]:
    runs = {key: rows.set_index("seed") for key, rows in results.groupby(["problem", "method"])}
    done = [name for name in PROBLEMS if (name, OURS) in runs and (name, SINGLE) in runs]

    def mean_regret(problem: str, method: str, share: float) -> float:
        return runs[problem, method].apply(lambda r: regret_at(r, share * r.budget), axis=1).mean()

    def by_seed(problem: str, *methods: str) -> list[list[Any]]:
        """The runs of each method, for every seed that they all have."""
        parts = [runs.get((problem, method), pd.DataFrame()) for method in methods]
        seeds = sorted(set.intersection(*(set(part.index) for part in parts)))
        return [[part.loc[seed] for part in parts] for seed in seeds]

    good, misleading, capped = {}, {}, {}
    for name in done:
        final = {
            "Seeds": len(runs[name, OURS]),
            "Final regret": mean_regret(name, OURS, 1),
            "Single-fidelity's": mean_regret(name, SINGLE, 1),
        }
        if name in GOOD:
            shares = [cost_to_match(*pair) for pair in by_seed(name, OURS, SINGLE)]
            good[name] = final | {"Cost to match it": np.median(shares)}
        if name in MISLEADING:
            misleading[name] = final | {
                "Single-fidelity's at 75%": mean_regret(name, SINGLE, 0.75),
                "Cheap share": runs[name, OURS].apply(cheap_share, axis=1).mean(),
            }
        for matched, baseline in AT_COST_OF.items():
            if seeds := by_seed(name, baseline, matched, OURS):
                capped[f"{name}, {baseline}"] = _at_equal_cost(seeds)
    seconds = results.pivot_table("seconds", "problem", "method").reindex(done)
    return {
        "good-sources": pd.DataFrame(good).T,
        "misleading-sources": pd.DataFrame(misleading).T,
        "multi-fidelity-baselines": pd.DataFrame(capped).T,
        "suggestion-seconds": seconds[[name for name in METHODS if name in seconds]],
    }


def _at_equal_cost(seeds: list[list[Any]]) -> dict[str, Any]:
    """From each seed's baseline, the default at that cost, and the default on the whole budget."""
    used, theirs, ours, midway = np.transpose(
        [
            [
                sum(baseline.costs) / baseline.budget,
                final_regret(baseline),
                final_regret(matched),
                regret_at(whole, sum(baseline.costs)),
            ]
            for baseline, matched, whole in seeds
        ]
    )
    outcomes = (ours < theirs, ours == theirs, ours > theirs)
    return {
        "Budget used": used.mean(),
        "Its regret": theirs.mean(),
        "Ours on that budget": ours.mean(),
        "Won, tied, lost": ", ".join(str(outcome.sum()) for outcome in outcomes),
        "Ours, interrupted": midway.mean(),
    }
