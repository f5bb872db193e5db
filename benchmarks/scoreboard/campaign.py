"""One campaign's trials: it gives every method the same readings, and keeps it to the budget."""

from typing import Any

import numpy as np

from benchmarks.scoreboard.problem import Problem, hypervolume

# The shares of the budget at which a campaign is read: a third, and then the second half.
READINGS = np.array([4, 6, 7, 8, 9, 10, 11, 12]) / 12
TOLERANCE = 1e-6  # of a sum of costs


class Campaign:
    def __init__(self, problem: Problem, seed: int) -> None:
        self.problem = problem
        self.seed = seed
        self.rows = np.empty((0, problem.dim + 1))
        self.Y = np.empty((0, len(problem.metrics)))
        self.costs = np.empty(0)
        self.history = self.rows
        if problem.history_rows:
            earlier = problem.pool[problem.pool[:, -1] == 1]
            self.history = np.random.default_rng(seed).permutation(earlier)[: problem.history_rows]
        # By reading, the design on which a method would spend its last trial if it ended there.
        self.recommended: dict[int, np.ndarray] = {}
        self._errors = np.random.default_rng([seed, 1])

    @property
    def y(self) -> np.ndarray:
        return self.Y[:, 0]

    @property
    def spent(self) -> float:
        return float(self.costs.sum())

    @property
    def left(self) -> float:
        return self.problem.budget + TOLERANCE - self.spent

    def evaluate(self, row: np.ndarray) -> float:
        """Only the target is noisy, so its nth trial has the same error under every method."""
        problem = self.problem
        cost = problem.cost(row[-1])
        if problem.cost_factor is not None:  # it may overrun, and is then not scored
            cost = cost * problem.cost_factor(row[None, :-1])[0]
        elif cost > self.left:
            raise ValueError(f"A trial of source {row[-1]} would exceed the budget.")
        values = problem.outputs(row[None]).astype(float)
        if row[-1] == 0:
            values[0, 0] += problem.noise * self._errors.normal()
        self.rows = np.vstack([self.rows, row])
        self.Y = np.vstack([self.Y, values])
        self.costs = np.append(self.costs, cost)
        return float(values[0, 0])

    def ranked(self) -> np.ndarray:
        """The rows from the best reading down. Those that break a limit follow, by how far."""
        return self.rows[np.lexsort([self.y, self.problem.excess(self.Y)])]

    def record(self) -> dict[str, Any]:
        """Each trial's cost and, for the target, its noise-free regret in standard deviations.

        A design that breaks a limit has the `blind` regret. With several objectives, a trial's
        regret is the share of the best hypervolume that is still missing after it.
        """
        problem = self.problem

        def scaled(value: float) -> float:
            return float(f"{max(value - problem.optimum, 0) / problem.std:.4g}")

        def regret(design: np.ndarray) -> float:
            values = problem.outputs(np.append(design, 0)[None])
            return scaled(problem.mean if problem.excess(values)[0] else values[0, 0])

        def trial_regret(i: int) -> float:
            if not problem.reference:
                return regret(self.rows[i, :-1])
            so_far = self.Y[: i + 1][self.rows[: i + 1, -1] == 0]
            return scaled(-hypervolume(so_far, problem.reference))

        record = {
            "budget": problem.budget,
            "blind": scaled(problem.mean),
            "costs": [round(float(cost), 9) for cost in self.costs],
            "regrets": [None if row[-1] else trial_regret(i) for i, row in enumerate(self.rows)],
        }
        if self.recommended:
            designs = map(self.recommended.get, range(len(READINGS)))
            record["recommended"] = [None if x is None else regret(x) for x in designs]
        return record
