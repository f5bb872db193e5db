"""A table from a DataFrame, or from a file as people save them."""

import os
from collections.abc import Collection, Hashable, Iterable
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from botorch_gpplus.limits import check_size, limit_of
from botorch_gpplus.tables import grids, layout
from botorch_gpplus.tables.cells import Labels
from botorch_gpplus.tables.encodings import decoded
from botorch_gpplus.tables.messages import TableError
from botorch_gpplus.tables.naming import Names
from botorch_gpplus.tables.numeric import with_numeric_columns
from botorch_gpplus.tables.rows import check_type
from botorch_gpplus.tables.summaries import without_named_totals, without_sums
from botorch_gpplus.tables.units import without_unit
from botorch_gpplus.tables.workbooks import Workbook, is_workbook

Table: TypeAlias = pd.DataFrame | str | os.PathLike[str]


def read_table(
    given: Table,
    argument: str = "table",
    names: Iterable[Hashable] = (),
    labels: Labels | None = None,
    *,
    results: Collection[Hashable] = (),
    sheet: str | None = None,
    written: Collection[Hashable] = (),
    limited: bool = True,
) -> pd.DataFrame:
    """The table, with its headers spelt as in `names`. A file's index is its row numbers.

    Args:
        given: A DataFrame, which is not changed, or the path of a text file or a workbook.
        argument: What messages call it.
        names: The columns that may be read. In a file they also show which row is the header.
        labels: The columns that hold labels, each with those of them that are known.
        results: Those of `names` that hold results. Only one tab of a workbook may have them.
        sheet: The title of the workbook's tab to read.
        written: On a sheet of ours, the columns that we filled in. They don't show how the user
            writes numbers.
        limited: Whether the limit on a model's rows holds, or on candidates if that is the
            `argument`. The limits on a file's size always do.
    """
    labels = labels or {}
    kind = "candidates" if argument == "candidates" else "rows"
    known = Names([name for name in dict.fromkeys([*names, *labels]) if name is not None])
    if not isinstance(given, str | os.PathLike):
        check_type(given, argument)
        _refuse_sheet(sheet, argument)
        check_size(argument, kind, len(given) if limited else 0)
        check_size(argument, "columns", given.shape[1])
        return known.given_to(given)
    path = Path(given).expanduser()
    content = grids.content_of(path)
    most = limit_of(kind) + layout.TOP_ROWS + 1 if limited else grids.MAX_CELLS
    separator = None
    if is_workbook(content):
        book = Workbook(content, path)
        if sheet is None:
            grid = book.grid(layout.only_tab(book, known, results), most)
        else:
            grid = book.grid(layout.named_tab(book, sheet), most)
    else:
        _refuse_sheet(sheet, path)
        grid, separator = layout.separated(decoded(content, path), known, path, most)
    if not grid:
        raise TableError(f"{path} is empty." if sheet is None else f"Sheet {sheet!r} is empty.")
    if len(grid) == most:
        check_size(argument, kind, most - layout.TOP_ROWS, at_least=True)
    cells = layout.below_header(grid, known)
    check_size(argument, kind, len(cells) if limited else 0)
    table = without_named_totals(known.given_to(cells), labels, path)
    columns = [
        values if name in labels else without_unit(values, header)
        for (name, values), header in zip(table.items(), cells.columns, strict=True)
    ]
    columns = with_numeric_columns(columns, labels, written, results, separator == ",")
    table = pd.concat(columns, axis=1).set_axis(table.columns, axis=1)
    return without_sums(table, path).infer_objects()


def _refuse_sheet(sheet: str | None, what: object) -> None:
    if sheet is not None:
        raise TableError(f"sheet={sheet!r} names a tab of a workbook, but {what} is no .xlsx file.")
