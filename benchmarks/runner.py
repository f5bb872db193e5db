"""Run a study's jobs on one thread, keeping each result so that a run can resume."""

import json
import os
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from threadpoolctl import threadpool_limits
from tqdm.auto import tqdm

from benchmarks.data import MissingDataError

RESULTS = Path(__file__).parent / "results"
Job = tuple[str, str, int]  # problem, method, seed


def _file(folder: Path, job: Job) -> Path:
    return folder / ("{}__{}__{}.json".format(*job).replace(" ", "_"))


def _store(path: Path, job: Job, run: Callable[..., dict[str, Any]]) -> None:
    problem, method, seed = job
    torch.manual_seed(seed)
    with threadpool_limits(1):
        result = run(*job)
    partial = path.with_suffix(f".{os.getpid()}.tmp")
    partial.write_text(json.dumps({"problem": problem, "method": method, "seed": seed, **result}))
    partial.replace(path)


def run_jobs(folder: Path, jobs: Iterable[Job], run: Callable[..., dict[str, Any]]) -> None:
    """Call `run(*job)` for each job that has no result in `folder` yet."""
    folder.mkdir(parents=True, exist_ok=True)
    torch.set_num_threads(1)
    skipped = set()
    progress = tqdm([job for job in jobs if not _file(folder, job).exists()], desc=folder.name)
    for job in progress:
        problem, method, seed = job
        path = _file(folder, job)
        if problem in skipped or path.exists():
            continue
        progress.set_postfix_str(f"{problem}, {method}, seed {seed}")
        try:
            _store(path, job, run)
        except MissingDataError as error:
            progress.write(f"Skipping {problem}: {error}")
            skipped.add(problem)


def result_of(folder: Path, job: Job, run: Callable[..., dict[str, Any]]) -> dict[str, Any]:
    """The stored result of a job that another one builds on. It is run first if need be."""
    path = _file(folder, job)
    if not path.exists():
        _store(path, job, run)
    return json.loads(path.read_text())


def load_results(folder: Path) -> pd.DataFrame:
    return pd.DataFrame([json.loads(path.read_text()) for path in sorted(folder.glob("*.json"))])
