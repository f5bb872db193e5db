"""Constrained designs. Each maps n designs and their sources to the objective and the constraints.

As in engineering, the objective is known exactly, and a cheap source errs only in the constraints.
"""

import numpy as np

from benchmarks.scoreboard import bracket


def coarse(exact: np.ndarray, unit: np.ndarray, source: np.ndarray) -> np.ndarray:
    """A coarse model reads each load 7% to 23% low, by a share that varies over the unit cube."""
    phases = 3 * unit.mean(1, keepdims=True) + 2 * unit[:, :1] + 2 * np.arange(1, exact.shape[1])
    loads = exact[:, 1:] * (1 - source[:, None] * (0.15 + 0.08 * np.sin(phases)))
    return np.column_stack([exact[:, 0], loads])


def mesh(X: np.ndarray, source: np.ndarray) -> np.ndarray:
    """The bracket's mass, stress and sag, by finite elements on a fine or a coarse mesh."""
    materials, rigs = list(bracket.MATERIALS), list(bracket.MESHES)
    results = [
        bracket.solve(*x[:3], materials[int(x[3])], rigs[int(s)])
        for x, s in zip(X, source, strict=True)
    ]
    return np.array([[r["mass"], r["stress"], r["sag"]] for r in results])


def cantilever(X: np.ndarray) -> np.ndarray:
    """Svanberg's (1987) beam of five hollow sections: its weight and its deflection."""
    return np.column_stack([0.0624 * X.sum(1), X**-3.0 @ [61, 37, 19, 7, 1]])


def gramacy(X: np.ndarray) -> np.ndarray:
    """The toy problem of Gramacy et al. (2016), with its constraints as loads of at most 1."""
    a, b = X.T
    wave = 1.5 - a - 2 * b - 0.5 * np.sin(2 * np.pi * (a**2 - 2 * b))
    return np.column_stack([a + b, 1 + wave / 2, (a**2 + b**2) / 1.5])


def column(X: np.ndarray) -> np.ndarray:
    """Rao's tubular column: its cost, and its load over those at which it yields and buckles."""
    d, t = X.T
    buckling = 8 * 2500 * 250**2 / (np.pi**3 * 0.85e6 * d * t * (d**2 + t**2))
    return np.column_stack([9.82 * d * t + 2 * d, 2500 / (np.pi * d * t * 500), buckling])


def truss(X: np.ndarray) -> np.ndarray:
    """Nowacki's three-bar truss: its volume, and two stresses over their limit."""
    a, b = X.T
    outer = (2**0.5 * a + b) / (2**0.5 * a**2 + 2 * a * b)
    return np.column_stack([100 * (2 * 2**0.5 * a + b), outer, 1 / (a + 2**0.5 * b)])
