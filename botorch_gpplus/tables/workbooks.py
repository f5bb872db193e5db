"""The cells of a workbook's tabs, as a spreadsheet would show them."""

import contextlib
import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from botorch_gpplus.tables.cells import Percent, is_number
from botorch_gpplus.tables.grids import Grid, check_bytes, grid_of
from botorch_gpplus.tables.messages import TableError

_ZIP = b"PK\x03\x04"
_OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"
# A program that can't calculate asks the spreadsheet to. openpyxl reads this flag as always set.
_NOT_CALCULATED = re.compile(rb"fullCalcOnLoad=[\"'](1|true)")
# In a number format, these are only shown, and a percent sign among them scales nothing.
_LITERALS = re.compile(r'"[^"]*"|[\\_*].|\[[^\]]*\]')
_FAULTS = (zipfile.BadZipFile, zlib.error, LookupError, OSError, SyntaxError, ValueError)


def is_workbook(content: bytes) -> bool:
    return content.startswith((_ZIP, _OLD_WORKBOOK))


class Workbook:
    """An .xlsx file, with the `titles` of its tabs and those that are `visible`."""

    def __init__(self, content: bytes, path: Path) -> None:
        from openpyxl import load_workbook

        self.path = path
        with self._undamaged(), zipfile.ZipFile(io.BytesIO(content)) as archive:
            parts = archive.infolist()  # it unpacks no more than it declares
            check_bytes(path, sum(part.file_size for part in parts), "unpacks to")
            main = [part for part in parts if part.filename.endswith("workbook.xml")]
            self._calculated = not any(_NOT_CALCULATED.search(archive.read(p)) for p in main)
            self._written = load_workbook(io.BytesIO(content), read_only=True)
            self._stored = load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        tabs = self._written.worksheets
        self.titles: list[str] = [tab.title for tab in tabs]
        self.visible: list[str] = [tab.title for tab in tabs if tab.sheet_state == "visible"]

    def grid(self, title: str, rows: int) -> Grid:
        """The first filled `rows` of a tab."""
        with self._undamaged():
            return grid_of(self._rows(title), self.path, rows)

    def _rows(self, title: str) -> Iterator[list[Any]]:
        for book in (self._written, self._stored):
            book[title].reset_dimensions()  # some programs state them wrongly
        stored_rows = enumerate(self._stored[title].rows)
        for number, cells in enumerate(self._written[title].rows):
            stored = cells
            if any(cell.data_type == "f" for cell in cells):  # a second reading is slow
                stored = next(row for at, row in stored_rows if at == number)
            row = list(map(self._shown, cells, stored))
            while row and row[-1] is None:
                row.pop()
            yield row

    def _shown(self, written: Any, stored: Any) -> Any:
        """A formula that was never calculated stays as text, or it would pass for a blank or 0."""
        if written.data_type == "f" and stored.data_type == "n":
            is_filler = stored.value == 0 and not self._calculated  # as XlsxWriter stores it
            if stored.value is None or is_filler:
                return getattr(written.value, "text", written.value) or "="
        if is_number(stored.value) and "%" in _LITERALS.sub("", stored.number_format):
            return Percent(stored.value)
        return stored.value

    @contextlib.contextmanager
    def _undamaged(self) -> Iterator[None]:
        try:
            yield
        except TableError:
            raise
        except _FAULTS as error:
            raise TableError(
                f"{self.path} is damaged, or is no .xlsx workbook. Save it as .xlsx or .csv, "
                "without a password."
            ) from error
