"""The numbers among a file's cells. One in doubt becomes a text, which is refused if it is read."""

import functools
import re
from collections.abc import Collection, Hashable, Sequence
from typing import Any

import pandas as pd

from botorch_gpplus.tables.cells import Labels, Percent, is_number, is_placeholder, plain
from botorch_gpplus.tables.numerals import decimal_marks, number_in, readings, replaced

# Among numbers, these are how R, pandas and databases write a blank.
_BLANK = re.compile(r"n/?a|nan|null", re.IGNORECASE)
_LEADING_ZERO = re.compile(r"0\d")


def with_numeric_columns(
    columns: list[pd.Series],
    labels: Labels,
    written: Collection[Hashable],
    results: Collection[Hashable],
    comma_separated: bool,
) -> list[pd.Series]:
    """The columns, with numbers in those that hold nothing else, but for words like "failed".

    "1,215" and "1.215" are read by the decimal mark that their column shows, or else by the one
    that the user's other columns show.

    Args:
        columns: A file's cells.
        labels: The columns that hold labels.
        written: The columns that we filled in, always with decimal points.
        results: The columns that hold results.
        comma_separated: Whether the file is, which makes the point its decimal mark by default.
    """
    columns = [_without_percent(values, bool(written)) for values in columns]
    numeric: dict[int, set[str]] = {}
    for i, values in enumerate(columns):
        cells = set(values.tolist()) - {None}
        if _holds_numbers(cells, labels.get(values.name)):
            numeric[i] = {cell for cell in cells if isinstance(cell, str)}

    @functools.cache  # seldom needed, and slow
    def marks_of(i: int) -> set[str]:
        return decimal_marks(numeric[i])

    @functools.cache
    def shown_by(ours: bool) -> set[str]:
        chosen = [i for i in numeric if (columns[i].name in written) == ours]
        return set().union(*map(marks_of, chosen))

    def marks_for(text: str, i: int) -> set[str]:
        if columns[i].name in labels:
            return {"."}
        if marks := marks_of(i):
            return marks
        if comma_separated:
            return {"."} if "." in text else shown_by(ours=False) or shown_by(ours=True)
        if columns[i].name in written:
            return shown_by(ours=True) or shown_by(ours=False)
        # A decimal comma in our columns came from the user's spreadsheet.
        return shown_by(ours=False) or shown_by(ours=True) & {","} & set(text)

    for i, texts in numeric.items():
        # Such a column stays text, and only its doubts are settled while the file is at hand.
        may_be_labels = any(map(_is_no_number, texts))
        numbers: dict[str, Any] = {}
        if written and columns[i].name in results:
            # Someone typed it on our sheet, so it is not the blank of a trial that is still to run.
            texts = {text for text in texts if text.casefold() != "n/a"}
        for text in texts:
            found = set(readings(text).values())
            if len(found) > 1:
                numbers[text] = number_in(text, marks_for(text, i))
            elif not may_be_labels and (found or _BLANK.fullmatch(text)):
                numbers[text] = min(found, default=float("nan"))
        columns[i] = replaced(columns[i], numbers)
    return columns


def _without_percent(values: pd.Series, on_our_sheet: bool) -> pd.Series:
    """A column that is all in percent holds fractions. A cell typed as 83% may be 83 or 0.83."""
    cells = values.tolist()
    if not (count := sum(isinstance(cell, Percent) for cell in cells)):
        return values
    # Our sheets have no percent format, and their earlier results are not on them to compare with.
    is_format = count == sum(map(is_number, cells)) > 1 and not on_our_sheet
    for row, cell in enumerate(cells):
        if isinstance(cell, Percent):
            cells[row] = float(cell) if is_format else f"{cell.shown():.15g}%"
    return pd.Series(cells, values.index, dtype=object, name=values.name)


def _holds_numbers(cells: set[Any], labels: Sequence[Any] | None) -> bool:
    texts = [cell for cell in cells if isinstance(cell, str) or not is_number(cell)]
    if labels is not None:  # as a number, the label 1.10 would be the label 1.1
        spelt_plainly = all(str(plain(readings(text).get("."))) == text != "None" for text in texts)
        return spelt_plainly and not any(isinstance(label, str) for label in labels)
    words = [text for text in texts if not readings(text)]
    remarks = [word for word in words if not is_placeholder(word)]
    return len(remarks) < len(cells) - len(words)


def _is_no_number(text: str) -> bool:
    """Whether it is a word, or a code such as "007"."""
    return bool(_LEADING_ZERO.match(text)) or not (readings(text) or is_placeholder(text))
