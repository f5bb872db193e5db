"""Finding a column, and why a table lacks it."""

import re
from collections.abc import Collection, Hashable, Iterable

import pandas as pd

from botorch_gpplus.tables.cells import folded
from botorch_gpplus.tables.encodings import encoding_advice
from botorch_gpplus.tables.matching import closest
from botorch_gpplus.tables.messages import MissingColumnError, suggestion

_UNNAMED = re.compile(r"Unnamed: \d+(\.\d+)*|\.\.\.\d+|\s*")
_SEPARATORS = (";", "\t", "|", ",", " ")
_MAX_TITLE_ROWS = 20


def is_unnamed(name: Hashable) -> bool:
    """Whether the column had no header in its file."""
    return isinstance(name, str) and bool(_UNNAMED.fullmatch(name))


def column_of(table: pd.DataFrame, name: Hashable, argument: str = "table") -> pd.Series:
    """The column, or an error that says why it is not there."""
    if name not in table.columns:
        raise MissingColumnError(f"{argument} has no column {name!r}. {why_missing(table, name)}")
    return table[name]  # type: ignore[call-overload]


def refuse_misspelt(
    table: pd.DataFrame, optional: Iterable[Hashable], known: Collection[Hashable], argument: str
) -> None:
    """A table may lack an `optional` column, but not if it has a stray one that is most like it."""
    absent = [name for name in optional if name not in table.columns]
    for header in (header for header in table.columns if header not in known):
        # What follows a name may be a unit that is not known as one.
        meant = [name for name in absent if _begins_with(header, name)]
        meant = meant or closest(header, {*known, *absent})
        if len(meant) == 1 and meant[0] in absent:
            hint = f"Did you mean {header!r}?"
            raise MissingColumnError(f"{argument} has no column {meant[0]!r}. {hint}")


def _begins_with(header: Hashable, name: Hashable) -> bool:
    return bool(re.match(rf"{re.escape(str(name))}\W", str(header), re.IGNORECASE))


def why_missing(table: pd.DataFrame, name: Hashable) -> str:
    """A sentence for an error message: the likely cause, and its remedy."""
    wanted = folded(str(name))
    if name in table.index.names:
        return "It is the index: call reset_index() on the table."
    if wanted in (folded(str(column)) for column in table.columns):
        return suggestion(name, table.columns)
    if fault := _wrong_separator(list(table.columns), wanted):
        return fault
    head = table.head(_MAX_TITLE_ROWS)
    for position, (index, *cells) in enumerate(head.itertuples(name=None)):
        # Below a title of one field, pandas takes all but the last field as the index.
        cells = [*(index if isinstance(index, tuple) else [index]), *cells]
        separator = _wrong_separator(cells[-1:], wanted) if table.shape[1] == 1 else ""
        if separator or wanted in (folded(str(cell)) for cell in cells):
            return (
                f"The header seems to be in row {position}, below {table.columns[0]!r}. Skip any "
                "title above it, with skiprows= or header= in pandas.read_csv or read_excel. "
                f"{separator}"
            ).strip()
    return suggestion(name, table.columns) + encoding_advice([name])


def _wrong_separator(headers: list[Hashable], wanted: str) -> str:
    for header in map(str, headers):
        # Spaces and commas also occur within names, so they count only in a lone column.
        for separator in _SEPARATORS if len(headers) == 1 else _SEPARATORS[:3]:
            fields = [folded(field).strip("\"'") for field in header.split(separator)]
            if len(fields) > 1 and (wanted in fields or (len(headers) == 1 and separator in ";\t")):
                return (
                    f"The column {header!r} holds several: the file was read with the wrong "
                    f"separator. Pass sep={separator!r} to pandas.read_csv."
                )
    return ""
