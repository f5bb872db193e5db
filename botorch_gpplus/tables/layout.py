"""Where the table is in a file: its tab, its separator and its header."""

import re
import unicodedata
from collections.abc import Collection, Hashable
from itertools import islice, zip_longest
from pathlib import Path
from statistics import median_low
from typing import Any

import pandas as pd

from botorch_gpplus.tables import grids
from botorch_gpplus.tables.grids import Grid
from botorch_gpplus.tables.matching import Matcher
from botorch_gpplus.tables.messages import TableError
from botorch_gpplus.tables.naming import Names
from botorch_gpplus.tables.rows import columns_with_units
from botorch_gpplus.tables.workbooks import Workbook

# The header is looked for in this many rows, which leaves room for an instrument's preamble.
TOP_ROWS = 100


def _header(grid: Grid, names: Names) -> tuple[int, set[Hashable]]:
    """The header's row, and the known names in it.

    It has the most of them. A title has fewer cells than the rows below it, which settles a tie.
    """
    top = dict(islice(grid.items(), TOP_ROWS))
    # Without the first cell, which is empty in the header of a saved index.
    sizes = {row: sum(cell is not None for cell in cells[1:]) for row, cells in top.items()}
    usual = median_low(list(sizes.values())[len(sizes) // 2 :])
    found = {
        row: {name for cell in cells for name in names.meant_by(cell)} for row, cells in top.items()
    }
    header = max(top, key=lambda row: (len(found[row]), sizes[row] >= usual))
    return header, found[header]


def named_tab(book: Workbook, sheet: Any) -> str:
    if len(found := Matcher(book.titles)(sheet)) != 1:
        raise TableError(f"{book.path} has no sheet {sheet!r}. Its sheets are {book.titles}.")
    return book.titles[found[0]]


def only_tab(book: Workbook, names: Names, results: Collection[Hashable]) -> str:
    """The tab with most of the names. No other may have as many, or most of them and a result."""
    found = {}
    merits = {}
    for title in book.visible:
        if top := book.grid(title, TOP_ROWS):
            header, found[title] = _header(top, names)
            has_columns = sum(cell is not None for cell in top[header]) > 1
            merits[title] = len(found[title]), has_columns
    if not merits:
        raise TableError(f"{book.path} is empty.")
    best = max(merits, key=merits.__getitem__)

    def is_rival(title: str) -> bool:
        has_most = 2 * len(found[title]) > len(found[best]) and merits[title][1]
        return merits[title] == merits[best] or (has_most and not found[title].isdisjoint(results))

    if len(rivals := list(filter(is_rival, merits))) > 1:
        raise TableError(
            f"{book.path} has several sheets that may be the table: {rivals}. Name one, as in "
            f"sheet={rivals[-1]!r}. Where there is no such option, pass "
            "pandas.read_excel(path, sheet_name=...)."
        )
    return best


def separated(text: str, names: Names, path: Path, rows: int) -> tuple[Grid, str]:
    """The first `rows`, and their separator: it finds most names, and gives the most even rows."""

    def merit(separator: str) -> tuple[int, int]:
        if not (top := grids.split(text, separator, path, TOP_ROWS, strict=False)):
            return 0, 0
        header, found = _header(top, names)
        return len(found), sum(len(cells) == len(top[header]) > 1 for cells in top.values())

    text = re.sub(r"(?m)^```\w*(?=\r?$)", "", text)  # a table copied from Markdown
    if stated := re.match(r'"?sep=(.)"?(\r\n?|\n)', text):  # Excel does not count this row
        text = text[stated.end() :]
    separator = stated[1] if stated else max(grids.SEPARATORS, key=merit)
    grid = grids.split(text, separator, path, rows)
    header = _header(grid, names)[0] if grid else 0
    for row, cells in grid.items():
        if row > header and any(cells[len(grid[header]) :]):
            raise TableError(
                f"Row {row} of {path} has more cells than the header in row {header}: {cells}. "
                "Put quotation marks around a cell that holds the separator, or name the column."
            )
    has_one_column = all(len(cells) == 1 for cells in grid.values())
    return grid, "," if has_one_column else separator


def below_header(grid: Grid, names: Names) -> pd.DataFrame:
    """The cells as they are in the file, without a row of units or a repeated header."""
    header = _header(grid, names)[0]
    rows = {row: cells for row, cells in grid.items() if row > header and cells != grid[header]}
    columns = {}
    headers = []
    for i, cells in enumerate(zip_longest(grid[header], *rows.values())):
        if any(cell is not None for cell in cells):
            name, *columns[i] = map(_tidy, cells)
            headers.append(f"Unnamed: {i}" if name is None else name)
    table = pd.DataFrame(columns, pd.Index(rows, dtype=int), dtype=object).set_axis(headers, axis=1)
    return table.iloc[1:] if columns_with_units(table) else table


def _tidy(cell: Any) -> Any:
    return unicodedata.normalize("NFC", cell) if isinstance(cell, str) else cell
