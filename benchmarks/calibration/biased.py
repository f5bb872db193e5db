"""Simulators that are a few percent off, each with twelve measurements."""

from dataclasses import replace

import numpy as np
import pandas as pd

from benchmarks.misfit.simulators import SIMULATORS as SIMPLE
from benchmarks.misfit.simulators import Simulator, experiment

MEASUREMENTS = 12
# The root mean squares of the bias and of the noise, as shares of the response's spread.
BIASES = (0.03, 0.06, 0.1)
NOISE = 0.015

SIMULATORS = SIMPLE | {
    # A damped swing; the real one is softer at a large amplitude.
    "Swing": Simulator(
        lambda time, pace: np.exp(-0.3 * time) * np.cos(pace * time),
        lambda time, pace: time * np.exp(-0.9 * time) * np.sin(pace * time),
        {"time": (0.0, 3.0)},
        {"pace": (1.0, 2.2)},
        *(40, MEASUREMENTS, 0.0),
    ),
    # A resonance, without the flank of the next one.
    "Resonance": Simulator(
        lambda pitch, centre: 1 / (1 + 4 * (pitch - centre) ** 2),
        lambda pitch, centre: 1 / (1 + (pitch - 4) ** 2),
        {"pitch": (0.0, 3.0)},
        {"centre": (1.0, 2.0)},
        *(50, MEASUREMENTS, 0.0),
    ),
}


def biased_experiment(name: str, seed: int) -> tuple[pd.DataFrame, pd.Series]:
    """A table and the true parameters. The bias's shape and size take turns with the seed."""
    simulator = replace(SIMULATORS[name], measurements=MEASUREMENTS, noise=0.0)
    table, truth = experiment(simulator, seed)
    lab = table[table["kind"] == "lab"]
    first, (lower, upper) = next(iter(simulator.inputs.items()))
    unit = (lab[first] - lower) / (upper - lower)
    shapes = [unit, simulator.physics(**lab[list(simulator.inputs)], **truth), np.sin(5 * unit)]
    turn = seed + list(SIMULATORS).index(name)
    shape = shapes[turn % len(shapes)]
    size = BIASES[(turn + seed // len(shapes) + seed) % len(BIASES)]
    rng = np.random.default_rng([seed, turn])
    bias = rng.choice([-size, size]) * shape / np.sqrt(np.mean(shape**2))
    table.loc[lab.index, "y"] += lab["y"].std() * (bias + rng.normal(0, NOISE, len(lab)))
    return table, truth
