"""One Ax parameter as one column of the model: a code for a label, [0, 1] for the rest."""

import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from ax.core.parameter import ChoiceParameter, FixedParameter, ParameterType, RangeParameter
from torch import Tensor

from botorch_gpplus import tables

# A range with more values than this is searched as if continuous, and then rounded.
MAX_GRID = 100_000
# The significant digits that survive the way to the unit scale and back.
DIGITS = 13


class Axis:
    """The column of `parameter`, with room for the values that past trials had, `seen`.

    Today's range maps to [0, 1], and an older number may lie outside it. Retired labels get the
    codes after today's. `is_coded` makes a choice unordered, whatever Ax calls it.

    Attributes:
        values: Every value that may be suggested, unless the parameter is continuous.
        labels: Every value that has a position, if the position stands for it; else None.
        unordered: Whether that position is a code, rather than a rank.
        is_rounded: Whether `decode` gives the very number that rules judged, `rounded`.
    """

    def __init__(
        self,
        parameter: RangeParameter | ChoiceParameter | FixedParameter,
        is_coded: bool,
        seen: Sequence[Any] = (),
    ) -> None:
        self.parameter = parameter
        self.name = parameter.name
        self.values: list[Any] | None = None
        self.labels: list[Any] | None = None
        self.unordered = self.is_rounded = False
        self.log = getattr(parameter, "log_scale", False)
        self.logit = getattr(parameter, "logit_scale", False)
        self.digits = getattr(parameter, "digits", None)
        if isinstance(parameter, RangeParameter):
            self.limits = (parameter.lower, parameter.upper)
            self.values = _steps(parameter)
        else:
            fixed = isinstance(parameter, FixedParameter)
            self.values = values = choices_of(parameter)
            retired = [v for v in dict.fromkeys(seen) if v is not None and v not in values]
            numeric = parameter.parameter_type.is_numeric
            self.unordered = is_coded or not getattr(parameter, "is_ordered", True)
            # Ax calls every two-level choice ordered, and a retired label's rank is not kept.
            self.unordered |= not numeric and (len(values) <= 2 or bool(retired))
            self.unordered |= parameter.is_hierarchical and len(values) <= 2
            if self.unordered or not numeric:
                self.labels = values + retired
                self.limits = (0, len(values) - 1)
                self.log = False
            else:
                span = values + retired if fixed else values
                self.limits = (min(span), max(span))
        if self.values is not None:
            self.grid = self.encode(self.values)

    @property
    def placeholder(self) -> float:
        """The coordinate while it is inactive: a code of its own, or the centre."""
        return len(self.labels or []) if self.unordered else 0.5

    def _warp(self, x: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.log(x) if self.log else np.log(x / (1 - x)) if self.logit else x

    def numbers(self, values: Sequence[Any]) -> np.ndarray:
        """Numbers as they are, labels as their position, and NaN for a missing value."""
        if self.labels is None:
            return np.array([v if isinstance(v, numbers.Real) else np.nan for v in values], float)
        column = pd.Series(values, name=self.name, dtype=object)
        given = column.notna().to_numpy()
        result = np.full(len(values), np.nan)
        result[given] = tables.read_codes(column[given], self.labels)
        return result

    def encode(self, values: Sequence[Any]) -> np.ndarray:
        """Not finite where the scale has no place for a value, as for zero on a log scale."""
        if self.unordered:
            return self.numbers(values)
        lower, upper = self._warp(np.asarray(self.limits, dtype=float))
        return (self._warp(self.numbers(values)) - lower) / (upper - lower)

    def natural(self, column: Tensor) -> Tensor:
        """The differentiable inverse of `encode`, as far as `numbers`."""
        if self.unordered:
            return column
        lower, upper = self._warp(np.asarray(self.limits, dtype=float)).tolist()
        x = lower + (upper - lower) * column
        return x.exp() if self.log else x.sigmoid() if self.logit else x

    def rounded(self, column: Tensor) -> Tensor:
        """A range's `natural` numbers as they were meant: 35, not 35.00000000000001."""
        x = self.natural(column)
        value = x.detach()
        digits = 0 if self.parameter.parameter_type is ParameterType.INT else self.digits
        if digits is None:
            size = (
                value.abs() if self.log or self.logit else value.new_tensor(self.limits).abs().max()
            )
            scale = 10 ** (DIGITS - size.log10().ceil())
        else:
            scale = value.new_tensor(10.0**digits)
        inverse = scale.reciprocal().round()  # 1000 is exact, and 0.001 is not
        value = ((value * scale).round() / scale).where(
            scale >= 1, (value / inverse).round() * inverse
        )
        return value.clamp(*self.limits) + (x - x.detach())

    def position(self, column: Tensor) -> Tensor:
        """A choice's place in `labels`, or else in `values`."""
        if self.unordered:
            return column.where(column < len(self.labels or []), math.nan)
        return (column.unsqueeze(-1) - column.new_tensor(self.grid)).abs().argmin(-1).to(column)

    def decode(self, coordinate: Tensor) -> Any:
        if self.values is not None:
            return self.values[int(np.abs(self.grid - float(coordinate)).argmin())]
        number = self.rounded(coordinate) if self.is_rounded else self.natural(coordinate)
        value = min(max(float(number), self.limits[0]), self.limits[1])
        if coordinate in (0, 1):  # a log scale would miss its bound by rounding
            value = self.limits[int(coordinate)]
        is_integer = self.parameter.parameter_type is ParameterType.INT
        return self.parameter.cast(round(value) if is_integer else value)


def choices_of(parameter: ChoiceParameter | FixedParameter) -> list[Any]:
    return [parameter.value] if isinstance(parameter, FixedParameter) else list(parameter.values)


def _steps(parameter: RangeParameter) -> list[Any] | None:
    digits = 0 if parameter.parameter_type is ParameterType.INT else parameter.digits
    if digits is None:
        return None
    count = round((parameter.upper - parameter.lower) * 10**digits)
    if count >= MAX_GRID:
        return None
    steps = np.linspace(parameter.lower, parameter.upper, count + 1)
    return [parameter.cast(value) for value in steps.round(digits)]
