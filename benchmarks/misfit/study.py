"""Whether calibration covers the truth or warns, with sound simulators and with missing physics."""

import time
from collections.abc import Iterator
from typing import Any

import pandas as pd

from benchmarks.misfit.simulators import KINDS, SIMULATORS, experiment
from benchmarks.runner import Job
from botorch_gpplus import Emulator
from botorch_gpplus.analysis import calibration_summary

SOUND, SIZES = "Sound", (2, 5, 15)
FAULTS = {f"{kind}, {size} times the noise": (kind, size) for kind in KINDS for size in SIZES}


def jobs(seeds: int) -> Iterator[Job]:
    """Each seed has a sound simulator and one of the faults, which take turns."""
    for seed in range(2 * seeds):
        for i, name in enumerate(SIMULATORS):
            fault = list(FAULTS)[(seed + 2 * i) % len(FAULTS)]
            yield from ((name, method, seed) for method in (SOUND, fault))


def run(problem: str, method: str, seed: int) -> dict[str, Any]:
    simulator, start = SIMULATORS[problem], time.process_time()
    table, truth = experiment(simulator, seed, *FAULTS.get(method, ()))
    emulator = Emulator.fit(table, source="kind", calibration_priors=simulator.priors, seed=seed)
    summary = calibration_summary(emulator)
    covered = truth.between(summary["lower"], summary["upper"])
    return {
        "Covered": covered.mean(),
        "Warned": summary["warns"].mean(),
        "Covered or warned": (covered | summary["warns"]).mean(),
        "Covered and identified": (covered & summary["identified"]).mean(),
        "Width over the prior's": summary["width_ratio"].mean(),
        "Seconds": time.process_time() - start,
    }


def tables(results: pd.DataFrame) -> dict[str, pd.DataFrame]:
    names = {method: f"Off by {size} times the noise" for method, (_, size) in FAULTS.items()}
    scores = results.drop(columns=["problem", "method", "seed"])
    groups = scores.groupby(results["method"].replace(names))
    table = groups.mean().assign(Fits=groups.size())
    return {"misfit": table.reindex([SOUND, *dict.fromkeys(names.values())])}
