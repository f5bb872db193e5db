"""What a problem is. Each is minimised, source 0 is the target, and a target trial costs 1."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from scipy.stats import qmc

Kind = Literal[
    "good",
    "partly related",
    "misleading",
    "one source",
    "constrained",
    "objectives",
    "history",
    "learnt costs",
    "batches",
]


@dataclass(frozen=True, eq=False)
class Problem:
    """A row is a design with its source as one more column."""

    name: str
    kind: Kind
    set_aside: bool
    # Noise-free values of n designs (n x d), at one source or at one for each design.
    truth: Callable[[np.ndarray, np.ndarray | float], np.ndarray]
    bounds: np.ndarray  # 2 x d
    costs: tuple[float, ...]
    budget: float
    optimum: float
    mean: float  # of the target, over the box or the pool
    std: float
    levels: dict[int, int] = field(default_factory=dict)  # of the columns that hold labels
    pool: np.ndarray | None = None  # the only rows that may be tried, once each
    noise: float = 0.0  # the standard deviation of a target reading's error
    batch: int = 1
    continuous: bool = False  # if so, the source is any number from 0 to 1, the cheapest
    # As `truth`, but n x m: the objectives, and then the outputs that have `limits`.
    several: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None
    limits: tuple[float, ...] = ()  # upper ones
    reference: tuple[float, ...] = ()  # of several objectives, whose `optimum` is a hypervolume
    history_rows: int = 0  # so many of source 1's designs are known, and it can't be asked
    cost_factor: Callable[[np.ndarray], np.ndarray] | None = (
        None  # of n designs; no method knows it
    )

    @property
    def dim(self) -> int:
        return self.bounds.shape[1]

    def cost(self, source: np.ndarray | float) -> np.ndarray:
        return np.interp(source, range(len(self.costs)), self.costs)

    @property
    def num_objectives(self) -> int:
        return len(self.reference) or 1

    @property
    def metrics(self) -> list[str]:
        return ["y", *(f"y{i}" for i in range(1, self.num_objectives + len(self.limits)))]

    def outputs(self, rows: np.ndarray) -> np.ndarray:
        """The noise-free `metrics` of n rows."""
        if not len(rows):
            return np.empty((0, len(self.metrics)))
        if self.several is None:
            return self.truth(rows[:, :-1], rows[:, -1])[:, None]
        return self.several(rows[:, :-1], rows[:, -1])

    def excess(self, Y: np.ndarray) -> np.ndarray:
        """By what share of its limits each row of outputs exceeds them, in all."""
        return np.maximum(Y[:, self.num_objectives :] / self.limits - 1, 0).sum(1)

    def designs(self, source: int) -> np.ndarray:
        """The pool's designs for one source."""
        return self.pool[self.pool[:, -1] == source, :-1]


def hypervolume(Y: np.ndarray, reference: tuple[float, ...]) -> float:
    """The share of the box from the origin to `reference` that the n x m values dominate."""
    points = qmc.Sobol(len(reference), seed=0).random_base2(15) * reference
    dominated = np.zeros(len(points), dtype=bool)
    for y in Y:
        dominated |= (points >= y).all(1)
    return float(dominated.mean())


def sobol_designs(bounds: np.ndarray, levels: dict[int, int], count: int, seed: int) -> np.ndarray:
    engine = qmc.Sobol(bounds.shape[1], seed=seed)
    unit = engine.random_base2(int(count).bit_length())[:count]
    X = qmc.scale(unit, *bounds)
    for column, size in levels.items():
        X[:, column] = np.floor(unit[:, column] * size)
    return X
