"""Run a study's jobs on one thread, keeping each result so that a run can resume.

A study's results are the lines of one file. Each carries the version of the library that made it.
"""

import hashlib
import json
from collections.abc import Callable, Collection, Iterable
from functools import cache
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from filelock import FileLock
from threadpoolctl import threadpool_limits
from tqdm.auto import tqdm

import ax_integration
import botorch_gpplus
from benchmarks.data import MissingDataError

RESULTS = Path(__file__).parent / "results"
Job = tuple[str, str, int]  # problem, method, seed
Result = dict[str, Any]


def results_file(study: str) -> Path:
    return RESULTS / f"{study}.jsonl"


@cache
def code_version() -> str:
    """A digest of the library's source. Unlike a commit, it stands when only the docs change."""
    digest = hashlib.sha256()
    for package in (ax_integration, botorch_gpplus):
        for path in sorted(Path(package.__path__[0]).rglob("*.py")):
            digest.update(path.read_text(encoding="utf-8").encode())
    return digest.hexdigest()[:10]


def _read(path: Path) -> dict[Job, Result]:
    results = map(json.loads, path.read_text().splitlines() if path.exists() else [])
    return {(result["problem"], result["method"], result["seed"]): result for result in results}


def _store(path: Path, job: Job, result: Result) -> None:
    head = dict(zip(("problem", "method", "seed"), job, strict=True), version=code_version())
    # Several processes may share a study.
    with FileLock(path.with_suffix(".lock")):
        results = _read(path) | {job: head | result}
        partial = path.with_suffix(".tmp")
        partial.write_text("".join(f"{json.dumps(results[key])}\n" for key in sorted(results)))
        partial.replace(path)


def run_jobs(
    path: Path, jobs: Iterable[Job], run: Callable[..., Result], peers: Collection[str] = ()
) -> None:
    """Call `run(*job)` for each job that has no result in `path` from this version.

    The methods in `peers` are not ours, so their results stand from one version to the next.
    """

    def done() -> set[Job]:
        results = _read(path).items()
        return {job for job, r in results if job[1] in peers or r["version"] == code_version()}

    path.parent.mkdir(parents=True, exist_ok=True)
    torch.set_num_threads(1)
    skipped, finished = set(), done()
    progress = tqdm([job for job in jobs if job not in finished], desc=path.stem)
    for job in progress:
        problem, method, seed = job
        if problem in skipped or job in done():
            continue
        progress.set_postfix_str(f"{problem}, {method}, seed {seed}")
        torch.manual_seed(seed)
        try:
            with threadpool_limits(1):
                _store(path, job, run(*job))
        except MissingDataError as error:
            progress.write(f"Skipping {problem}: {error}")
            skipped.add(problem)


def result_of(path: Path, job: Job, run: Callable[..., Result]) -> Result:
    """The stored result of a job that another one builds on. It is run first if need be."""
    if job not in _read(path):
        _store(path, job, run(*job))
    return _read(path)[job]


def load_results(path: Path, peers: Collection[str] = ()) -> pd.DataFrame:
    """The stored results. All but those of `peers` must come from one version."""
    results = list(_read(path).values())
    versions = {result["version"] for result in results if result["method"] not in peers}
    if len(versions) > 1:
        raise ValueError(
            f"{path} mixes results of the versions {sorted(versions)}. Run the whole study with "
            "as many seeds as it had, or delete the file."
        )
    return pd.DataFrame(results).drop(columns="version", errors="ignore")
