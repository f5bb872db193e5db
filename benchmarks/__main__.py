"""Run studies, resuming where they stopped, and rewrite their tables in docs/benchmarks/."""

import argparse
import importlib
import warnings
from pathlib import Path

import torch

from benchmarks.report import write_tables
from benchmarks.runner import load_results, results_file, run_jobs
from botorch_gpplus.limits import available_device

STUDIES = sorted(path.parent.name for path in Path(__file__).parent.glob("*/study.py"))


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("study", choices=[*STUDIES, "all"])
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--problem", action="append", help="run only this problem (repeatable)")
    parser.add_argument("--method", action="append", help="run only this method (repeatable)")
    parser.add_argument("--report", action="store_true", help="run nothing; write the tables")
    parser.add_argument("--no-report", action="store_true", help="leave the docs as they are")
    parser.add_argument("--device", help="time one fit on this device against the CPU, and stop")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    if options.device:
        from benchmarks.speed.study import compare_devices

        print(compare_devices(available_device(options.device)))
        return
    torch.set_num_threads(1)
    for name in STUDIES if options.study == "all" else [options.study]:
        study = importlib.import_module(f"benchmarks.{name}.study")
        jobs = list(study.jobs(options.seeds))
        for position, wanted in enumerate([options.problem, options.method]):
            known = {job[position] for job in jobs}
            if not set(wanted or []) <= known:
                parser.error(f"{name} has no {set(wanted) - known}; choose from {sorted(known)}")
            jobs = [job for job in jobs if not wanted or job[position] in wanted]
        path, peers = results_file(name), getattr(study, "PEERS", ())
        run_jobs(path, [] if options.report else jobs, study.run, peers)
        if not options.no_report and len(results := load_results(path, peers)):
            write_tables(study.tables(results))


if __name__ == "__main__":
    main()
