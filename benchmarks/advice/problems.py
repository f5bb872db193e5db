"""Functions to maximise on the unit cube, each with a cheap source that is more or less related."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from botorch import test_functions

Function = Callable[[np.ndarray], np.ndarray]
NUM_FEATURES = 200
# The cheap source's correlation with the target's function, before chance adds to it.
SHARES = {"close": 0.95, "loose": 0.7, "unrelated": 0.0}
NO_SOURCE = "no source"


def smooth(dim: int, rng: np.random.Generator, stretch: np.ndarray | float = 1) -> Function:
    """A draw from a Gaussian process of unit variance, by random Fourier features."""
    lengths = rng.uniform(0.3, 1, (dim, 1))
    frequencies = stretch * rng.normal(size=(dim, NUM_FEATURES)) / lengths
    phases = rng.uniform(0, 2 * np.pi, NUM_FEATURES)
    weights = rng.normal(size=NUM_FEATURES) * (2 / NUM_FEATURES) ** 0.5
    return lambda X: np.cos(X @ frequencies + phases) @ weights


def rough(dim: int, rng: np.random.Generator) -> Function:
    """The same with a Matérn-3/2 kernel, whose frequencies follow Student's t."""
    return smooth(dim, rng, np.sqrt(3 / rng.chisquare(3, NUM_FEATURES)))


def classic(make: Callable, dim: int, rng: np.random.Generator) -> Function:
    """One of BoTorch's test functions, with a mean of zero and a standard deviation of one."""
    function = make()

    def raw(X: np.ndarray) -> np.ndarray:
        lower, upper = function.bounds
        points = (lower + (upper - lower) * torch.tensor(X)).clamp(lower, upper)
        return -function.evaluate_true(points).numpy()

    usual = raw(rng.random((4096, dim)))
    return lambda X: (raw(X) - usual.mean()) / usual.std()


# The answers were developed on these,
DEVELOPMENT = {
    "Smooth-3": (smooth, 3),
    "Rough-3": (rough, 3),
    "Hartmann-3": (partial(classic, partial(test_functions.Hartmann, 3)), 3),
}
# and nothing was chosen on these.
SET_ASIDE = {
    "Smooth-5": (smooth, 5),
    "Rough-2": (rough, 2),
    "Rough-4": (rough, 4),
    "Branin": (partial(classic, test_functions.Branin), 2),
    "Hartmann-4": (partial(classic, partial(test_functions.Hartmann, 4)), 4),
    "StyblinskiTang-3": (partial(classic, partial(test_functions.StyblinskiTang, 3)), 3),
}


@dataclass(frozen=True)
class Problem:
    dim: int
    target: Function
    cheap: Function | None

    @classmethod
    def draw(cls, name: str, source: str, rng: np.random.Generator) -> "Problem":
        make, dim = (DEVELOPMENT | SET_ASIDE)[name]
        target = make(dim, rng)
        if source == NO_SOURCE:
            return cls(dim, target, None)
        other = smooth(dim, rng)
        share = SHARES[source]
        return cls(dim, target, lambda X: 1 + share * target(X) + (1 - share**2) ** 0.5 * other(X))
