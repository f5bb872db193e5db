"""A table of descriptors: a row for each label, and a numeric column for each property."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from botorch_gpplus.tables.cells import Label, Name, is_blank, plain, spells_number
from botorch_gpplus.tables.encodings import encoding_advice
from botorch_gpplus.tables.header import is_unnamed, why_missing
from botorch_gpplus.tables.labels import find_labels
from botorch_gpplus.tables.loading import Table, read_table
from botorch_gpplus.tables.matching import Matcher
from botorch_gpplus.tables.messages import TableError, refuse, suggestion, within
from botorch_gpplus.tables.reading import read_numbers
from botorch_gpplus.tables.rows import data_rows


@dataclass(frozen=True)
class Descriptors:
    """The `labels x p` `values` of one input's labels, with NaN for the unknown ones."""

    name: Name
    labels: list[Label]
    values: np.ndarray

    def of(self, labels: Sequence[Any], optional: Sequence[Any] = ()) -> np.ndarray:
        """The rows of `labels`. Those that are `optional` may have none, and then get NaN."""
        exact = dict(zip(self.labels, self.values, strict=True))
        match = Matcher(labels)
        # A label that is spelt otherwise stands for the only one that it can mean.
        meant = {labels[at[0]]: row for own, row in exact.items() if len(at := match(own)) == 1}
        rows = meant | exact
        if missing := [label for label in labels if label not in rows and label not in optional]:
            raise TableError(
                f"descriptors[{self.name!r}] has no row for {missing[:10]}. Its index must hold "
                f"the labels, as after set_index({self.name!r}); a row may be left blank. "
                + suggestion(missing[0], self.labels)
                + encoding_advice(missing)
            )
        unknown = np.full(self.values.shape[1], np.nan)
        return np.stack([rows.get(label, unknown) for label in labels])


def read_descriptors(given: Mapping[Any, Table] | None) -> list[Descriptors]:
    """Check and read `descriptors={"solvent": table}`."""
    if not isinstance(given, Mapping | None):
        raise TypeError("descriptors must be a dict from inputs to tables: {'solvent': table}.")
    found = []
    for name, table in (given or {}).items():
        with within(f"descriptors[{name!r}]"):
            found.append(_read(plain(name), table))
    return found


def _labels_are_a_column(table: pd.DataFrame) -> bool:
    if table.index.nlevels > 1:
        return True
    if not isinstance(table.index, pd.RangeIndex) or not table.shape[1]:
        return False
    cells = table.iloc[:, 0][~is_blank(table.iloc[:, 0])]
    return len(cells) > 0 and not any(map(spells_number, cells))


def _read(name: Name, given: Table) -> Descriptors:
    table = read_table(given, f"descriptors[{name!r}]", labels={name: []})
    data_rows(table)
    if name in table.columns:
        labels = table[name]
        table = table.drop(columns=name)
    elif not isinstance(given, pd.DataFrame) and is_unnamed(table.columns[0]):  # a saved index
        labels = table.iloc[:, 0].rename(name)
        table = table.iloc[:, 1:]
    elif isinstance(given, pd.DataFrame) and not _labels_are_a_column(table):
        labels = pd.Series(table.index, table.index, name=name)
    else:
        hint = why_missing(table, name)
        raise TableError(f"table needs its labels in the index, or in a column {name!r}. {hint}")
    empty = np.all([is_blank(values) for _, values in [*table.items(), (name, labels)]], axis=0)
    labels = labels[~empty]
    table = table[~empty]
    find_labels(labels, declared=True)
    refuse(labels, labels.duplicated(), "has a label twice", "Keep one row for each.")
    if table.empty:
        raise TableError("table needs a row for each label, and a column of numbers.")
    for column, values in table.items():
        if isinstance(column, str) and is_unnamed(column):
            refuse(values, ~is_blank(values), "has no name, as a saved index has none", "Drop it.")
    columns = [read_numbers(values, allow_missing=True) for _, values in table.items()]
    return Descriptors(name, [plain(label) for label in labels], np.column_stack(columns))
