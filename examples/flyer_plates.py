"""Calibrate 11 parameters of Al-5083 to 12 measured velocities. It writes flyer_plates.html.

It reads al5083.csv from the folder that GPPLUS_DATA names (see docs/benchmarks.md). Give a number
of simulations, as in `python examples/flyer_plates.py 100`, for a quicker and rougher answer.
"""

import os
import sys
from pathlib import Path

import pandas as pd
import torch
from torch.distributions import Uniform

from botorch_gpplus import Emulator, analysis
from botorch_gpplus.analysis import plots


def main(simulations: int = 1000) -> None:
    torch.set_num_threads(1)
    path = Path(os.environ.get("GPPLUS_DATA", ".")) / "al5083.csv"
    if not path.exists():
        sys.exit(f"{path} is missing. Set GPPLUS_DATA; docs/benchmarks.md says where the file is.")
    table = pd.read_csv(path).groupby("kind").head(simulations)
    velocities, parameters = list(table.filter(like="shot")), table.columns[:11]
    priors = {name: Uniform(table[name].min(), table[name].max()) for name in parameters}
    # As in SEPIA's example, a measured velocity has a variance of 0.01 times its value.
    measured = table.query("kind == 'experiment'")[velocities].iloc[0]
    errors = (0.01 * measured) ** 0.5
    # We allow the simulator to be off by a tenth of each velocity's spread.
    bias = 0.1 * table[velocities].std()
    known = {"sem": errors.to_dict(), "bias": bias.to_dict()}
    emulator = Emulator.fit(table, velocities, "kind", calibration_priors=priors, seed=0, **known)

    summary = analysis.calibration_summary(emulator)
    print(summary[["mean", "lower", "upper", "width_ratio", "identified"]])
    for name, note in summary["note"].items():
        print(f"{name}: {note}")
    figures = [plots.calibration, plots.calibration_pairs, plots.calibrated_fit]
    parts = [
        draw(emulator).to_html(full_html=False, include_plotlyjs=draw is figures[0])
        for draw in figures
    ]
    Path("flyer_plates.html").write_text('<meta charset="utf-8">' + "".join(parts), "utf-8")
    print("\nOpen flyer_plates.html for the posterior, its trade-offs and the fit.")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
