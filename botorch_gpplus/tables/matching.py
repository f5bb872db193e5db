"""Which known name or label a cell means, despite its case, its spaces or its type."""

import difflib
from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

from botorch_gpplus.tables.cells import folded, is_number, plain, unescaped, visible
from botorch_gpplus.tables.numerals import readings


def _spellings(value: Any) -> list[set[Hashable]]:
    """Ever looser forms of a value. A number has no text, since 7 may have been "007"."""
    if is_number(value):
        return [{value}, set(), set(), {_rounded(value)}]
    text = str(value)
    numbers: set[Hashable] = {_rounded(number) for number in readings(text).values()}
    return [{value}, {visible(text)}, {folded(text)}, numbers]


def _rounded(number: Any) -> str:
    """A spreadsheet keeps fewer digits than Python. Whole numbers may be ids, and keep them all."""
    return str(number if isinstance(number, int) else plain(float(f"{number:.15g}")))


class Matcher:
    """Finds the `known` values that a cell may mean, by the strictest spelling that gives any."""

    def __init__(self, known: Sequence[Any]) -> None:
        self._positions: dict[tuple[int, Hashable], list[int]] = defaultdict(list)
        for position, value in enumerate(known):
            for looseness, forms in enumerate(_spellings(plain(value))):
                for form in forms:
                    self._positions[looseness, form].append(position)

    def __call__(self, cell: Any) -> list[int]:
        """Their positions."""
        cell = plain(cell)
        if cell is None:
            return []
        for spelt in (cell, unescaped(cell)):
            for looseness, forms in enumerate(_spellings(spelt)):
                found = {i for form in forms for i in self._positions.get((looseness, form), [])}
                if found:
                    return sorted(found)
        return []


def closest(given: object, known: Iterable[object]) -> list[Any]:
    """Those of `known` that are spelt most like `given`; none if all are far from it."""
    spellings = [(name, folded(str(name))) for name in known]
    close = difflib.get_close_matches(folded(str(given)), [s for _, s in spellings], n=1)
    return [name for name, spelt in spellings if spelt in close]
