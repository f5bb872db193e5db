"""Results as the JSON tables that Ax stores for each trial, but exact.

Ax writes ten decimals, and reads a long number to within a few bits. It does read a number that is
written as text exactly, so that is how they are written here.
"""

import json
import math
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import pandas as pd
from ax.core.data import Data

Rows = list[dict[str, Any]]
NUMBERS = ("mean", "sem", "step")
TIMES = ("start_time", "end_time")
# Ax's ten decimals, which above `LARGE` become ten digits.
ROUNDING = 5.1e-11
LARGE = 1e15


def rows_by_trial(data: Data) -> dict[int, Rows]:
    frame = data.full_df
    rows = json.loads(frame.to_json(orient="records"))
    for name in frame.columns.intersection(NUMBERS):
        for row, value in zip(rows, frame[name].tolist(), strict=True):
            row[name] = None if pd.isna(value) else repr(float(value))
    by_trial = defaultdict(list)
    for row in rows:
        by_trial[row["trial_index"]].append(row)
    return dict(by_trial)


def as_text(rows: Rows) -> str:
    return json.dumps({name: {i: row[name] for i, row in enumerate(rows)} for name in rows[0]})


def from_text(text: str) -> Rows:
    table = json.loads(text)
    columns = [column.values() for column in table.values()]
    return [dict(zip(table, row, strict=True)) for row in zip(*columns, strict=True)]


def data_from(tables: Iterable[Rows]) -> Data:
    """One table for all trials, since Ax's way, with one for each, takes most of a load's time.

    A later table's row replaces an earlier table's.
    """
    latest: dict[Any, Rows] = {}
    for table in tables:
        found = defaultdict(list)
        for row in table:
            parsed = {name: _number(row[name]) for name in NUMBERS if name in row}
            found[_key(row)].append({"metric_signature": row["metric_name"]} | row | parsed)
        latest |= found
    if not latest:
        return Data()
    frame = pd.DataFrame([row for rows in latest.values() for row in rows])
    for name in frame.columns.intersection(TIMES):
        frame[name] = pd.to_datetime(frame[name], unit="ms")
    return Data(df=frame)


def is_rounding(exact: float, stored: float) -> bool:
    """Whether Ax's storage may have made `stored` of `exact`."""
    if not math.isfinite(exact):
        return not math.isfinite(stored)
    share = 1e-9 if abs(exact) > LARGE else 1e-14
    return abs(exact - stored) <= ROUNDING + share * abs(exact)


def are_rounded(exact: Rows, stored: Rows) -> bool:
    return len(exact) == len(stored) and all(map(_is_rounded, exact, stored))


def _is_rounded(exact: dict[str, Any], stored: dict[str, Any]) -> bool:
    return _key(exact)[:-1] == _key(stored)[:-1] and all(
        is_rounding(_number(exact.get(name)), _number(stored.get(name))) for name in NUMBERS
    )


def _key(row: dict[str, Any]) -> tuple[Any, ...]:
    return row["trial_index"], row["arm_name"], row["metric_name"], repr(_number(row.get("step")))


def _number(value: Any) -> float:
    return math.nan if value is None else float(value)
