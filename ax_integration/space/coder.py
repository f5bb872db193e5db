"""Between Ax's parameters and the model's columns: codes for labels, [0, 1] for the rest."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from ax.core.parameter import (
    ChoiceParameter,
    DerivedParameter,
    FixedParameter,
    ParameterType,
    RangeParameter,
)
from ax.core.search_space import SearchSpace
from ax.exceptions.core import UnsupportedError
from torch import Tensor

from ax_integration.settings import GPPlusSettings, SettingsError
from botorch_gpplus import tables
from botorch_gpplus.acquisition.space import Constraint, Space

Parameters = dict[str, Any]
# A range with more values than this is searched as if continuous, and then rounded.
MAX_GRID = 100_000


class Axis:
    """One parameter's column.

    Attributes:
        values: Every value it can take, unless it is continuous.
        by_position: Whether a value's place in `values` stands for it, rather than its size.
    """

    def __init__(self, parameter: RangeParameter | ChoiceParameter, is_source: bool) -> None:
        self.parameter, self.name = parameter, parameter.name
        self.values: list[Any] | None = None
        self.unordered = self.by_position = False
        self.log, self.logit = parameter.log_scale, getattr(parameter, "logit_scale", False)
        if isinstance(parameter, ChoiceParameter):
            self.values = list(parameter.values)
            numeric = parameter.parameter_type.is_numeric
            # Ax calls every two-level choice ordered.
            self.unordered = is_source or not parameter.is_ordered
            self.unordered |= not numeric and len(self.values) == 2
            self.by_position = self.unordered or not numeric
            limits = (
                (0, len(self.values) - 1)
                if self.by_position
                else (min(self.values), max(self.values))
            )
            self.log &= not self.by_position
        else:
            limits = (parameter.lower, parameter.upper)
            digits = 0 if parameter.parameter_type is ParameterType.INT else parameter.digits
            if (
                digits is not None
                and (count := round((limits[1] - limits[0]) * 10**digits)) < MAX_GRID
            ):
                self.values = [
                    parameter.cast(v) for v in np.linspace(*limits, count + 1).round(digits)
                ]
        self.limits = limits
        if self.values is not None:
            self.grid = self.encode(self.values)

    def _warp(self, x: Any) -> Any:
        return np.log(x) if self.log else np.log(x / (1 - x)) if self.logit else x

    def numbers(self, values: Sequence[Any]) -> np.ndarray:
        """Numeric values as they are, and others as their place in the list of choices."""
        if not self.by_position:
            return np.asarray(values, dtype=float)
        return tables.read_codes(pd.Series(values, name=self.name, dtype=object), self.values or [])

    def encode(self, values: Sequence[Any]) -> np.ndarray:
        if self.unordered:
            return self.numbers(values).astype(float)
        lower, upper = self._warp(np.asarray(self.limits, dtype=float))
        return (self._warp(self.numbers(values)) - lower) / (upper - lower)

    def natural(self, column: Tensor) -> Tensor:
        """The differentiable inverse of `encode`, as far as `numbers`."""
        if self.unordered:
            return column
        lower, upper = self._warp(np.asarray(self.limits, dtype=float)).tolist()
        x = lower + (upper - lower) * column
        return x.exp() if self.log else x.sigmoid() if self.logit else x

    def decode(self, coordinate: Tensor) -> Any:
        if self.values is not None:
            return self.values[int(np.abs(self.grid - float(coordinate)).argmin())]
        value = min(max(float(self.natural(coordinate)), self.limits[0]), self.limits[1])
        is_integer = self.parameter.parameter_type is ParameterType.INT
        return self.parameter.cast(round(value) if is_integer else value)


class Coder:
    """Encodes the points of a search space, after checking the settings against it."""

    def __init__(
        self, search_space: SearchSpace, settings: GPPlusSettings, device: torch.device
    ) -> None:
        if search_space.is_hierarchical:
            raise UnsupportedError("gpplus_strategy does not support dependent parameters.")
        self.search_space, self.device = search_space, device
        self.sources = source_labels(search_space, settings)
        self.axes = []
        for name, parameter in search_space.parameters.items():
            if name != settings.source and (
                parameter.is_fidelity or getattr(parameter, "is_task", False)
            ):
                raise UnsupportedError(f"Fidelity or task parameter {name!r} must be the source.")
            if isinstance(parameter, RangeParameter | ChoiceParameter):
                self.axes.append(Axis(parameter, name == settings.source))
            elif not isinstance(parameter, FixedParameter | DerivedParameter):
                raise UnsupportedError(f"Parameter {name!r} is a {type(parameter).__name__}.")
        self.names = [axis.name for axis in self.axes]
        self.source_dim = self.names.index(settings.source) if settings.source else None
        self.target = self.sources.index(settings.target_source)
        self.levels = {i: len(a.values or []) for i, a in enumerate(self.axes) if a.unordered}

    def tensor(self, values: Any) -> Tensor:
        return torch.as_tensor(values, dtype=torch.double, device=self.device)

    def encode(self, points: Sequence[Mapping[str, Any]]) -> Tensor:
        columns = [axis.encode([point[axis.name] for point in points]) for axis in self.axes]
        return self.tensor(np.stack(columns, -1))

    def natural(self, X: Tensor) -> Tensor:
        return torch.stack([axis.natural(X[..., i]) for i, axis in enumerate(self.axes)], -1)

    def decode(self, row: Tensor) -> Parameters:
        return self.completed(
            {a.name: a.decode(x) for a, x in zip(self.axes, row.cpu(), strict=True)}
        )

    def completed(self, tunable: Mapping[str, Any]) -> Parameters:
        """Add the fixed and derived parameters, in the search space's order."""
        parameters, point = self.search_space.parameters, dict(tunable)
        point |= {name: p.value for name, p in parameters.items() if isinstance(p, FixedParameter)}
        for name, parameter in parameters.items():
            if isinstance(parameter, DerivedParameter):
                point[name] = parameter.compute(point)
        return {name: point[name] for name in parameters}

    def read(self, table: pd.DataFrame, argument: str) -> list[Parameters]:
        """Each row's tunable parameters, with Ax's own types."""
        columns = {}
        for name, parameter in self.search_space.parameters.items():
            if isinstance(parameter, FixedParameter) and name in table.columns:
                tables.read_codes(table[name], [parameter.value])
        for axis in self.axes:
            values, parameter = tables.column_of(table, axis.name, argument), axis.parameter
            if isinstance(parameter, ChoiceParameter):
                labels: list[Any] = parameter.values
                if parameter.parameter_type is ParameterType.FLOAT:
                    values, labels = _rounded(values, labels)
                columns[axis.name] = [
                    parameter.values[i] for i in tables.read_codes(values, labels)
                ]
                continue
            found = tables.read_numbers(values)
            outside = (found < parameter.lower) | (found > parameter.upper)
            tables.refuse(values, outside, f"leaves the bounds {axis.limits}", "Widen the bounds.")
            if parameter.parameter_type is ParameterType.INT:
                tables.refuse(values, found % 1 != 0, "should hold integers", "Round them.")
            columns[axis.name] = [parameter.cast(value) for value in found.tolist()]
        return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]

    def space(self) -> Space:
        upper = [self.levels.get(i, 2) - 1 for i in range(len(self.axes))]
        choices = {
            i: self.tensor(a.grid).sort().values for i, a in enumerate(self.axes) if a.values
        }
        space = Space(self.tensor([[0] * len(upper), upper]), choices, list(self.levels))
        constraints = self.search_space.parameter_constraints
        space.inequalities = [self._constraint(c) for c in constraints if not c.is_equality]
        space.equalities = [self._constraint(c) for c in constraints if c.is_equality]
        return space

    def _constraint(self, constraint: Any) -> Constraint:
        """Ax's Σ w x ≤ b, as BoTorch's Σ c u ≥ rhs on the unit scale."""
        indices, coefficients, rhs = [], [], -float(constraint.bound)
        for name, weight in constraint.constraint_dict.items():
            axis = self.axes[self.names.index(name)] if name in self.names else None
            if axis is None or axis.by_position or axis.log or axis.logit:
                raise UnsupportedError(f"{constraint} needs {name!r} tunable, on a linear scale.")
            indices.append(self.names.index(name))
            coefficients.append(-float(weight) * (axis.limits[1] - axis.limits[0]))
            rhs += float(weight) * axis.limits[0]
        return torch.tensor(indices, device=self.device), self.tensor(coefficients), rhs


def _rounded(values: pd.Series, labels: Sequence[Any]) -> tuple[pd.Series, list[float]]:
    """Ax builds stepped choices by addition, so its 0.30000000000000004 must match 0.3."""
    found = [float(f"{value:.12g}") for value in tables.read_numbers(values)]
    return pd.Series(found, values.index, name=values.name), [float(f"{v:.12g}") for v in labels]


def source_labels(search_space: SearchSpace, settings: GPPlusSettings) -> list[Any]:
    """The sources in the order of their codes; a single None without a source parameter."""
    if settings.source is None:
        return [None]
    parameter = search_space.parameters.get(settings.source)
    if parameter is None:
        hint = tables.suggestion(settings.source, search_space.parameters)
        raise SettingsError(f"source {settings.source!r} is not a parameter. {hint}")
    if not isinstance(parameter, ChoiceParameter):
        raise SettingsError(f"source {settings.source!r} must be a choice of two or more values.")
    labels = list(parameter.values)
    initial = settings.initial if isinstance(settings.initial, list) else []
    for argument, given in (
        ("target_source", [settings.target_source]),
        ("costs", [label for label, _ in settings.costs]),
        ("initial", [label for label, _ in initial]),
    ):
        for label in given:
            if label not in labels:
                raise SettingsError(
                    f"{argument} names {label!r}, which is not a value of {settings.source!r}. "
                    + tables.suggestion(label, labels)
                )
    missing = [label for label in labels if label not in settings.cost_of]
    if missing and settings.costs:
        raise SettingsError(f"costs has no entry for the sources {missing}.")
    return labels
