"""The designs in a user's table, as Ax's parameters."""

from collections.abc import Collection, Iterable, Sequence
from itertools import compress
from typing import Any

import pandas as pd
from ax.core.parameter import (
    ChoiceParameter,
    DerivedParameter,
    FixedParameter,
    Parameter,
    ParameterType,
    RangeParameter,
)

from ax_integration.space.axis import Axis, choices_of
from ax_integration.space.encoder import Encoder, Parameters
from botorch_gpplus import tables

# Adding up steps spoils the digits after these.
PRINTED_DIGITS = 12


def read_table(
    encoder: Encoder,
    given: tables.Table,
    argument: str,
    others: Iterable[Any] = (),
    *,
    results: Collection[str] = (),
    sheet: str | None = None,
    written: Collection[str] = (),
) -> pd.DataFrame:
    """A table with its headers spelt as the parameters are, and the `others` that will be read.

    The keywords are those of `tables.read_table`.
    """
    parameters = encoder.search_space.parameters
    return tables.read_table(
        given,
        argument,
        [*parameters, *others],
        known_labels(encoder),
        results=results,
        sheet=sheet,
        written=written,
    )


def known_labels(encoder: Encoder) -> dict[str, list[Any]]:
    """The labels of each parameter that holds text."""
    return {
        name: choices_of(parameter)
        for name, parameter in encoder.search_space.parameters.items()
        if isinstance(parameter, ChoiceParameter | FixedParameter) and parameter.python_type is str
    }


def read_points(
    encoder: Encoder, table: pd.DataFrame, argument: str, within_bounds: bool
) -> list[Parameters]:
    """Each row's parameters, with Ax's own types.

    A label must be today's or a past trial's, since any other is as likely a typing error. A
    number may lie outside today's values, unless `within_bounds`. The cell of an inactive
    parameter is not read.
    """
    parameters = encoder.search_space.parameters
    branches = encoder.branches
    points: list[Parameters] = [{} for _ in range(len(table))]
    for name in sorted(parameters, key=lambda name: len(branches.needs(name))):
        if isinstance(parameter := parameters[name], DerivedParameter):
            continue
        rows = points
        part = table
        if name in branches.conditions:
            active = [branches.is_active(name, point) for point in points]
            if not any(active):
                continue
            rows = list(compress(points, active))
            part = table[active]
        values = _read_parameter(encoder, parameter, part, argument, within_bounds)
        for point, value in zip(rows, values, strict=True):
            point[name] = value
    return points


def _read_parameter(
    encoder: Encoder, parameter: Parameter, table: pd.DataFrame, argument: str, within_bounds: bool
) -> list[Any]:
    name = parameter.name
    if name not in table.columns and isinstance(parameter, FixedParameter):
        return [parameter.value] * len(table)
    if _left_to_backfill(table, name, parameter.backfill_value):
        return [parameter.backfill_value] * len(table)
    values = tables.column_of(table, name, argument)
    if parameter.backfill_value is not None:
        values = values.astype(object).mask(tables.is_blank(values), parameter.backfill_value)
    labels = encoder.axes[encoder.names.index(name)].labels if name in encoder.names else None
    assert isinstance(parameter, RangeParameter | ChoiceParameter | FixedParameter)
    return _read_column(values, parameter, labels, within_bounds)


def unknown_labels(axis: Axis, values: pd.Series) -> list[Any]:
    """The labels in `values` that `axis` lacks. A misspelt form of one that it has is not new."""
    known = axis.labels or ([] if axis.parameter.parameter_type.is_numeric else axis.values)
    if not known:
        return []
    match = tables.Matcher([printed(axis.parameter, label) for label in known])
    labels = dict.fromkeys(map(tables.plain, values[~tables.is_blank(values)]))
    new = [label for label in labels if not match(printed(axis.parameter, label))]
    if axis.parameter.parameter_type.is_numeric:  # text among them is left for reading to report
        return [label for label in new if not isinstance(label, str)]
    return [label for label in new if isinstance(label, type(known[0]))]


def metrics_in(
    table: pd.DataFrame,
    wanted: Sequence[str],
    known: Collection[str],
    others: Collection[str],
    argument: str,
) -> list[str]:
    """The `known` metrics that have a column. A `wanted` one may be absent, but not misspelt.

    `others` are the columns that have another role, and so are not a misspelt metric.
    """
    if wanted and not set(wanted) & set(table.columns):
        tables.column_of(table, wanted[0], argument)
    tables.refuse_misspelt(table, wanted, {*known, *others}, argument)
    return sorted(set(known) & set(table.columns))


def _left_to_backfill(table: pd.DataFrame, name: str, backfill_value: Any) -> bool:
    spelt = {tables.folded(str(column)) for column in table.columns}
    return backfill_value is not None and tables.folded(name) not in spelt


def _read_column(
    values: pd.Series,
    parameter: RangeParameter | ChoiceParameter | FixedParameter,
    labels: list[Any] | None,
    within_bounds: bool,
) -> list[Any]:
    kind = parameter.parameter_type
    if isinstance(parameter, RangeParameter):
        choices = []
    else:
        choices = labels or choices_of(parameter)
        if labels or within_bounds or not kind.is_numeric:
            spelt = choices
            if kind is ParameterType.FLOAT:
                found = [printed(parameter, number) for number in tables.read_numbers(values)]
                values = pd.Series(found, values.index, name=values.name)
                spelt = [printed(parameter, choice) for choice in choices]
            return [choices[i] for i in tables.read_codes(values, spelt)]
    numbers = tables.read_numbers(values)
    if isinstance(parameter, RangeParameter) and within_bounds:
        bounds = (parameter.lower, parameter.upper)
        outside = (numbers < bounds[0]) | (numbers > bounds[1])
        tables.refuse(
            values,
            outside,
            f"lies outside the bounds {bounds}",
            "Correct those values, or widen the bounds.",
        )
    if kind is ParameterType.INT:
        tables.refuse(values, numbers % 1 != 0, "should hold integers", "Round them.")
    exact = {printed(parameter, choice): choice for choice in choices}
    return [parameter.cast(exact.get(printed(parameter, v), v)) for v in numbers.tolist()]


def printed(parameter: Parameter, value: Any) -> Any:
    """A value as it was meant. Ax builds steps by addition: 0.30000000000000004, or 5e-17 for 0."""
    if not isinstance(value, float):
        return value
    if isinstance(parameter, ChoiceParameter) and parameter.parameter_type.is_numeric:
        lowest: Any = parameter.values[0]
        value = 0.0 if abs(value) < -lowest * 10.0**-PRINTED_DIGITS else value
    return float(f"{value:.{PRINTED_DIGITS}g}")
