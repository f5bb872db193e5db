"""Whether the forecast's band holds what the money then buys."""

from collections.abc import Iterator
from itertools import product

import numpy as np
import pandas as pd

from benchmarks.advice.campaigns import NOISE, Simulation, generator, mean_text, some
from benchmarks.advice.problems import SET_ASIDE, SHARES, Problem
from benchmarks.runner import Job

# For each ten seeds.
SEEDS = 2
ROWS = 5
STAGES = ("early", "late")
# A smaller miss, in units of the function's standard deviation, decides nothing.
NEGLIGIBLE = 0.01
ROUNDING = 1e-9


def jobs(seeds: int) -> Iterator[Job]:
    for seed, name, source in product(some(SEEDS, seeds), SET_ASIDE, SHARES):
        yield f"{name}/{source}/{ROWS}", "Forecast", seed


def run(problem: str, method: str, seed: int) -> dict[str, float]:
    rng = generator(problem, method, seed)
    name, source, rows = problem.split("/")
    campaign = Simulation(Problem.draw(name, source, rng), int(rows), NOISE * (seed % 2), rng)
    return {f"{stage}_{k}": v for stage in STAGES for k, v in campaign.forecast().items()}


def tables(results: pd.DataFrame) -> dict[str, pd.DataFrame]:
    stages = {
        stage: results.filter(like=f"{stage}_").rename(columns=lambda name: name.split("_")[1])
        for stage in STAGES
    }
    rows = {}
    for title, runs in (stages | {"both": pd.concat(stages.values())}).items():
        miss = np.maximum(runs["lower"] - runs["true"], runs["true"] - runs["upper"])
        rows[title.capitalize()] = {
            "Forecasts": len(runs),
            "Held": int((miss <= ROUNDING).sum()),
            f"Held to within {NEGLIGIBLE}": int((miss <= NEGLIGIBLE).sum()),
            "Truth was better": int((runs["true"] > runs["upper"] + ROUNDING).sum()),
            "Median width": f"{(runs['upper'] - runs['lower']).median():.2f}",
            "Forecast gain": mean_text(runs["best"]),
            "True gain": mean_text(runs["true"]),
        }
    return {"forecast": pd.DataFrame(list(rows.values()), list(rows))}
