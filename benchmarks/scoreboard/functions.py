"""Published test functions, of n designs and the source of each. Source 0 is the target.

All but Currin are from the AVT-331 set (Mainini et al., arXiv:2204.07867).
"""

import numpy as np


def forrester(X: np.ndarray, source: np.ndarray) -> np.ndarray:
    """On [0, 1], with the lowest of its fidelities."""
    x = X[:, 0]
    target = (6 * x - 2) ** 2 * np.sin(12 * x - 4)
    return np.where(source == 0, target, target / 2 + 10 * x - 10)


def rastrigin(X: np.ndarray, source: np.ndarray) -> np.ndarray:
    """Shifted and rotated, on [-0.1, 0.2]², with three resolutions."""
    cos, sin = np.cos(0.2), np.sin(0.2)
    Z = (X - 0.1) @ np.array([[cos, sin], [-sin, cos]])
    coarseness = np.array([0, 0.5, 0.75])[source.astype(int), None]
    error = coarseness * np.cos(np.pi * coarseness * (10 * Z + 0.5)) ** 2
    return (Z**2 + 1 - np.cos(10 * np.pi * Z) + error).sum(1)


def heterogeneous(X: np.ndarray, source: np.ndarray) -> np.ndarray:
    """On [0, 1]². It varies quickly at one end of the first input, and slowly at the other."""
    a, b = X.T
    wave = np.sin(21 * (a - 0.9) ** 4) * np.cos(2 * (a - 0.9))
    target = wave + (a - 0.7) / 2 + 2 * b**2 * np.sin(a * b)
    return np.where(source == 0, target, (target - 2 + a + b) / (5 + a / 4 + b / 2))


def spring_mass(X: np.ndarray, source: np.ndarray) -> np.ndarray:
    """Where the first of two coupled masses is after 6 s, by Runge-Kutta steps of 0.01 or 0.6 s.

    The inputs, on [1, 4]⁴, are the stiffness of the outer and inner springs, and the two masses.
    """
    outer, inner = X[:, 0], X[:, 1]
    stiffness = np.array([[-outer - inner, inner], [inner, -outer - inner]]).transpose(2, 0, 1)
    system = np.zeros((len(X), 4, 4))
    system[:, :2, 2:] = np.eye(2)
    system[:, 2:, :2] = stiffness / X[:, 2:, None]

    def position(steps: int) -> np.ndarray:
        # For a linear system, a step is the exponential's series up to the fourth power.
        step = np.eye(4)
        for order in (4, 3, 2, 1):
            step = np.eye(4) + 6 / steps / order * system @ step
        return np.linalg.matrix_power(step, steps)[:, 0, 0]

    return np.where(source == 0, position(600), position(10))


def paciorek(X: np.ndarray, source: np.ndarray) -> np.ndarray:
    """On [0.3, 1]², with A = 0.5."""
    phase = 1 / X.prod(1)
    return np.sin(phase) - source * 9 * 0.5**2 * np.cos(phase)


def currin(X: np.ndarray, source: np.ndarray) -> np.ndarray:
    """On [0, 1]², negated. The cheap source of Xiong et al. (2013) is a mean of four neighbours."""

    def exact(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        ratio = np.polyval([2300, 1900, 2092, 60], a) / np.polyval([100, 500, 4, 20], a)
        return np.expm1(-0.5 / np.maximum(b, 1e-12)) * ratio

    a, b = X.T
    around = [exact(a + i, b + j) for i in (-0.05, 0.05) for j in (-0.05, 0.05)]
    return np.where(source == 0, exact(a, b), np.mean(around, axis=0))


def zdt(X: np.ndarray, source: np.ndarray, power: float) -> np.ndarray:
    """Zitzler, Deb and Thiele's first or second pair of objectives, with the front moved inside.

    The cheap source is tilted, and has its front a little to one side.
    """
    spread = 1 + 4 * ((X[:, 1:] - 0.3 - 0.08 * source[:, None]) ** 2).sum(1)
    second = spread * (1 - (X[:, 0] / spread) ** power)
    return np.column_stack([X[:, 0], second * (1 - 0.2 * source) + 0.15 * source * X[:, 0]])


def distances(X: np.ndarray, source: np.ndarray, count: int) -> np.ndarray:
    """The squared distances from `count` points, which lie on a curve through the unit cube."""
    angles = 2 * np.pi * np.arange(count)[:, None] / count
    centres = 0.55 + 0.3 * np.sin(angles * (1 + np.arange(X.shape[1]) // 2) + np.arange(X.shape[1]))
    return ((X[:, None] - centres) ** 2).sum(-1)
