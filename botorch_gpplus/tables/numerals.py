"""Numbers that are written as text, with a decimal point or a decimal comma."""

import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import pandas as pd


def _pattern(mark: str, group: str) -> re.Pattern[str]:
    whole = rf"[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+|\d*"
    return re.compile(rf"[-+]?(?=[{mark}]?\d)(?:{whole})(?:[{mark}]\d*)?(?:[eE][-+]?\d+)?")


_BY_MARK = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_TO_PYTHON = {".": str.maketrans("", "", ", '’"), ",": str.maketrans(",", ".", ". '’")}
_INFINITE = re.compile(r"[-+]?inf(inity)?", re.IGNORECASE | re.ASCII)
# As ledgers write it. Without decimals it may be a grade or a charge, such as "2-".
_TRAILING_MINUS = re.compile(r"^(\d.*[.,]\d+)-$")
_IN_DOUBT = re.compile(r".+ \([-+.e\d]+ or [-+.e\d]+\?\)")


def readings(cell: Any) -> dict[str, float]:
    """The number in a text, by each decimal mark that it may have: "1,200" has two."""
    if not isinstance(cell, str):
        return {}
    text = unicodedata.normalize("NFKC", cell).strip().replace("−", "-")
    if _INFINITE.fullmatch(text):
        return dict.fromkeys(_BY_MARK, float(text))
    text = _TRAILING_MINUS.sub(r"-\1", text)
    return {
        mark: float(text.translate(_TO_PYTHON[mark]))
        for mark, pattern in _BY_MARK.items()
        if pattern.fullmatch(text)
    }


def decimal_marks(cells: Iterable[Any]) -> set[str]:
    """The marks that some cell is sure of, as "1,5" and "1.200,0" use the comma."""
    return {mark for found in map(readings, cells) if len(found) == 1 for mark in found}


def number_in(cell: Any, marks: set[str]) -> Any:
    """The number that a text is by the decimal `marks` in use. Any other cell stays as it is.

    A text that may be two numbers comes back with both, so that no later reading takes it for one.
    """
    found = readings(cell)
    if len(set(found.values())) < 2:
        return next(iter(found.values()), cell)
    if len(marks) == 1:
        return found[min(marks)]
    low, high = sorted(found.values(), key=abs)
    return f"{cell} ({low:.15g} or {high:.15g}?)"


def is_in_doubt(cell: Any) -> bool:
    """Whether `number_in` could not tell a decimal mark from a thousands separator in it."""
    return isinstance(cell, str) and bool(_IN_DOUBT.fullmatch(cell))


def with_numbers(values: pd.Series) -> pd.Series:
    """`values`, with a number in place of each text that can only be one.

    "1,200" is read by the column's other cells. If they show no mark, a point is a decimal point,
    and a comma stays in doubt.
    """
    if values.dtype.kind != "O":
        return values
    texts = {cell for cell in values.tolist() if isinstance(cell, str)}
    marks = decimal_marks(texts)
    return replaced(values, {text: number_in(text, marks or {"."} & set(text)) for text in texts})


def replaced(values: pd.Series, texts: dict[str, Any]) -> pd.Series:
    cells = [texts.get(cell, cell) if isinstance(cell, str) else cell for cell in values.tolist()]
    return pd.Series(cells, values.index, dtype=object, name=values.name)
