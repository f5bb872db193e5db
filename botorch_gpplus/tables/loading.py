"""A table from a DataFrame, or from a file as people save them."""

import functools
import os
import re
import unicodedata
import warnings
from collections.abc import Hashable, Iterable, Mapping, Sequence
from itertools import islice, zip_longest
from pathlib import Path
from statistics import median_low
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from botorch_gpplus.tables import grids
from botorch_gpplus.tables.cells import is_number, is_placeholder, plain
from botorch_gpplus.tables.grids import Grid
from botorch_gpplus.tables.matching import Matcher, with_names
from botorch_gpplus.tables.messages import TableError, TableWarning
from botorch_gpplus.tables.numerals import decimal_marks, readings, with_numbers
from botorch_gpplus.tables.rows import check_type, columns_with_units
from botorch_gpplus.tables.summaries import ends_in_totals

Table: TypeAlias = pd.DataFrame | str | os.PathLike[str]
Labels = Mapping[Any, Sequence[Any]]

# The header is looked for in this many rows, which leaves room for an instrument's preamble.
_TOP_ROWS = 100
# Among numbers, these are how R, pandas and databases write a blank.
_BLANK = re.compile(r"n/?a|nan|null", re.IGNORECASE)
_LEADING_ZERO = re.compile(r"0\d")
_UNIT_IN_HEADER = re.compile(r"[(\[]([^\d()\[\]][^()\[\]]*)[)\]]$")


def read_table(
    given: Table,
    argument: str = "table",
    names: Iterable[Hashable] = (),
    labels: Labels | None = None,
) -> pd.DataFrame:
    """The table, with its headers spelt as in `names`. A file's index is its row numbers.

    Args:
        given: A DataFrame, which is not changed, or the path of a text file or a workbook.
        argument: What messages call it.
        names: The columns that may be read. In a file they also show which row is the header.
        labels: The columns that hold labels, each with those of them that are known.
    """
    labels = labels or {}
    known = [name for name in dict.fromkeys([*names, *labels]) if name is not None]
    if not isinstance(given, str | os.PathLike):
        check_type(given, argument)
        return with_names(given, known)
    path, match = Path(given).expanduser(), Matcher(known)
    content = grids.content_of(path)
    if grids.is_workbook(content):
        grid = _worksheet(grids.worksheets(content, path), match, path)
    else:
        words = [str(word) for group in (known, *labels.values()) for word in group]
        grid = _separated(grids.decoded(content, words, path), match, path)
    if not grid:
        raise TableError(f"{path} is empty.")
    cells = with_names(_below_header(grid, match), known)
    if ends_in_totals(table := _typed(cells, labels)):
        message = f"Row {table.index[-1]} of {path} holds totals or averages, and is left out."
        warnings.warn(message, TableWarning, stacklevel=2)
        return _typed(cells.iloc[:-1], labels)
    return table


def _header(grid: Grid, match: Matcher) -> tuple[int, int]:
    """The header's row, and how many known names it has.

    It has the most of them. A title has fewer cells than the rows below it, which settles a tie.
    """
    top = dict(islice(grid.items(), _TOP_ROWS))
    # Without the first cell, which is empty in the header of a saved index.
    sizes = {row: sum(cell is not None for cell in cells[1:]) for row, cells in top.items()}
    usual = median_low(list(sizes.values())[len(sizes) // 2 :])
    hits = {row: len({i for cell in cells for i in match(cell)}) for row, cells in top.items()}
    header = max(top, key=lambda row: (hits[row], sizes[row] >= usual))
    return header, hits[header]


def _worksheet(sheets: dict[str, Grid], match: Matcher, path: Path) -> Grid:
    def merit(grid: Grid) -> tuple[int, bool]:
        header, hits = _header(grid, match)
        return hits, sum(cell is not None for cell in grid[header]) > 1

    merits = {title: merit(grid) for title, grid in sheets.items() if grid}
    best = [title for title in merits if merits[title] == max(merits.values())]
    if len(best) > 1:
        raise TableError(
            f"{path} has several sheets that may be the table: {best}. Save one of them on its "
            "own, or pass pandas.read_excel(path, sheet_name=...)."
        )
    return sheets[best[0]] if best else {}


def _separated(text: str, match: Matcher, path: Path) -> Grid:
    """The cells by the separator that finds most names, and then gives the most even rows."""

    def merit(separator: str) -> tuple[int, int]:
        if not (top := grids.split(text, separator, path, _TOP_ROWS)):
            return 0, 0
        header, hits = _header(top, match)
        return hits, sum(len(cells) == len(top[header]) > 1 for cells in top.values())

    text = re.sub(r"(?m)^```\w*(?=\r?$)", "", text)  # a table copied from Markdown
    if stated := re.match(r'"?sep=(.)"?(\r\n?|\n)', text):  # Excel does not count this row
        grid = grids.split(text[stated.end() :], stated[1], path)
    else:
        grid = grids.split(text, max(grids.SEPARATORS, key=merit), path)
    header = _header(grid, match)[0] if grid else 0
    for row, cells in grid.items():
        if row > header and any(cells[len(grid[header]) :]):
            raise TableError(
                f"Row {row} of {path} has more cells than the header in row {header}: {cells}. "
                "Put quotation marks around a cell that holds the separator, or name the column."
            )
    return grid


def _below_header(grid: Grid, match: Matcher) -> pd.DataFrame:
    header = _header(grid, match)[0]
    rows = {row: cells for row, cells in grid.items() if row > header and cells != grid[header]}
    names, columns = [], []
    for i, cells in enumerate(zip_longest(grid[header], *rows.values())):
        if any(cell is not None for cell in cells):
            name, *column = map(_tidy, cells)
            names.append(f"Unnamed: {i}" if name is None else name)
            columns.append(column)
    table = pd.DataFrame(columns, names, pd.Index(rows, dtype=int), dtype=object).T
    return table.iloc[1:] if columns_with_units(table) else table


def _tidy(cell: Any) -> Any:
    return unicodedata.normalize("NFC", cell) if isinstance(cell, str) else cell


def _typed(table: pd.DataFrame, labels: Labels) -> pd.DataFrame:
    """The table with numbers in the columns that hold nothing else, but for words like "failed"."""
    table = table.copy()
    columns = [
        values if name in labels else _without_unit(values) for name, values in table.items()
    ]
    numeric = {
        i: values
        for i, values in enumerate(columns)
        if _holds_numbers(set(values.dropna().tolist()), labels.get(values.name))
    }
    cells = {cell for values in numeric.values() for cell in values.tolist()}
    marks = functools.cache(lambda: decimal_marks(map(readings, cells)))  # seldom needed, and slow
    for i, values in numeric.items():
        blank = [isinstance(cell, str) and bool(_BLANK.fullmatch(cell)) for cell in values.tolist()]
        table.isetitem(i, with_numbers(values.mask(np.array(blank, bool)), marks).to_numpy())
    return table.infer_objects()


def _without_unit(values: pd.Series) -> pd.Series:
    """Under the header "load (kg)", the cell "12 kg" is "12"."""
    if not (unit := _UNIT_IN_HEADER.search(str(values.name))):
        return values
    return values.map(lambda v: v.removesuffix(unit[1]).strip() if isinstance(v, str) else v)


def _holds_numbers(cells: set[Any], labels: Sequence[Any] | None) -> bool:
    texts = [cell for cell in cells if isinstance(cell, str) or not is_number(cell)]
    if labels is not None:  # as a number, the label 1.10 would be the label 1.1
        spelt_plainly = all(str(plain(readings(text).get("."))) == text != "None" for text in texts)
        return spelt_plainly and not any(isinstance(label, str) for label in labels)
    words = [text for text in texts if not readings(text) or _LEADING_ZERO.match(text)]
    return len(words) < len(cells) and all(map(is_placeholder, words))
