"""Working out the role of each column of a table: numeric, categorical, source or parameter."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from botorch_gpplus.tables.cells import Label, Name, folded, is_blank, plain
from botorch_gpplus.tables.header import column_of, is_unnamed
from botorch_gpplus.tables.kinds import looks_categorical, refuse_ids
from botorch_gpplus.tables.labels import find_labels, spelt_alike
from botorch_gpplus.tables.matching import Matcher
from botorch_gpplus.tables.messages import TableError, refuse, suggestion
from botorch_gpplus.tables.reading import Column


def find_columns(
    table: pd.DataFrame,
    response: Name | list[Name],
    source: Name | None,
    categorical: list[Name],
    numeric: list[Name],
    priors: Mapping[Name, Any],
    inputs: list[Name] | None = None,
) -> list[Column]:
    """The model's inputs, sorted by name so that the table's order changes nothing.

    Args:
        table: The rows of data.
        response: The column, or the columns, to predict.
        source: The column of sources, which comes last.
        categorical: Columns declared to hold labels.
        numeric: Columns declared to hold numbers.
        priors: Its keys are the calibration parameters, which are always read.
        inputs: The columns to read. If None, all that have no other role.
    """
    responses = [*response] if isinstance(response, list | tuple) else [response]
    last = [] if source is None else [source]
    roles = [*responses, *dict.fromkeys(categorical + last), *dict.fromkeys([*numeric, *priors])]
    for name in [*roles, *(inputs or [])]:
        column_of(table, name)
        if roles.count(name) > 1 or (name in responses and name in (inputs or [])):
            raise TableError(f"Column {name!r} is given two roles that exclude each other.")
    if inputs is None:
        # Separators at the ends of a file's lines leave columns with no name and no values.
        read = [n for n in table.columns if not (is_unnamed(n) and is_blank(table[n]).all())]
    else:
        read = list(dict.fromkeys([*inputs, *priors]))
        if unread := [name for name in categorical + numeric if name not in read + last]:
            raise TableError(f"{unread} are declared categorical or numeric, but not in inputs.")
    names = sorted((plain(n) for n in read if n not in (*responses, *last)), key=str)
    if not names or not all(isinstance(name, Name) for name in names):
        raise TableError(f"table needs input columns, named by text or integers; it has {names}.")
    columns = []
    for name in names + last:
        values = table[name]
        is_categorical = name in categorical + last
        if name not in roles:
            is_categorical = looks_categorical(values)
            if inputs is None:
                refuse_ids(values, is_categorical, only_input=len(names) == 1)
        labels = None
        if is_categorical:
            declared = name in categorical
            sources = name in last
            values = values if declared else spelt_alike(values, sources)
            labels = find_labels(values, declared, sources=sources)
        columns.append(Column(name, labels, may_be_blank=name in priors))
    return columns


def lacking_inputs(table: pd.DataFrame, source: Name, names: list[Name]) -> pd.DataFrame:
    """A mask of the cells in `names` whose column is blank in all rows of their source."""
    blank = pd.DataFrame({name: is_blank(table[name]) for name in names}, dtype=bool)
    sources = np.array([folded(str(plain(cell))) for cell in column_of(table, source)])
    blank = blank.loc[:, blank.any() & ~blank.all()]
    return blank.groupby(sources).transform("all") if blank.size else blank


def with_stand_ins(table: pd.DataFrame, lacking: pd.DataFrame) -> pd.DataFrame:
    """The table with another row's value in those cells, so that its columns can be read."""
    table = table.copy()
    for name, mask in lacking.items():
        values = table[name]
        table[name] = values.mask(
            mask.to_numpy(), values[~is_blank(values)].iloc[0]
        ).infer_objects()
    return table


def find_target(
    table: pd.DataFrame, source: Column | None, label: Label | None, priors: Mapping[Name, Any]
) -> int | None:
    if source is None:
        if label is not None or priors:
            raise TableError("target_source and calibration_priors need a source column.")
        return None
    labels = source.labels or []
    codes = source.read(table)
    choices = labels
    if priors:
        blank = np.stack([is_blank(table[name]) for name in priors], -1)
        measured = [code for code in range(len(labels)) if blank[codes == code].mean() > 0.5]
        for name, gaps in zip(priors, blank.T, strict=True):
            remedy = "It must be blank on all of a measured source's rows, and on no simulator's."
            refuse(table[name], gaps != np.isin(codes, measured), "is inconsistent", remedy)
        choices = [labels[code] for code in measured]
        if not 0 < len(choices) < len(labels):
            raise TableError(f"Calibration needs sources with {list(priors)} blank, and without.")
    if label is None and len(choices) == 1:
        label = choices[0]
    if len(found := Matcher(labels)(label)) != 1:
        raise TableError(
            f"target_source must be the label in {source.name!r} that counts as the truth, got "
            f"{label!r}. {suggestion(label, choices)}"
        )
    return found[0]
