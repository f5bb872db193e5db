"""Simulators of simple physics, each with a real process that it may describe only in part."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.optimize import brentq, least_squares
from torch.distributions import Distribution, Uniform

Formula = Callable[..., np.ndarray]
Ranges = dict[str, tuple[float, float]]


@dataclass(frozen=True)
class Simulator:
    """`formula` and `physics`, a term that it lacks, take the inputs and parameters by name."""

    formula: Formula
    physics: Formula
    inputs: Ranges
    parameters: Ranges
    runs: int
    measurements: int
    noise: float

    @property
    def priors(self) -> dict[str | int, Distribution]:
        return {name: Uniform(*limits) for name, limits in self.parameters.items()}


SIMULATORS = {
    # A rod cools to the room's temperature; the real one also radiates.
    "Cooling": Simulator(
        lambda time, rate: 20 + 70 * np.exp(-rate * time),
        lambda time, rate: -time * np.exp(-2 * rate * time),
        {"time": (0.0, 30.0)},
        {"rate": (0.03, 0.15)},
        *(30, 12, 0.3),
    ),
    # Brynjarsdóttir and O'Hagan's machine, whose work is proportional to effort but for friction.
    "Machine": Simulator(
        lambda effort, efficiency: efficiency * effort,
        lambda effort, efficiency: -efficiency * effort**2 / (20 + effort),
        {"effort": (0.2, 4.0)},
        {"efficiency": (0.3, 1.0)},
        *(25, 15, 0.01),
    ),
    # Michaelis and Menten's rate, without inhibition by the substrate.
    "Enzyme": Simulator(
        lambda substrate, top, half: top * substrate / (half + substrate),
        lambda substrate, top, half: -top * substrate**3 / (half + substrate) ** 2,
        {"substrate": (0.2, 10.0)},
        {"top": (1.0, 3.0), "half": (0.5, 3.0)},
        *(60, 16, 0.01),
    ),
    # A thrown ball's range, without drag.
    "Throw": Simulator(
        lambda speed, angle, gravity: speed**2 * np.sin(2 * angle) / gravity,
        lambda speed, angle, gravity: -(speed**4) * np.sin(angle) * np.sin(2 * angle) / gravity**2,
        {"speed": (5.0, 12.0), "angle": (0.3, 1.2)},
        {"gravity": (6.0, 14.0)},
        *(60, 20, 0.05),
    ),
    # Conversion in a first-order reaction, without the reverse one.
    "Reactor": Simulator(
        lambda time, heat, rate, energy: (
            1 - np.exp(-rate * time * np.exp(energy * (1 - 350 / heat)))
        ),
        lambda time, heat, rate, energy: -time * (heat / 350) ** 8,
        {"time": (0.2, 2.0), "heat": (320.0, 380.0)},
        {"rate": (0.4, 1.2), "energy": (4.0, 12.0)},
        *(80, 20, 0.005),
    ),
    # Turbulent flow through a pipe, without the losses at its ends.
    "Pipe": Simulator(
        lambda head, length, bore, friction: bore**2 * np.sqrt(head * bore / (friction * length)),
        lambda head, length, bore, friction: -(bore**3.5) * np.sqrt(head) / length**1.5,
        {"head": (2.0, 6.0), "length": (10.0, 30.0), "bore": (0.8, 1.2)},
        {"friction": (0.015, 0.045)},
        *(70, 24, 0.02),
    ),
}
KINDS = ("physics", "drift", "bump")


def _missing(simulator: Simulator, kind: str, rows: pd.DataFrame, truth: dict) -> np.ndarray:
    """The shape of what the simulator lacks: its own term, or one along the first input."""
    if kind == "physics":
        return np.asarray(simulator.physics(**rows, **truth))
    name, (lower, upper) = next(iter(simulator.inputs.items()))
    unit = (rows[name].to_numpy() - lower) / (upper - lower)
    return 0.5 + unit if kind == "drift" else np.exp(-(((unit - 0.7) / 0.15) ** 2))


def _misfit(simulator: Simulator, rows: pd.DataFrame, real: np.ndarray, truth: dict) -> float:
    """The root mean squared miss of the best fit within the priors, over the noise."""
    best = least_squares(
        lambda values: simulator.formula(**rows, **dict(zip(truth, values, strict=True))) - real,
        list(truth.values()),
        bounds=np.array(list(simulator.parameters.values())).T,
    )
    return float(np.sqrt(np.mean(best.fun**2)) / simulator.noise)


def experiment(
    simulator: Simulator, seed: int, kind: str | None = None, size: float = 0.0
) -> tuple[pd.DataFrame, pd.Series]:
    """A table of runs and measurements, and the true parameters, which change with the seed.

    The missing physics is scaled until the best fit misses by `size` times the noise.
    """
    rng = np.random.default_rng(seed)

    def draw(ranges: Ranges, count: int) -> pd.DataFrame:
        return pd.DataFrame({name: rng.uniform(*ends, count) for name, ends in ranges.items()})

    runs = draw(simulator.inputs | simulator.parameters, simulator.runs)
    rows = draw(simulator.inputs, simulator.measurements)
    truth = {
        name: lower + (upper - lower) * rng.uniform(0.1, 0.9)
        for name, (lower, upper) in simulator.parameters.items()
    }
    real = np.asarray(simulator.formula(**rows, **truth))
    if kind is not None:
        shape = _missing(simulator, kind, rows, truth)
        shape = shape * simulator.noise / np.sqrt(np.mean(shape**2))
        scale = brentq(lambda s: _misfit(simulator, rows, real + s * shape, truth) - size, 0, 1e4)
        real = real + scale * shape
    measured = rows.assign(y=real + rng.normal(0, simulator.noise, len(rows)), kind="lab")
    simulated = runs.assign(y=simulator.formula(**runs), kind="model")
    return pd.concat([simulated, measured], ignore_index=True), pd.Series(truth)
