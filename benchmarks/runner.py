"""Runs jobs and keeps each result, so that a run can resume.

A folder holds one file for each method, and a file one line for each job. A line names the commit
of the library that made it, and the machine that timed it.
"""

import hashlib
import json
import multiprocessing
import platform
import re
import subprocess
import traceback
import warnings
from collections.abc import Callable, Collection, Iterable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from filelock import FileLock
from threadpoolctl import threadpool_limits
from tqdm.auto import tqdm

import botorch_gpplus
from benchmarks.data import MissingDataError

RESULTS = Path(__file__).parent / "results"
LIBRARY = ("ax_integration", "botorch_gpplus", "benchmarks/scoreboard/policies")
Job = tuple[str, str, int]  # problem, method, seed
Result = dict[str, Any]


def library_commit(root: Path = Path(botorch_gpplus.__file__).parents[1]) -> str:
    """The last commit that changed the library, then "+" and a digest of any uncommitted changes.

    So a commit to the docs keeps the results current, and two different edits never look alike.
    """

    if not (root / ".git").exists():
        raise RuntimeError(f"Results name their commit, so {root} must be a git clone.")

    def git(*arguments: str) -> bytes:
        command = ["git", "-C", str(root), *arguments, "--", *LIBRARY]
        return subprocess.run(command, capture_output=True, check=True).stdout

    commit, changes = git("log", "-1", "--format=%H").decode()[:7], git("diff", "HEAD")
    for name in git("ls-files", "--others", "--exclude-standard").decode().splitlines():
        changes += name.encode() + (root / name).read_bytes()
    return f"{commit}+{hashlib.sha256(changes).hexdigest()[:6]}" if changes else commit


def machine(proc: Path = Path("/proc")) -> str:
    """A digest of this computer.

    Virtual ones share names, so on Linux each start counts as new. So does another model of
    processor, on which a paused one may resume.
    """
    name, boot = platform.node(), proc / "sys/kernel/random/boot_id"
    if boot.exists():
        model = re.findall(r"^(?:cpu family|model)\b.*", (proc / "cpuinfo").read_text(), re.M)
        name = boot.read_text() + "".join(sorted(set(model)))
    return hashlib.sha256(name.encode()).hexdigest()[:6]


def _file(folder: Path, method: str) -> Path:
    return folder / (re.sub(r"[^\w+.=]+", "-", method).strip("-").lower() + ".jsonl")


def read(folder: Path, method: str) -> dict[tuple[str, int], Result]:
    """A method's results, by problem and seed."""
    path = _file(folder, method)
    results = map(json.loads, path.read_text().splitlines() if path.exists() else [])
    return {(result["problem"], result["seed"]): result for result in results}


def load_results(folder: Path, methods: Iterable[str], peers: Collection[str] = ()) -> pd.DataFrame:
    """The results of these methods. All but those of `peers` must come from one commit."""
    results = [{"method": m} | r for m in sorted(set(methods)) for r in read(folder, m).values()]
    commits = {result["commit"] for result in results if result["method"] not in peers}
    if len(commits) > 1:
        raise ValueError(f"{folder} mixes the commits {sorted(commits)}. Run all of our methods.")
    results.sort(key=lambda result: (result["problem"], result["method"], result["seed"]))
    return pd.DataFrame(results).drop(columns=["commit", "machine"], errors="ignore")


@dataclass(frozen=True)
class Runner:
    """The results of `peers` stand from one commit to the next. Any other method's are replaced."""

    folder: Path
    run: Callable[[str, str, int], Result]
    commit: str
    peers: Collection[str] = ()

    def _stands(self, method: str, result: Result) -> bool:
        return method in self.peers or result["commit"] == self.commit

    def _done(self, method: str) -> set[Job]:
        results = read(self.folder, method).items()
        return {(key[0], method, key[1]) for key, r in results if self._stands(method, r)}

    def _store(self, job: Job, result: Result) -> None:
        problem, method, seed = job
        path = _file(self.folder, method)
        with FileLock(self.folder / ".lock"):
            kept = {k: r for k, r in read(self.folder, method).items() if self._stands(method, r)}
            made = {"commit": self.commit, "machine": machine()}
            kept[problem, seed] = {"problem": problem, "seed": seed} | made | result
            lines = [json.dumps(kept[key], separators=(",", ":")) + "\n" for key in sorted(kept)]
            path.with_suffix(".tmp").write_text("".join(lines))
            path.with_suffix(".tmp").replace(path)

    def _attempt(self, job: Job) -> tuple[Job, Exception | str | None]:
        if job in self._done(job[1]):  # by another process, meanwhile
            return job, None
        torch.set_num_threads(1)
        torch.manual_seed(job[2])
        try:
            with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
                self._store(job, self.run(*job))
        except MissingDataError as error:
            return job, error
        except Exception:
            return job, traceback.format_exc()
        return job, None

    def __call__(self, jobs: Iterable[Job], workers: int = 1) -> list[Job]:
        """Run the jobs that have no result yet, each on one thread. Returns those that raised."""
        self.folder.mkdir(parents=True, exist_ok=True)
        jobs = list(jobs)
        done = set().union(*map(self._done, {method for _, method, _ in jobs}))
        jobs = [job for job in jobs if job not in done]
        if workers == 1 or not jobs:
            return self._follow(map(self._attempt, jobs), len(jobs))
        with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
            try:
                return self._follow(pool.map(self._attempt, jobs), len(jobs))
            finally:
                pool.shutdown(cancel_futures=True)

    def _follow(self, outcomes: Iterable[tuple[Job, Any]], total: int) -> list[Job]:
        failed, skipped = [], set()
        for job, error in tqdm(outcomes, self.folder.name, total, disable=not total or None):
            if isinstance(error, str):
                tqdm.write(f"{job} failed:\n{error}")
                failed.append(job)
            elif error and job[0] not in skipped:
                tqdm.write(f"Skipping {job[0]}: {error}")
                skipped.add(job[0])
        return failed
