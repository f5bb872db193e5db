"""Rows of totals and averages, known by their name and by their arithmetic."""

import re
from collections import Counter
from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from botorch_gpplus.tables.cells import is_number, plain
from botorch_gpplus.tables.messages import TableError

_WORD = re.compile(
    r"\b((sub)?tota(l|ls|le|al)|sum|summe|somme|suma|gesamt\w*|overall|all|mean|averages?|avg|"
    r"mittel(wert)?|durchschnitt|moyenne|media|promedio|std|stdev|sd|итого|σ)\b|合计|总计|合計|平均",
    re.IGNORECASE,
)
# How unlikely a row's agreement with the others' sum or mean must be, with such a name and without.
_CHANCE_IF_NAMED, _CHANCE_IF_UNNAMED = 0.05, 5e-4
# How often a result has a label that no other row has, in a column whose labels repeat.
_CHANCE_OF_ODD_LABEL = 0.02
_MAX_DESIGN_LEVELS = 7
_MAX_NAMED_ROWS = 200
# Longer text is a remark.
_MAX_TITLE_LENGTH = 40
# A sum that is not this many times its largest term may be part of the design, with this chance.
_DWARFS, _CHANCE_OF_DESIGNED_SUM = 2.5, 0.02


def names_a_summary(value: Any) -> bool:
    return isinstance(value, str) and len(value) < _MAX_TITLE_LENGTH and bool(_WORD.search(value))


def is_a_total(label: Any) -> bool:
    """Whether it is one word for a summary. Lower case suggests an option, such as "mean"."""
    if not names_a_summary(label):
        return False
    words = label.casefold().strip(" :").removeprefix("grand ").split()
    return len(words) == 1 and (label[0].isupper() or "tot" in label)


def refuse_summaries(table: pd.DataFrame, read: list[Hashable], argument: str) -> None:
    """Refuse a row whose numbers, in the columns `read`, sum up or average the other rows."""
    numbers = {name: _numbers(table[name]) for name in read}
    numbers = {name: values for name, values in numbers.items() if np.isfinite(values).sum() > 2}
    if not numbers:
        return
    values = np.stack(list(numbers.values()), -1)
    named = list(_named_rows(table))
    body = np.ones(len(table), dtype=bool)
    for _, _, rows in named:
        body[rows] = False
    for place, word, rows in named:
        # A label such as "mean" pooling is spared, since not all of its rows will add up.
        if all(_sums_up_a_block(values, row, body) for row in rows):
            raise TableError(
                f"Row {plain(table.index[rows[0]])!r} of {argument}, with {word!r} in {place}, "
                f"holds totals or averages of other rows. Drop it."
            )
    for row in (len(table) - 1, len(table) - 2, 0):
        others = values[1:] if row == 0 else values[:row]
        chances = _chances(values[row], others)
        chance = chances.prod()  # NaN unless every column agrees
        if chance < _CHANCE_IF_NAMED and _has_odd_label(table, row):
            chance *= _CHANCE_OF_ODD_LABEL
        if chance < _CHANCE_IF_UNNAMED:
            column = int(chances.argmin())
            raise TableError(
                f"Row {plain(table.index[row])!r} of {argument} holds totals or averages of the "
                f"other rows, such as {values[row, column]:g} in column {list(numbers)[column]!r}. "
                "Drop it, or if it is a result, move it away from the ends of the table."
            )


def ends_in_totals(table: pd.DataFrame) -> bool:
    """Whether the last row is certainly no result: it alone is named as a total, and it adds up."""
    named = [row for _, word, rows in _named_rows(table) if is_a_total(word) for row in rows]
    if named != [len(table) - 1]:
        return False
    values = np.stack([_numbers(column) for _, column in table.items()], -1)
    return _sums_up_a_block(values, len(table) - 1, np.arange(len(table)) < len(table) - 1)


def _has_odd_label(table: pd.DataFrame, row: int) -> bool:
    for _, values in table.items():
        if values.dtype.kind == "O":
            counts = Counter(map(str, values))
            if [text for text, count in counts.items() if count == 1] == [str(values.iloc[row])]:
                return True
    return False


def _numbers(values: pd.Series) -> np.ndarray:
    """NaN for all else. One word in a column makes pandas leave its numbers as text."""
    if values.dtype.kind in "iuf":
        numbers = values.to_numpy(dtype=float, na_value=np.nan)
    else:
        cells = [v if is_number(v) or isinstance(v, str) else None for v in values]
        numbers = pd.to_numeric(pd.Series(cells, dtype=object), errors="coerce").to_numpy(float)
    return np.where(np.isfinite(numbers), numbers, np.nan)


def _named_rows(table: pd.DataFrame) -> Iterator[tuple[str, str, np.ndarray]]:
    """Where each word for a summary stands, the word, and the positions of its rows."""
    places = [(f"column {name!r}", values) for name, values in table.items()]
    places += [("the index", table.index.get_level_values(i)) for i in range(table.index.nlevels)]
    for place, values in places:
        if values.dtype.kind == "O":
            texts = np.array([v if isinstance(v, str) else "" for v in values], dtype=object)
            for word in list(filter(names_a_summary, dict.fromkeys(texts)))[:_MAX_NAMED_ROWS]:
                yield place, word, np.flatnonzero(texts == word)


def _sums_up_a_block(values: np.ndarray, row: int, body: np.ndarray) -> bool:
    """Against all ordinary rows, and against those since the last summary, for a subtotal."""
    start = np.flatnonzero(~body[:row]).max(initial=-1) + 1
    for others in (values[body], values[start:row]):
        chances = _chances(values[row], others, spread_too=True)
        if np.isnan(chances).mean() <= 0.5 and np.nanprod(chances) < _CHANCE_IF_NAMED:
            return True
        if np.nanmin(chances, initial=1) < _CHANCE_IF_UNNAMED:
            return True
    return False


def _chances(row: np.ndarray, others: np.ndarray, spread_too: bool = False) -> np.ndarray:
    """By column, about how likely a real result is to agree so well; NaN if it does not agree."""
    chances = np.ones(len(row))
    for i, (value, column) in enumerate(zip(row, others.T, strict=True)):
        column = column[~np.isnan(column)]
        if np.isnan(value) or len(column) < 2:
            continue
        rounding = _rounding(value)
        chance = min(1, rounding / column.std()) if np.ptp(column) else 1
        if abs(value - column.sum()) <= rounding:
            # Shares of a whole, and doublings, add up by design; a sum of many dwarfs each.
            dwarfs = abs(value) > _DWARFS * np.abs(column).max()
            chances[i] = (
                chance / len(column) ** 2 if dwarfs else max(chance, _CHANCE_OF_DESIGNED_SUM)
            )
        elif abs(value - column.mean()) <= rounding:
            # The centre point of a design is its mean, and is a result.
            symmetric = np.isclose(2 * column.mean(), column.min() + column.max(), 1e-9, 0)
            on_levels = len(set(column)) <= min(_MAX_DESIGN_LEVELS, len(column) - 1)
            chances[i] = 1 if symmetric or on_levels or value in column else chance
        elif spread_too and abs(value - column.std(ddof=1)) <= rounding:
            chances[i] = chance
        else:
            chances[i] = np.nan
    return chances


def _rounding(value: float) -> float:
    """Half a unit of the last decimal that the value shows."""
    digits, exponent = f"{value:.9e}".split("e")
    decimals = len(digits.rstrip("0").partition(".")[2]) - int(exponent)
    return 0.5000001 * 10.0 ** -max(decimals, 0) if abs(value) < 1e9 else 1e-9 * abs(value)
