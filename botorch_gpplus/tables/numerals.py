"""Numbers that are written as text, with a decimal point or a decimal comma."""

import re
import unicodedata
from collections.abc import Callable, Iterable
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


def decimal_marks(cells: Iterable[dict[str, float]]) -> set[str]:
    """The marks that some cell's `readings` are sure of, as "1,5" and "1.200,0" use the comma."""
    return {mark for found in cells if len(found) == 1 for mark in found}


def with_numbers(values: pd.Series, usual: Callable[[], set[str]] = set) -> pd.Series:
    """`values`, with a number in place of each text that can only be one.

    "1,200" is read by the column's other cells, or else by the marks that are `usual` in its table.
    If neither shows any, a point is a decimal point, and a comma stays in doubt.
    """
    if values.dtype.kind != "O":
        return values
    cells, numbers = values.tolist(), {}
    texts = {cell: readings(cell) for cell in cells if isinstance(cell, str)}
    marks = decimal_marks(texts.values()) or usual()
    for text, found in texts.items():
        if len(set(found.values())) > 1:
            found = {mark: found[mark] for mark in marks or {"."} & set(text)}
        if len(set(found.values())) == 1:
            numbers[text] = found.popitem()[1]
    cells = [numbers.get(cell, cell) if isinstance(cell, str) else cell for cell in cells]
    return pd.Series(cells, values.index, dtype=object, name=values.name)
