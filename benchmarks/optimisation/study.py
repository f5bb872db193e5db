"""Best noise-free target value against total cost."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from benchmarks.optimisation.baselines import gibbon, in_botorch, knowledge_gradient, log_ei
from benchmarks.optimisation.campaign import through_ax
from benchmarks.optimisation.problems import GOOD, MISLEADING, PROBLEMS
from benchmarks.runner import Job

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
    problems: list[str]
    max_steps: int
    max_seeds: int = 1000


METHODS = {
    OURS: Method(through_ax, list(PROBLEMS), 200),
    SINGLE: Method(partial(in_botorch, rule=log_ei), list(PROBLEMS), 200),
    PUBLISHED: Method(partial(through_ax, acquisition="composite"), list(PROBLEMS), 30, 5),
    GIBBON: Method(partial(in_botorch, rule=gibbon), [*CONTINUOUS, "COFs", "COFs-shuffled"], 15, 5),
    KG: Method(partial(in_botorch, rule=knowledge_gradient), CONTINUOUS, 5, 5),
}


def jobs(seeds: int) -> Iterator[Job]:
    for seed in range(seeds):
        for name, method in METHODS.items():
            if seed < method.max_seeds:
                # BoTorch's mixed search makes single-fidelity a slow baseline on that one problem.
                slow = ["Mixed"] if name == SINGLE and seed >= 5 else []
                yield from ((p, name, seed) for p in method.problems if p not in slow)


def run(problem: str, method: str, seed: int, max_steps: int | None = None) -> dict[str, Any]:
    task, chosen = PROBLEMS[problem](seed), METHODS[method]
    X, seconds = chosen.campaign(task, seed, max_steps or chosen.max_steps)
    return {
        "sources": X[:, -1].long().tolist(),
        "costs": [task.costs[int(source)] for source in X[:, -1]],
        "regrets": (task.truth(X) - task.optimum).tolist(),
        "initial": sum(task.initial),
        "budget": task.budget,
        "seconds": float(np.mean(seconds)),
    }


def trace(result: Any) -> pd.DataFrame:
    """A run in the form of `cost_trace`, with regret as the value."""
    best = pd.Series(result["regrets"]).where(np.array(result["sources"]) == 0).cummin().ffill()
    return pd.DataFrame({"cumulative_cost": np.cumsum(result["costs"]), "best_value": best})


def regret_at(result: Any, cost: float) -> float:
    curve = trace(result)
    return curve.best_value[curve.cumulative_cost <= cost * (1 + 1e-9)].min()


def mean_curve(runs: pd.DataFrame) -> pd.DataFrame:
    grid = np.linspace(0, runs.budget.iloc[0], 201)
    regrets = [[regret_at(run, cost) for cost in grid] for _, run in runs.iterrows()]
    return pd.DataFrame({"cumulative_cost": grid, "best_value": np.mean(regrets, 0)})


def _cheap_share(result: Any) -> float:
    costs, sources, first = (
        np.array(result["costs"]),
        np.array(result["sources"]),
        result["initial"],
    )
    return costs[first:][sources[first:] != 0].sum() / (result["budget"] - costs[:first].sum())


def _cost_to_match(ours: Any, single: Any) -> float:
    """Our cost to reach single-fidelity's final result, as a share of its whole cost."""
    curve = trace(ours)
    reached = curve.cumulative_cost[curve.best_value <= trace(single).best_value.iloc[-1] + 1e-9]
    return reached.iloc[0] / sum(single["costs"]) if len(reached) else np.inf


def tables(results: pd.DataFrame) -> dict[str, pd.DataFrame]:
    runs = {key: rows.set_index("seed") for key, rows in results.groupby(["problem", "method"])}
    done = [name for name in PROBLEMS if (name, OURS) in runs and (name, SINGLE) in runs]

    def mean_regret(problem: str, method: str, share: float) -> float:
        return runs[problem, method].apply(lambda r: regret_at(r, share * r.budget), axis=1).mean()

    def paired(problem: str, method: str, score: Callable[[Any, Any], Any]) -> list[Any]:
        ours, other = runs[problem, OURS], runs[problem, method]
        return [score(ours.loc[s], other.loc[s]) for s in other.index.intersection(ours.index)]

    good, misleading, capped = {}, {}, {}
    for name in done:
        final = {
            "Seeds": len(runs[name, OURS]),
            "Final regret": mean_regret(name, OURS, 1),
            "Single-fidelity's": mean_regret(name, SINGLE, 1),
        }
        if name in GOOD:
            good[name] = final | {
                "Cost to match it": np.median(paired(name, SINGLE, _cost_to_match))
            }
        if name in MISLEADING:
            misleading[name] = final | {
                "Single-fidelity's at 75%": mean_regret(name, SINGLE, 0.75),
                "Cheap share": runs[name, OURS].apply(_cheap_share, axis=1).mean(),
            }
        for method in (m for m in (PUBLISHED, GIBBON, KG) if (name, m) in runs):
            # A capped run is compared at the cost it reached.
            pairs = paired(
                name,
                method,
                lambda a, b: [
                    sum(b.costs) / b.budget,
                    *(regret_at(r, sum(b.costs)) for r in (b, a)),
                ],
            )
            capped[f"{name}, {method}"] = dict(
                zip(
                    ["Budget used", "Its regret", "Ours at that cost"],
                    np.mean(pairs, 0),
                    strict=True,
                )
            )
            capped[f"{name}, {method}"]["Seeds"] = len(pairs)
    seconds = results.pivot_table("seconds", "problem", "method").reindex(done)
    return {
        "good-sources": pd.DataFrame(good).T,
        "misleading-sources": pd.DataFrame(misleading).T,
        "multi-fidelity-baselines": pd.DataFrame(capped).T,
        "suggestion-seconds": seconds[[name for name in METHODS if name in seconds]],
    }
