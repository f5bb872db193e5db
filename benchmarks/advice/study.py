"""Whether the status tells an owner the truth."""

from collections.abc import Iterator
from itertools import product

import pandas as pd

from benchmarks.advice.campaigns import NOISE, Simulation, generator, mean_text, some
from benchmarks.advice.problems import NO_SOURCE, SET_ASIDE, SHARES, Problem
from benchmarks.runner import Job
from botorch_gpplus.policy.prospects import FEW_RESULTS

# For each ten seeds, so many by target results: beside a cheap source, and without one.
SEEDS = {2: 1, 5: 3, FEW_RESULTS: 4}
SEEDS_ALONE = {3: 3, FEW_RESULTS: 2}
# The seeds below this one informed the estimate.
FIRST_SEED = 10
# With enough results, or no cheap source, the most promising design is run so many times in a row.
STEPS = 3
# The share of campaigns that has each kind of source.
MIX = {"close": 0.25, "loose": 0.5, "unrelated": 0.25}
# The functions that are drawn from a Gaussian process.
DRAWN = ("Smooth", "Rough")


def jobs(seeds: int) -> Iterator[Job]:
    for name, source in product(SET_ASIDE, [*SHARES, NO_SOURCE]):
        for rows, share in (SEEDS_ALONE if source == NO_SOURCE else SEEDS).items():
            for seed in some(share, seeds):
                yield f"{name}/{source}/{rows}", "Status", FIRST_SEED + seed


def run(problem: str, method: str, seed: int) -> dict[str, float]:
    rng = generator(problem, method, seed)
    name, source, rows = problem.split("/")
    campaign = Simulation(Problem.draw(name, source, rng), int(rows), NOISE, rng)
    held = campaign.intervals()
    steps = STEPS if int(rows) >= FEW_RESULTS or source == NO_SOURCE else 1
    return held | pd.DataFrame([campaign.step() for _ in range(steps)]).mean().to_dict()


def tables(results: pd.DataFrame) -> dict[str, pd.DataFrame]:
    parts = results["problem"].str.split("/", expand=True)
    results = results.assign(source=parts[1], rows=parts[2].astype(int))
    rows = {}
    for (is_alone, count), runs in results.groupby([results["source"] == NO_SOURCE, "rows"]):
        for source, own in runs.groupby("source"):
            rows[f"{count} results, {source}"] = _summary(own, pd.Series(1.0, own.index))
        if not is_alone:
            rows[f"{count} results, mixed"] = _summary(runs, runs["source"].map(MIX))
    enough = results[(results["rows"] == FEW_RESULTS) & (results["source"] != NO_SOURCE)]
    for is_drawn, runs in enough.groupby(enough["problem"].str.startswith(DRAWN)):
        kind = "random functions" if is_drawn else "test functions"
        rows[f"{FEW_RESULTS} results, mixed, {kind}"] = _summary(runs, runs["source"].map(MIX))
    return {"advice": pd.DataFrame(list(rows.values()), list(rows))}


def _summary(runs: pd.DataFrame, weights: pd.Series) -> dict[str, object]:
    held = runs[["best_held", "correlation_held"]].mul(weights, axis=0).sum(min_count=1)
    best, correlation = (
        "-" if pd.isna(share) else f"{share:.0%}" for share in held / weights.sum()
    )
    return {
        "Campaigns": len(runs),
        "Predicted best held": best,
        "Correlation held": correlation,
        "Expected gain": mean_text(runs["expected"], weights),
        "True gain": mean_text(runs["true"], weights),
    }
