"""Run the work tree, resuming where it stopped, and compare it with the baseline and the peers."""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import pandas as pd

from benchmarks.report import PAGES, as_text, published, write_tables
from benchmarks.runner import RESULTS, Job, Runner, library_commit, read
from benchmarks.scoreboard import comparison, methods, problems
from benchmarks.scoreboard.fits import comparison as fit_comparison
from benchmarks.scoreboard.fits import methods as fit_methods
from benchmarks.scoreboard.fits import problems as fit_problems
from benchmarks.scoreboard.methods import BASELINE
from benchmarks.scoreboard.pairing import Results


class Half(NamedTuple):
    problems: dict[str, Any]
    methods: ModuleType
    comparison: Callable[..., Any]


HALVES = {
    "campaigns": Half(problems.PROBLEMS, methods, comparison.Comparison),
    "fits": Half(fit_problems.PROBLEMS, fit_methods, fit_comparison.Comparison),
}


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.scoreboard", description=__doc__)
    add = parser.add_argument
    add("half", nargs="?", default="campaigns", choices=[*HALVES, "all"])
    add("--name", default="current", help="a peer, or any name for the work tree's results")
    add("--against", default=BASELINE, help="any stored name")
    add("--seeds", type=int, default=20, help="how many to run; the report has all that are stored")
    add("--problems", nargs="+", metavar="PROBLEM")
    add("--set-aside", action="store_true", help="also run and show the set-aside problems")
    add("--workers", type=int, default=1)
    add("--results", type=Path, default=RESULTS, help="what it lacks is read from the stored ones")
    add("--report", action="store_true", help="run nothing")
    add("--docs", nargs="*", metavar="TABLE", help="rewrite these of the docs' tables, or all")
    return parser


def _stored(results: Path, half: str, name: str) -> Results:
    return read(results / half, name) or read(RESULTS / half, name)


def _commits(results: Results) -> str:
    return ", ".join(sorted({result["commit"] for result in results.values()})) or "no results"


def _run(title: str, shown: list[str], options: argparse.Namespace) -> list[Job]:
    methods, commit, name = HALVES[title].methods, library_commit(), options.name
    if name.startswith(BASELINE):
        kept = _commits(read(options.results / title, name))
        if kept not in (commit, "no results"):
            raise SystemExit(f"{name} is from {kept}. To replace it, delete its files first.")
    jobs = [
        (problem, method, seed)
        for seed in range(options.seeds)
        for problem in shown
        for method in [name, *methods.companions(name)]
        if methods.applies(problem, method)
    ]
    runner = Runner(options.results / title, methods.run, commit, set(methods.PEERS))
    return runner(jobs, options.workers)


def _report(title: str, shown: list[str], options: argparse.Namespace) -> None:
    half, stored = HALVES[title], partial(_stored, options.results, title)
    made = {name: _commits(stored(name)) for name in (options.name, options.against)}
    tables = half.comparison(stored, options.name, options.against).tables(shown)
    print(f"\n{title}: " + " against ".join(f"{name} ({made[name]})" for name in made))
    if tables and options.name not in half.methods.PEERS and made[options.name] != library_commit():
        print(f"These are NOT the work tree's results. Its library is at {library_commit()}.")
    for name, table in tables.items():
        print(f"\n{name}\n{as_text(table)}")
    if options.docs is not None and tables:
        tables[f"{title}-commits"] = pd.Series(made).to_frame("Commit of the library")
        wanted = options.docs or published(PAGES.parent)
        chosen = {name: table for name, table in tables.items() if name in wanted}
        write_tables(chosen, PAGES.parent)


def main(arguments: list[str] | None = None) -> None:
    parser = _parser()
    options = parser.parse_args(arguments)
    titles = list(HALVES) if options.half == "all" else [options.half]
    allowed = {
        title: [
            n for n, e in HALVES[title].problems.items() if options.set_aside or not e.set_aside
        ]
        for title in titles
    }
    known = [name for names in allowed.values() for name in names]
    if unknown := set(options.problems or ()) - set(known):
        parser.error(f"{sorted(unknown)}: unknown, or in need of --set-aside. Choose from {known}")
    if any(options.name in half.methods.PEERS for half in HALVES.values()):
        titles = [title for title in titles if options.name in HALVES[title].methods.PEERS]
        if not titles:
            parser.error(f"{options.name} is a peer of the other half, not of the {options.half}")
    failed = []
    for title in titles:
        wanted = options.problems or known
        shown = [
            n for n in allowed[title] if {n, n.removesuffix(fit_problems.MISTYPED)} & {*wanted}
        ]
        if not options.report:
            failed += _run(title, shown, options)
        _report(title, shown, options)
    if failed:
        raise SystemExit(f"These failed, and the tables leave them out: {failed}")


if __name__ == "__main__":
    main()
