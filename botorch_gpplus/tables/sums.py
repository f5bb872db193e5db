"""Rows that are the totals or the averages of the others, whatever they are called."""

from decimal import Decimal

import numpy as np
import pandas as pd

# Such a row is looked for in the first row, and in so many last ones.
LAST_ROWS = 5
MIN_SUMMED = 3
# It is none if a result would fit as well by a greater chance than this.
MAX_CHANCE = 1e-3
# Adding up in another order spoils the digits after these.
PRECISION = 1e-9
# Rounding may move a value off its grid by this share of a step.
GRID_SLACK = 0.01


def numbers_of(table: pd.DataFrame) -> np.ndarray:
    """The table's cells, with NaN for those that a spreadsheet's sum passes over."""
    numbers = np.full(table.shape, np.nan)
    for i, (_, values) in enumerate(table.items()):
        if values.dtype.kind in "iufO":
            cells = values.astype(object) if values.dtype.kind == "O" else values
            found = pd.to_numeric(cells, errors="coerce")
            numbers[:, i] = found.to_numpy(dtype=float, na_value=np.nan)
    return np.where(np.isfinite(numbers), numbers, np.nan)


def summing_rows(numbers: np.ndarray) -> list[int]:
    """The positions of the rows that sum up the others too well for a coincidence."""
    count = len(numbers)
    for end in range(max(count - LAST_ROWS, MIN_SUMMED), count):
        if _is_summary(numbers[end], numbers[:end]):
            return [row for row in range(end, count) if adds_up(numbers[row], numbers[:end])]
    return [0] if count > MIN_SUMMED and _is_summary(numbers[0], numbers[1:]) else []


def adds_up(row: np.ndarray, others: np.ndarray) -> bool:
    """Whether it has numbers, and each is the sum or the mean of its column, as rounded."""
    filled = np.flatnonzero(~np.isnan(row))
    for i in filled:
        column = others[~np.isnan(others[:, i]), i]
        if not len(column) or not (_shows(row[i], column.sum()) or _shows(row[i], column.mean())):
            return False
    return bool(len(filled))


def _is_summary(row: np.ndarray, others: np.ndarray) -> bool:
    if not adds_up(row, others):
        return False
    filled = ~np.isnan(row)
    return _chance(row[filled], others[:, filled]) < MAX_CHANCE


def _chance(row: np.ndarray, others: np.ndarray) -> float:
    """About how likely a result is to add up: each cell's last digit over its column's spread.

    The centre of a design is the mean of its settings on purpose, and a linear response is then
    its mean too. So a planned column is no evidence, and of any other only that spread counts
    which the columns before it leave unexplained.
    """
    means = np.nanmean(others, axis=0)
    planned = [_is_planned(cell, i, others, means) for i, cell in enumerate(row)]
    order = sorted(range(len(row)), key=lambda i: not planned[i])
    centred = np.nan_to_num(others - means)
    chance = 1.0
    for place, i in enumerate(order):
        column = centred[:, i] * (1 if _shows(row[i], means[i]) else len(others))
        step = max(_last_digit(row[i]), _grid_step(row[i], others[:, i]))
        if planned[i] or column.std() <= step or chance < MAX_CHANCE:
            continue
        before = centred[:, order[:place]]
        spread = (column - before @ np.linalg.lstsq(before, column, None)[0]).std()
        chance *= step / max(spread, step)
    return chance


def _grid_step(cell: float, column: np.ndarray) -> float:
    """0 unless it lies on its column's grid, where a sum is easily hit: 1/7 + 2/7 is 3/7."""
    levels = np.unique(column[~np.isnan(column)])
    if len(levels) < 2:
        return 0.0
    step = float(np.diff(levels).min())
    multiples = (levels - cell) / step
    return step if np.allclose(multiples, multiples.round(), 0, GRID_SLACK) else 0.0


def _is_planned(cell: float, i: int, others: np.ndarray, means: np.ndarray) -> bool:
    """Whether it is the middle of its range, or an equal share of a mixture."""
    middle = (np.nanmin(others[:, i]) + np.nanmax(others[:, i])) / 2
    is_shared = np.isclose(means, means[i], PRECISION, 0).sum() > 1
    return _shows(cell, middle) or (is_shared and _shows(cell, means[i]))


def _shows(cell: float, value: float) -> bool:
    return bool(abs(cell - value) <= _last_digit(cell) / 2 + PRECISION * abs(value))


def _last_digit(cell: float) -> float:
    exponent = int(Decimal(repr(float(cell))).normalize().as_tuple().exponent)
    return max(10.0 ** min(exponent, 0), PRECISION * abs(cell))
