"""Working out the role of each column of a table: numeric, categorical, source or parameter."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from botorch_gpplus.tables.reading import (
    Column,
    Label,
    TableError,
    column_of,
    find_labels,
    is_blank,
    looks_categorical,
    plain,
    refuse,
    suggestion,
)

Name = str | int


def find_columns(
    table: pd.DataFrame,
    response: Name,
    source: Name | None,
    categorical: list[Name],
    numeric: list[Name],
    priors: Mapping[Name, Any],
) -> list[Column]:
    """Sorted by name, so that the order of the table's columns changes nothing."""
    last = [] if source is None else [source]
    roles = [response, *dict.fromkeys(categorical + last), *dict.fromkeys([*numeric, *priors])]
    for name in roles:
        column_of(table, name)
        if roles.count(name) > 1:
            raise TableError(f"Column {name!r} is given two roles that exclude each other.")
    names = sorted((plain(n) for n in table.columns if n not in (response, *last)), key=str)
    if not names or not all(isinstance(name, Name) for name in names):
        raise TableError(f"table needs input columns, named by text or integers; it has {names}.")
    columns = []
    for name in names + last:
        if name in priors or name in numeric:
            is_categorical = False
        else:
            declared = name in categorical + last
            is_categorical = declared or looks_categorical(table[name], len(names) == 1)
        labels = find_labels(table[name]) if is_categorical else None
        columns.append(Column(name, labels, may_be_blank=name in priors))
    return columns


def find_target(
    table: pd.DataFrame, source: Column | None, label: Label | None, priors: Mapping[Name, Any]
) -> int | None:
    if source is None:
        if label is not None or priors:
            raise TableError("target_source and calibration_priors need a source column.")
        return None
    labels, codes = source.labels or [], source.read(table)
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
    if label not in labels:
        raise TableError(
            f"target_source must be the label in {source.name!r} that counts as the truth, got "
            f"{label!r}. {suggestion(label, choices)}"
        )
    return labels.index(label)
