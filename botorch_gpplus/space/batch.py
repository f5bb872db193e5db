"""Linear constraints between the points of a batch, for a search that picks one point at a time."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from scipy.optimize import Bounds, LinearConstraint, milp
from torch import Tensor

from botorch_gpplus.space.search_space import REPORTED_ROUNDING, Constraint, Space


class BatchConstraints:
    """BoTorch's inter-point constraints, whose `indices` are `k x 2`: a point and a column.

    Linear programs over the whole batch say how far the next point may go in each constraint, so
    that the later points can still meet them all.

    Args:
        space: Of one point.
        q: The size of the batch.
        inequalities: For Σ c x ≥ rhs.
        equalities: For Σ c x = rhs.
    """

    def __init__(
        self,
        space: Space,
        q: int,
        inequalities: Sequence[Constraint],
        equalities: Sequence[Constraint],
    ) -> None:
        self.space = space
        self.shape = (q, space.bounds.shape[-1])
        self.between = [self._dense(c) for c in (*inequalities, *equalities)]
        self.rows = []
        kinds = [(*inequalities, *space.inequalities), (*equalities, *space.equalities)]
        for is_equality, constraints in enumerate(kinds):
            for indices, coefficients, rhs in constraints:
                dense = self._dense((indices, coefficients, rhs))
                matrix = dense.ravel() if dense.ndim > 1 else np.kron(np.eye(q), dense)
                self.rows.append(LinearConstraint(matrix, rhs, rhs if is_equality else np.inf))
        self.is_integer = np.zeros(self.shape)
        for column, values in space.choices.items():
            self.is_integer[:, column] = bool((values % 1 == 0).all())

    def _dense(self, constraint: Constraint) -> np.ndarray:
        """The coefficients as `q x d`, or as `d` if they hold for each point alone."""
        indices, coefficients, _ = constraint
        dense = np.zeros(self.shape[-indices.ndim :])
        where = tuple(indices.reshape(len(indices), -1).T.cpu().numpy())
        np.add.at(dense, where, coefficients.cpu().numpy())
        return dense

    def space_after(self, chosen: Tensor) -> Space:
        """What is left for the point that follows the `n x d` `chosen` ones."""
        space = self.space
        point = len(chosen)
        limits = np.repeat(space.bounds.cpu().numpy()[:, None], self.shape[0], 1)
        limits[:, :point] = chosen.nan_to_num().cpu().numpy()
        for weights in np.unique([dense[point] for dense in self.between], axis=0):
            if len(columns := weights.nonzero()[0]):
                weights = weights / weights[columns[0]]
                least, most = (s * self._least(s * weights, point, limits) for s in (1, -1))
                space = _between(space, space.bounds.new_tensor(weights), least, most)
        return space

    def _least(self, weights: np.ndarray, point: int, limits: np.ndarray) -> float:
        objective = np.zeros(self.shape)
        objective[point] = weights
        found = milp(
            objective.ravel(),
            integrality=self.is_integer.ravel(),
            bounds=Bounds(*limits.reshape(2, -1)),
            constraints=self.rows,
        )
        if not found.success:
            raise ValueError(
                "No batch was found that meets the constraints between its points"
                + (f", once the first {point} had been chosen." if point else ".")
            )
        return found.fun


def _between(space: Space, weights: Tensor, least: float, most: float) -> Space:
    """The part of `space` where least ≤ weights · x ≤ most. A lone weight must be 1."""
    (columns,) = weights.nonzero().T
    if len(columns) > 1:
        sides = [(columns, weights[columns], least), (columns, -weights[columns], -most)]
        return space.constrained([*space.inequalities, *sides], space.equalities)
    column = int(columns)
    bounds = space.bounds.clone()
    if (
        column not in space.choices
        and most - least < REPORTED_ROUNDING * bounds.diff(dim=0)[0, column]
    ):
        return space.fixed({column: least})
    bounds[:, column] = torch.as_tensor([least, most], dtype=bounds.dtype)
    if column not in space.choices:
        return replace(space, bounds=bounds)
    values = space.choices[column]
    values = values[(values - values.clamp(least, most)).abs() <= REPORTED_ROUNDING]
    if not len(values):
        raise ValueError(f"The constraints between points leave no value for column {column}.")
    bounds[:, column] = values[[0, -1]]
    return replace(space, bounds=bounds, choices={**space.choices, column: values})
