"""Rows of totals or averages, which are left out if they close a file, and else refused."""

import re
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from botorch_gpplus.tables.cells import Labels, folded, plain, spells_number
from botorch_gpplus.tables.messages import TableError, TableWarning
from botorch_gpplus.tables.numerals import with_numbers
from botorch_gpplus.tables.sums import adds_up, numbers_of, summing_rows

_TOTAL = r"(?:grand |sub-? ?)?tota(?:l|ls|le|al)|summe|somme|suma|gesamt\w*|итого|合计|总计|合計"
# These are also ordinary labels: a grade, a kind of pooling, somebody's initials.
_STATISTIC = (
    r"sum|overall|mean|median|averages?|avg|mittel(?:wert)?|durchschnitt|moyenne|promedio|"
    r"std\.?(?: ?dev)?|stdev|sd|σ|平均"
)
_NAME = re.compile(
    rf"(?:(?P<group>.{{1,40}}) )??(?P<word>(?P<total>{_TOTAL})|{_STATISTIC})\.?(?: ?\(.*\))? ?:?",
    re.IGNORECASE,
)
# Fewer distinct texts are as likely to be options as the names of rows.
_MIN_IDS = 5
_FOOTNOTE_WORDS = 3


@dataclass(frozen=True)
class Summary:
    """The row at `position` has `word` in `place`. If `certain`, it can be no result."""

    position: int
    word: str
    place: str
    certain: bool


def summaries(table: pd.DataFrame, labels: Labels) -> list[Summary]:
    """The rows that are named as summaries, in order. A known label names none."""
    places = [(f"column {name!r}", values, labels.get(name, ())) for name, values in table.items()]
    places += [
        ("the index", table.index.get_level_values(i), ()) for i in range(table.index.nlevels)
    ]
    found = {
        summary.position: summary
        for place, values, known in places
        if values.dtype.kind == "O"
        for summary in _named(values.tolist(), place, known)
    }
    return [found[position] for position in sorted(found)]


def refuse_summaries(table: pd.DataFrame, labels: Labels, argument: str) -> None:
    if found := summaries(table, labels):
        raise TableError(
            f"Row {plain(table.index[found[0].position])!r} of {argument}, with {found[0].word!r} "
            f"in {found[0].place}, is named as a row of totals or averages. Drop it. If it is a "
            "result, use another word."
        )


def refuse_sums(table: pd.DataFrame, argument: str) -> None:
    if found := summing_rows(numbers_of(table)):
        raise TableError(
            f"Row {plain(table.index[found[0]])!r} of {argument} holds the totals or averages of "
            "the other rows. Drop it. If it is a result, move it to the middle of the table."
        )


def without_named_totals(table: pd.DataFrame, labels: Labels, path: Path) -> pd.DataFrame:
    body = _above_footnotes(table)
    found = summaries(body, labels)
    end = len(body) - len(found)
    if not found or found[0].position != end:
        return table
    if not found[0].certain:
        numbers = numbers_of(body.apply(with_numbers))
        if not adds_up(numbers[end], numbers[:end]):
            return table
    for row in found:
        _warn(f"Row {table.index[row.position]} of {path}, with {row.word!r} in {row.place},")
    return table.drop(index=body.index[end:])


def without_sums(table: pd.DataFrame, path: Path) -> pd.DataFrame:
    body = _above_footnotes(table)
    found = summing_rows(numbers_of(body))
    if not found or found[0] != len(body) - len(found):
        return table
    for row in body.index[found]:
        _warn(f"Row {row} of {path}")
    return table.drop(index=body.index[found])


def _warn(row: str) -> None:
    warnings.warn(f"{row} holds totals or averages, and is left out.", TableWarning, stacklevel=4)


def _above_footnotes(table: pd.DataFrame) -> pd.DataFrame:
    """A footnote is a sentence that is alone in its row."""
    for end in range(len(table), 0, -1):
        cells = table.iloc[end - 1].dropna().tolist()
        if len(cells) != 1 or len(str(cells[0]).split()) < _FOOTNOTE_WORDS:
            return table.iloc[:end]
    return table


def _named(cells: list[Any], place: str, known: Sequence[Any]) -> Iterator[Summary]:
    counts = Counter(cell for cell in cells if isinstance(cell, str) and cell.strip())
    spelt = {folded(str(label)) for label in known}
    names = {}
    for text in counts:
        match = _NAME.fullmatch(text.strip())
        # A spreadsheet names the subtotal of "steel" as "steel Total".
        if match and match["group"] in (None, *counts.keys() & {match["group"]}):
            names[text] = match
    names = {text: match for text, match in names.items() if folded(text) not in spelt}
    if not names:
        return
    are_names = [isinstance(cell, str) and cell in names for cell in cells]
    others = [c for c, is_name in zip(cells, are_names, strict=True) if not is_name]
    others = [cell for cell in others if pd.isna(cell) is not True]
    among_numbers = bool(others) and all(map(spells_number, others))
    are_ids = len(set(map(str, others))) == len(others) >= _MIN_IDS
    # Summaries open or close a table, and are rarer than any label.
    last = max((i for i, is_name in enumerate(are_names) if not is_name), default=len(cells))
    ends = [cells[0], *cells[last + 1 :]]
    rarest = min((count for text, count in counts.items() if text not in names), default=0)
    for position in (i for i, is_name in enumerate(are_names) if is_name):
        text = cells[position]
        match = names[text]
        is_total = bool(match["total"]) and (counts[text] == 1 or folded(text).startswith("sub"))
        # Lower case suggests an option, such as "mean", unless the column names each row.
        is_title = (are_ids or not match["word"].islower()) and counts[text] < max(2, rarest)
        if among_numbers or is_total or (is_title and (match["group"] or text in ends)):
            yield Summary(position, text, place, certain=among_numbers or is_total or bool(known))
