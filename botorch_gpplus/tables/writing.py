"""A table as a file for people to fill in. Its labels stay text, and never run as formulas."""

import io
import os
from collections.abc import Collection
from pathlib import Path
from typing import Any

import pandas as pd

from botorch_gpplus.tables.cells import escaped, plain

_PALE_YELLOW = "FFF2CC"
_GREY = "BBBBBB"
# A column's width, in characters.
_MIN_WIDTH = 10
_MAX_WIDTH = 70


def writable(path: str | os.PathLike[str]) -> Path:
    """The path, once its kind of file and its folder have been checked."""
    path = Path(path).expanduser()
    if path.suffix.lower() not in (".csv", ".xlsx"):
        raise ValueError(f"path must end in .csv or .xlsx, got {str(path)!r}.")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder of {path} does not exist.")
    return path


def file_content(table: pd.DataFrame, path: Path, to_fill: Collection[str]) -> bytes:
    """The table without its index, as `path` would hold it. A workbook colours `to_fill`."""
    rows = [[None if pd.isna(c) else plain(c) for c in row] for row in table.to_numpy(dtype=object)]
    rows.insert(0, list(table.columns))
    return _csv(rows) if path.suffix.lower() == ".csv" else _xlsx(rows, to_fill)


def _csv(rows: list[list[Any]]) -> bytes:
    text = pd.DataFrame([list(map(escaped, row)) for row in rows], dtype=object)
    lines = text.to_csv(index=False, header=False, lineterminator="\r\n")
    # Excel reads UTF-8 only after a byte-order mark, which some other programs take for a letter.
    return lines.encode("ascii" if lines.isascii() else "utf-8-sig")


def _xlsx(rows: list[list[Any]], to_fill: Collection[str]) -> bytes:
    from openpyxl import Workbook
    from openpyxl.styles import Border, Font, PatternFill, Side

    book = Workbook()
    sheet = book.active
    for row in rows:
        sheet.append(row)
    for header, *cells in sheet.columns:
        header.font = Font(bold=True)
        for cell in (header, *cells):
            if isinstance(cell.value, str):  # the format keeps it text when it is edited, too
                cell.data_type = "s"
                cell.number_format = "@"
        for cell in cells if header.value in to_fill else ():
            cell.fill = PatternFill("solid", fgColor=_PALE_YELLOW)
            cell.border = Border(*[Side("thin", color=_GREY)] * 4)
        longest = max(len(str(cell.value)) for cell in (header, *cells))
        width = min(max(longest + 2, _MIN_WIDTH), _MAX_WIDTH)
        sheet.column_dimensions[header.column_letter].width = width
    sheet.freeze_panes = "B2"
    sheet.page_setup.orientation = "landscape"
    sheet.page_setup.fitToHeight = 0
    sheet.sheet_properties.pageSetUpPr.fitToPage = True
    book.save(content := io.BytesIO())
    return content.getvalue()
