"""Cross-validation against the error on new rows."""

from collections.abc import Iterator
from itertools import product

import pandas as pd

from benchmarks.advice.campaigns import generator, some
from benchmarks.emulation import peers
from benchmarks.emulation.ours import our_model
from benchmarks.emulation.problems import PROBLEMS
from benchmarks.runner import Job
from benchmarks.validation import labels
from botorch_gpplus import analysis
from botorch_gpplus.analysis.held_out import reweighted
from botorch_gpplus.analysis.view import view_of

TABLES = ["HOIP", "NTA", "Arylation", "Borehole-Mixed", "Borehole", "Wing"]
COLUMNS = {"nrmse": "New rows", "left_out": "leave_one_out", "kept": "No refit"}
CAMPAIGNS = ["8 labels/24", "12 labels/40", "20 labels/60", "20 random labels/60"]
PAGE_COLUMNS = {"held_out": "Held out", "expected": "The page expects", "true": "New designs"}
# For each ten seeds.
TABLE_SEEDS = 3
CAMPAIGN_SEEDS = 6


def jobs(seeds: int) -> Iterator[Job]:
    yield from product(TABLES, ["Leave-one-out"], some(TABLE_SEEDS, seeds))
    yield from product(CAMPAIGNS, ["Cross-validation"], some(CAMPAIGN_SEEDS, seeds))


def run(problem: str, method: str, seed: int) -> dict[str, float]:
    if method == "Leave-one-out":
        return _errors(problem, seed)
    name, rows = problem.split("/")
    rng = generator(problem, method, seed)
    return labels.errors(int(name.split()[0]), int(rows), "random" not in name, rng)


def _errors(problem: str, seed: int) -> dict[str, float]:
    """Root mean squared errors over the test responses' standard deviation, found three ways."""
    split = PROBLEMS[problem](seed)
    model = our_model(split)
    errors = {"nrmse": peers.fitted(model)(split.test_X)[0] - split.test_Y}
    found = {"left_out": analysis.leave_one_out(model), "kept": reweighted(view_of(model))}
    errors |= {name: table["mean"] - table["observed"] for name, table in found.items()}
    return {k: float((v**2).mean() ** 0.5 / split.test_Y.std().item()) for k, v in errors.items()}


def tables(results: pd.DataFrame) -> dict[str, pd.DataFrame]:
    results = results.reindex(columns=["problem", *COLUMNS, *PAGE_COLUMNS]).set_index("problem")
    means = results[list(COLUMNS)].groupby("problem").mean().reindex(TABLES)
    page = (results[list(PAGE_COLUMNS)] ** 2).groupby("problem").mean().reindex(CAMPAIGNS) ** 0.5
    page.index = [f"{name.replace('/', ', ')} results" for name in CAMPAIGNS]
    return {
        "validation": means.rename(columns=COLUMNS),
        "validation-page": page.rename(columns=PAGE_COLUMNS),
    }
