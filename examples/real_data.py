"""Whole Ax campaigns on two published tables, HOIP and COFs.

GPPLUS_DATA names the folder that holds them; docs/benchmarks.md says where to get them.
"""

import os
import sys
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from ax.api.client import Client
from ax.api.configs import ChoiceParameterConfig, RangeParameterConfig

from ax_integration import best_trial, cost_trace, gpplus_strategy, run_campaign

FILES = ["HOIP_noisy.csv", "sample_low2.csv", "sample_low3.csv", "cofs.csv"]


def campaign(name: str, table: pd.DataFrame, objective: str, budget: float, **options: Any) -> None:
    """`table` has the response in `y`, and integer or text columns are unordered choices."""
    inputs = table.drop(columns="y")
    table = table[~inputs.duplicated()]
    results = dict(zip(table[inputs.columns].itertuples(index=False), table["y"], strict=True))
    parameters = []
    for column, values in inputs.items():
        if values.dtype.kind == "f":
            parameters.append(RangeParameterConfig(column, (values.min(), values.max()), "float"))
        else:
            kind = "int" if values.dtype.kind == "i" else "str"
            parameters.append(ChoiceParameterConfig(column, values.unique().tolist(), kind, False))
    client = Client()
    client.configure_experiment(parameters)
    client.configure_optimization(objective)
    client.set_generation_strategy(gpplus_strategy("source", candidates=inputs, seed=0, **options))
    run_campaign(client, lambda point: results[tuple(point[c] for c in inputs)], budget)

    best, trace = best_trial(client), cost_trace(client).set_index("trial_index")
    truth = table.loc[table["source"] == options["target_source"], "y"]
    print(
        f"{name}: best target value {best.value:.3f} at cost "
        f"{trace.cumulative_cost[best.trial_index]:g} of {trace.cumulative_cost.max():g}; the "
        f"table's best is {truth.min() if objective == '-y' else truth.max():.3f}. "
        f"Trials by source: {trace.source.value_counts().to_dict()}"
    )


def main() -> None:
    folder = Path(os.environ.get("GPPLUS_DATA", "."))
    if missing := [name for name in FILES if not (folder / name).exists()]:
        sys.exit(f"Set GPPLUS_DATA to a folder with {missing}; see docs/benchmarks.md.")
    torch.set_num_threads(1)

    codes = ["a", "b", "c", "source"]
    hoip = pd.concat(pd.read_csv(folder / name, names=[*codes, "y"]) for name in FILES[:3])
    hoip = hoip.astype(dict.fromkeys(codes, int)).reset_index(drop=True)
    costs, initial = {0: 40, 1: 10, 2: 1}, {0: 15, 1: 20, 2: 15}
    campaign("HOIP", hoip, "-y", 1800, target_source=0, costs=costs, initial=initial)

    descriptors = [f"x{i}" for i in range(14)]
    cofs = pd.read_csv(folder / FILES[3], header=0, names=[*descriptors, "HF", "LF"])
    cofs = cofs.melt(descriptors, var_name="source", value_name="y")
    costs, initial = {"HF": 1, "LF": 0.065}, {"HF": 3, "LF": 20}
    campaign("COFs", cofs, "y", 15, target_source="HF", costs=costs, initial=initial)


if __name__ == "__main__":
    main()
