"""Results as labs write them: a number, a limit such as "<0.5", or a verdict such as "pass"."""

import re
import unicodedata
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from botorch_gpplus.tables.cells import folded, is_number, plain
from botorch_gpplus.tables.messages import refuse
from botorch_gpplus.tables.numerals import readings
from botorch_gpplus.tables.reading import read_numbers
from botorch_gpplus.tables.results import VERDICTS, is_pending

_LIMIT = re.compile(r"(?P<sign>[<>≤≥⩽⩾≦≧])=?\s*(?P<number>[^%]+?)\s*(?P<percent>%)?")
_AT_MOST = "<≤⩽≦"


class Outcomes(NamedTuple):
    """A column of results.

    Attributes:
        values: A number, a censored cell's limit, 1 for a pass, 0 for a fail, or NaN if pending.
        censored: −1 where the result is at most its value, 1 where it is at least that, else 0.
        typed: The text of each limit and verdict, and None for any other cell.
        pass_fail: Whether the column holds verdicts.
    """

    values: np.ndarray
    censored: np.ndarray
    typed: list[str | None]
    pass_fail: bool = False


def _word(cell: Any) -> str:
    return folded(str(cell))


def _number(cell: Any) -> float | None:
    return float(cell) if is_number(plain(cell)) else min(readings(cell).values(), default=None)


def _limit(cell: Any) -> re.Match[str] | None:
    if not isinstance(cell, str):
        return None
    match = _LIMIT.fullmatch(unicodedata.normalize("NFKC", cell).strip())
    return match if match and readings(match["number"]) else None


def holds_verdicts(values: pd.Series) -> bool | None:
    """Whether a column says pass or fail. None if its "fail" may also be a run that failed."""
    if values.dtype.kind in "iuf":
        return False
    cells = values[~is_pending(values)].tolist()
    verdicts = set(map(_word, cells)) & VERDICTS.keys()
    if verdicts != {"fail"}:
        return bool(verdicts)
    is_measured = any(_limit(cell) or _number(cell) not in (None, 0, 1) for cell in cells)
    return False if is_measured else None


def read_outcomes(
    values: pd.Series, pass_fail: bool | None = None, earlier: Iterable[float] = ()
) -> Outcomes:
    """Read a column of results. A cell that is no result, and is not pending, is refused.

    Args:
        values: The cells.
        pass_fail: Whether the column is known to hold verdicts. If None, the cells decide.
        earlier: Other results of the same quantity. They show whether "≥90%" is 90.
    """
    if pass_fail is None:
        pass_fail = holds_verdicts(values)
    if pass_fail is None:
        refuse(
            values,
            [_word(cell) == "fail" for cell in values],
            "has 'fail', which may be a verdict or a run that gave no result",
            "For a verdict, write 'no' or 'false', or add a 'pass'. For a run that gave no "
            "result, write 'failed' in a campaign, and elsewhere leave the cell blank.",
        )
    if pass_fail:
        return _read_verdicts(values)
    if values.dtype.kind in "iuf":
        numbers = read_numbers(values, allow_missing=True)
        return Outcomes(numbers, np.zeros(len(values), dtype=int), [None] * len(values))
    return _read_quantities(values, earlier)


def _read_verdicts(values: pd.Series) -> Outcomes:
    pending = is_pending(values)
    numbers = np.array([VERDICTS.get(_word(cell), _number(cell)) for cell in values], dtype=float)
    refuse(
        values,
        ~pending & ~np.isin(numbers, [0, 1]),
        "holds verdicts such as pass or fail, but also other values",
        "Write pass or fail in every row, or the quantity that was measured in every row.",
    )
    typed = [str(cell).strip() if _word(cell) in VERDICTS else None for cell in values]
    return Outcomes(numbers, np.zeros(len(values), dtype=int), typed, pass_fail=True)


def _read_quantities(values: pd.Series, earlier: Iterable[float]) -> Outcomes:
    refuse(
        values,
        [_word(cell) in VERDICTS for cell in values],
        "holds numbers, but also verdicts such as pass or fail",
        "Give the quantity that was measured.",
    )
    limits = list(map(_limit, values))
    pairs = list(zip(limits, values, strict=True))
    bare = [limit["number"] if limit else cell for limit, cell in pairs]
    cells = pd.Series(bare, values.index, dtype=object, name=values.name)
    numbers = read_numbers(cells.mask(is_pending(values)), allow_missing=True)
    in_percent = np.array([bool(limit and limit["percent"]) for limit in limits], dtype=bool)
    if not (np.abs([*numbers[~in_percent], *earlier]) > 1).any():
        refuse(
            values,
            in_percent,
            "has a limit in percent, and its other results may be fractions",
            "Remove the % sign, and write ≥90% as the other results are written: ≥90, or ≥0.9.",
        )
    sides = [0 if limit is None else -1 if limit["sign"] in _AT_MOST else 1 for limit in limits]
    typed = [cell.strip() if limit else None for limit, cell in pairs]
    return Outcomes(numbers, np.array(sides, dtype=int), typed)
