"""Whether the status, the forecast and the page's cross-validation tell an owner the truth."""

import logging
import zlib
from collections.abc import Iterator
from itertools import product

import numpy as np
import pandas as pd

from benchmarks.advice import labels
from benchmarks.advice.campaigns import STAGES, Simulation
from benchmarks.advice.problems import SET_ASIDE, SHARES, Problem
from benchmarks.runner import Job

NOISE = 0.1
# For each ten seeds, so many of the status by target results, and for the hardest case.
STATUS_SEEDS = {2: 1, 5: 3, 12: 1}
UNRELATED_SEEDS = 10
FORECAST_SEEDS = 2
FORECAST_ROWS = 5
# Labels and rows, and so many seeds of each.
TABLES = ((12, 40), (8, 24), (20, 60))
TABLE_SEEDS = 6
# A smaller miss, in units of the function's standard deviation, decides nothing.
NEGLIGIBLE = 0.01
ROUNDING = 1e-9


def jobs(seeds: int) -> Iterator[Job]:
    def some(share: int) -> range:
        return range(-(-share * seeds // 10))

    for seed, name, source in product(some(FORECAST_SEEDS), SET_ASIDE, SHARES):
        yield f"{name}/{source}/{FORECAST_ROWS}", "Forecast", seed
    for name, source, (rows, share) in product(SET_ASIDE, SHARES, STATUS_SEEDS.items()):
        for seed in some(UNRELATED_SEEDS if (source, rows) == ("unrelated", 5) else share):
            yield f"{name}/{source}/{rows}", "Status", seed
    for seed, (count, rows) in product(some(TABLE_SEEDS), TABLES):
        yield f"{count} labels/{rows}", "Cross-validation", seed


def run(problem: str, method: str, seed: int) -> dict[str, float]:
    logging.getLogger("ax.api.client").setLevel(logging.WARNING)
    rng = np.random.default_rng([zlib.crc32(f"{problem} {method}".encode()), seed])
    name, *source, rows = problem.split("/")
    if method == "Cross-validation":
        return labels.errors(int(name.split()[0]), int(rows), rng)
    drawn = Problem.draw(name, source[0], rng)
    if method == "Status":
        return Simulation(drawn, int(rows), NOISE, rng).status()
    campaign = Simulation(drawn, int(rows), NOISE * (seed % 2), rng)
    return {f"{stage}_{k}": v for stage in STAGES for k, v in campaign.forecast().items()}


def tables(results: pd.DataFrame) -> dict[str, pd.DataFrame]:
    makers = {"Forecast": _forecasts, "Status": _statuses, "Cross-validation": _validations}
    return {
        f"advice-{method.lower()}": makers[method](rows)
        for method, rows in results.groupby("method")
    }


def _forecasts(results: pd.DataFrame) -> pd.DataFrame:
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
            "Forecast gain": _mean(runs["best"]),
            "True gain": _mean(runs["true"]),
        }
    return pd.DataFrame(list(rows.values()), list(rows))


def _statuses(results: pd.DataFrame) -> pd.DataFrame:
    parts = results["problem"].str.split("/", expand=True)
    kinds = parts[1].where(parts[1] == "unrelated", "related")
    rows = {
        f"{count} results, {kind}": {
            "Campaigns": len(runs),
            "Predicted best held": f"{runs['best_held'].mean():.0%}",
            "Correlation held": f"{runs['correlation_held'].mean():.0%}",
            "Expected gain": _mean(runs["expected"]),
            "True gain": _mean(runs["true"]),
        }
        for (count, kind), runs in results.groupby([parts[2].astype(int), kinds])
    }
    return pd.DataFrame(list(rows.values()), list(rows))


def _validations(results: pd.DataFrame) -> pd.DataFrame:
    columns = {"held_out": "Held out", "expected": "The page expects", "true": "New designs"}
    titles = results["problem"].str.replace("/", ", ") + " results"
    squares = results[list(columns)] ** 2
    means = squares.groupby(titles.rename(None)).mean()
    means.loc["All"] = squares.mean()
    return (means**0.5).rename(columns=columns)


def _mean(values: pd.Series) -> str:
    return f"{values.mean():.2f} ± {values.sem():.2f}"
