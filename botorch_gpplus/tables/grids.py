"""The cells of a file by row, and the limits on a file's size."""

import csv
import io
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from botorch_gpplus.limits import check_size
from botorch_gpplus.tables.cells import unescaped
from botorch_gpplus.tables.messages import TableError

# The filled rows by the spreadsheet's own row numbers, with None in an empty cell.
Grid = dict[int, list[Any]]

# Ample for the most rows that a model takes, and they keep the memory used to about a gigabyte.
MAX_BYTES = 100_000_000
MAX_CELLS = 20_000_000
# Twice the height of a spreadsheet.
MAX_EMPTY_ROWS = 2**21
# A comma is also a decimal mark, so it comes last and loses a tie.
SEPARATORS = ";\t|,"


def content_of(path: Path) -> bytes:
    check_bytes(path, path.stat().st_size, "has")
    with path.open("rb") as file:
        content = file.read(MAX_BYTES + 1)  # a pipe has no size to check
    check_bytes(path, len(content), "has at least")
    return content


def check_bytes(path: Path, size: int, verb: str) -> None:
    if size > MAX_BYTES:
        raise TableError(
            f"{path} {verb} {size / 1e6:,.0f} MB, and the limit on a file's size is "
            f"{MAX_BYTES / 1e6:.0f} MB. Read it with pandas, and pass the DataFrame."
        )


def _check_cells(path: Path, count: int) -> None:
    if count > MAX_CELLS:
        raise TableError(f"{path} is too large: the limit is {MAX_CELLS:,} cells.")


def grid_of(rows: Iterable[Iterable[Any]], path: Path, most: int) -> Grid:
    """The filled rows. Reading stops after the `most` that are wanted."""
    grid: Grid = {}
    width = 1
    for number, row in enumerate(rows, 1):
        cells = [(c.replace("\0", "").strip() or None) if isinstance(c, str) else c for c in row]
        if len(cells) > width:
            width = len(cells)
            check_size(str(path), "columns", width)
        if any(cell is not None for cell in cells):
            grid[number] = cells
        elif number - len(grid) > MAX_EMPTY_ROWS:
            raise TableError(f"{path} is too large: the limit is {MAX_EMPTY_ROWS:,} empty rows.")
        _check_cells(path, len(grid) * width)
        if len(grid) == most:
            break
    return grid


def split(text: str, separator: str, path: Path, rows: int, strict: bool = True) -> Grid:
    """The first filled `rows` of a text."""
    _check_cells(path, text.count(separator))
    lines = io.StringIO(text, newline="")
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)
    try:
        return grid_of((map(unescaped, cells) for cells in reader), path, rows)
    except csv.Error as error:
        raise TableError(
            f"{path} can't be read at line {reader.line_num}: {error}. Look for a stray or "
            "unclosed quotation mark there or above."
        ) from None
