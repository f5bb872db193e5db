"""Real training curves, where the number of checkpoints is both the fidelity and the cost."""

import logging
from typing import Any

import pandas as pd
from ax.api.client import Client
from ax.api.configs import ChoiceParameterConfig, RangeParameterConfig
from ax.exceptions.core import OptimizationComplete

from ax_integration import gpplus_strategy
from benchmarks import data

SETTINGS = ["initial_lr", "model_size", "ff_num_hidden", "num_layers", "bpe"]
FULL, FIXED = 100, [4, 20, 100]
# Each method's budget, in full runs.
BUDGETS = {"Range": 5, "Three checkpoints": 5, "Full runs": 15}


def best_so_far() -> pd.DataFrame:
    """Each configuration's first run, by checkpoint. One that stopped early keeps its value."""
    curves = data.training_curves()
    curves = curves[curves["run"] == curves.groupby(SETTINGS)["run"].transform("min")]
    table = curves.pivot(index=SETTINGS, columns="checkpoint", values="perplexity")
    return table.reindex(columns=range(1, FULL + 1)).cummin(axis=1).ffill(axis=1)


def campaign(method: str, seed: int) -> dict[str, Any]:
    logging.getLogger("ax.api.client").setLevel(logging.ERROR)
    curves, client = best_so_far(), Client()
    pool = curves.index.to_frame(index=False)
    parameters: list[Any] = [
        ChoiceParameterConfig(name, sorted(set(values.tolist())), kind, True)
        for name, values in pool.items()
        for kind in ["float" if values.dtype.kind == "f" else "int"]
    ]
    sources: Any = ()
    if method == "Range":
        parameters.append(RangeParameterConfig("checkpoint", (1, FULL), "int"))
        sources = ("checkpoint", FULL, {1: 1 / FULL, FULL: 1})
    elif method == "Three checkpoints":
        parameters.append(ChoiceParameterConfig("checkpoint", FIXED, "int", False))
        sources = ("checkpoint", FULL, {count: count / FULL for count in FIXED})
        pool = pd.concat([pool.assign(checkpoint=count) for count in FIXED], ignore_index=True)
    client.configure_experiment(parameters)
    client.configure_optimization("-y")
    strategy = gpplus_strategy(*sources, candidates=pool, budget=BUDGETS[method], seed=seed)
    client.set_generation_strategy(strategy)
    used, results = [], []
    while True:
        try:
            ((index, point),) = client.get_next_trials(1).items()
        except OptimizationComplete:
            break
        used.append(count := point.get("checkpoint", FULL))
        value = float(curves.loc[tuple(point[name] for name in SETTINGS)][count])
        client.complete_trial(index, {"y": value})
        results += [value] * (count == FULL)
    return {
        "regret": min(results) - curves[FULL].min(),
        "cost": sum(used) / FULL,
        "fidelities": [(count - 1) / (FULL - 1) for count in used],
    }
