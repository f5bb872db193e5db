"""What the names in `forbid` stand for: each parameter's value, read off the model's columns."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import torch
from ax.core.parameter import DerivedParameter, FixedParameter, RangeParameter
from ax.core.search_space import SearchSpace
from torch import Tensor

from ax_integration.space.axis import Axis
from ax_integration.space.branches import Branches
from botorch_gpplus.modules.dependents import is_active
from botorch_gpplus.space.forbidden import Variable
from botorch_gpplus.space.search_space import ROUNDING


class Readings:
    """Each parameter as the user will be given it, and NaN where it is inactive.

    Args:
        points: The points that the rows stand for, if known. Their numbers are then read as they
            are, where a column would give them only to thirteen digits.
    """

    def __init__(
        self,
        search_space: SearchSpace,
        axes: Sequence[Axis],
        branches: Branches,
        points: Sequence[Mapping[str, Any]] | None = None,
    ) -> None:
        self.parameters = search_space.parameters
        self.branches = branches
        self.points = points
        self.axes = {axis.name: (i, axis) for i, axis in enumerate(axes)}

    def variables(self) -> dict[str, Variable]:
        found = {name: self._variable(name) for name in self.parameters}
        return {
            name: variable._replace(read=partial(self._where_active, name, variable))
            for name, variable in found.items()
        }

    def _variable(self, name: str) -> Variable:
        parameter = self.parameters[name]
        if isinstance(parameter, DerivedParameter):
            inputs = [self._variable(used) for used in parameter.parameter_names_to_weights]
            if not parameter.parameter_type.is_numeric:
                return inputs[0]  # Ax allows only a plain copy of a label
            columns = frozenset[int]().union(*(variable.columns for variable in inputs))
            return Variable(partial(_derived, parameter, inputs), columns)
        if name not in self.axes:
            assert isinstance(parameter, FixedParameter)
            return Variable(lambda X: torch.zeros_like(X[:, 0]), labels=[parameter.value])
        column, axis = self.axes[name]

        def locate(value: Any) -> tuple[int, float]:
            return column, float(axis.encode([value])[0])

        if not isinstance(parameter, RangeParameter):
            labels = axis.labels or axis.values
            return Variable(lambda X: axis.position(X[:, column]), labels=labels, locate=locate)
        if self.points is not None:
            given = axis.numbers([point.get(name) for point in self.points])
            return Variable(lambda X: X.new_tensor(given))
        return Variable(lambda X: axis.rounded(X[:, column]), frozenset([column]), locate=locate)

    def _where_active(self, name: str, variable: Variable, X: Tensor) -> Tensor:
        def has_value(parent: str, value: Any) -> Tensor:
            column, axis = self.axes[parent]
            return (X[:, column] - float(axis.encode([value])[0])).abs() < ROUNDING

        values = variable.read(X)
        active = is_active(name, self.branches.conditions, has_value)
        return values if active is True else values.where(active, math.nan)


def _derived(parameter: DerivedParameter, inputs: Sequence[Variable], X: Tensor) -> Tensor:
    total = torch.zeros_like(X[:, 0])
    for weight, variable in zip(parameter.parameter_names_to_weights.values(), inputs, strict=True):
        values = variable.read(X)
        if variable.labels is not None:
            table = X.new_tensor([*variable.labels, math.nan])
            values = table[values.nan_to_num(len(variable.labels)).long()]
        total = total + weight * values
    return parameter.intercept + total
