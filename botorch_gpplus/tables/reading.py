"""Reading a column whose role is known. What is ambiguous is refused, naming the rows."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from botorch_gpplus.tables import cells
from botorch_gpplus.tables.cells import Label, Name, is_blank, is_number, plain
from botorch_gpplus.tables.encodings import encoding_advice
from botorch_gpplus.tables.header import column_of
from botorch_gpplus.tables.matching import Matcher
from botorch_gpplus.tables.messages import ROWS_SHOWN, doubt, refuse, suggestion
from botorch_gpplus.tables.numerals import is_in_doubt, with_numbers

# The labels that pandas reads as a blank, unless it is told not to.
LOST_BY_PANDAS = {"None", "NA", "N/A", "n/a", "NULL", "null", "NaN", "nan"}
# Thousands that lost their separator carry on from the hundreds, by at most this factor.
MAX_STEP = 1.5
UNDETECTED = ("nd", "trace", "lod", "loq", "bdl")


def refuse_gaps(values: pd.Series, labels: Sequence[Any] = ()) -> None:
    blank = is_blank(values)
    remedy = "Fill them in, or drop those rows."
    if lost := LOST_BY_PANDAS.intersection(labels):
        remedy = (
            f"Fill them in. If they held the label {min(lost)!r}, pandas has read it as a blank: "
            "pass the file's path instead, or keep_default_na=False to pandas."
        )
    elif len(values) > 1 and blank.all():
        remedy = "It is empty. If the columns are shifted, pass index_col=False to pandas.read_csv."
    refuse(values, blank, "has missing values", remedy)


def read_numbers(values: pd.Series, allow_missing: bool = False) -> np.ndarray:
    """The column as finite floats, with NaN for blanks if `allow_missing`."""
    if not allow_missing:
        refuse_gaps(values)
    blank = is_blank(values)
    if values.dtype.kind not in "iuf":
        values = with_numbers(values)
        wrong, remedy = not_numbers(values)
        refuse(values, wrong, "should hold numbers, but has text or other values", f"{remedy}.")
    result = np.full(len(values), np.nan)
    result[~blank] = values[~blank].to_numpy(dtype=float)
    refuse(values, np.isinf(result), "has infinite values", "Drop those rows.")
    return result


def not_numbers(values: pd.Series) -> tuple[np.ndarray, str]:
    """A mask of the cells that keep a column from being numeric, and remedies for the first.

    One such cell makes pandas leave a whole column as text, so the others are not blamed.
    """
    wrong = ~is_blank(values) & np.array([not is_number(plain(v)) for v in values], dtype=bool)
    texts = pd.Series([str(value) for value in values], dtype=object)
    unparsed = wrong & pd.to_numeric(texts, errors="coerce").isna().to_numpy()
    if not unparsed.any():
        return wrong, "Convert it with pandas.to_numeric"
    return unparsed, ". ".join(dict.fromkeys(map(_remedy, texts[unparsed].iloc[:ROWS_SHOWN])))


def _remedy(text: str) -> str:
    if is_in_doubt(text):
        return (
            "Its mark may be a decimal one or separate thousands. Write thousands with no "
            "separator, and a decimal with one more zero, as in 1215 or 1.2150"
        )
    if text.startswith(("=", "{=")):
        return "Have a spreadsheet calculate the formulas, and save the file again"
    if cells.is_bound(text):
        return "Put a number in place of each limit or estimate, or drop those rows"
    if text.endswith("%"):
        return (
            "Remove the unit and any percent format, and write 83% as the other results are "
            "written: as 83, or as 0.83"
        )
    if cells.suffix_of(text):
        return "Remove the unit, so that the cells hold only numbers, all in one unit"
    if cells.spells_number(text):
        return "Convert it to a form like -1200.5, or use pandas' decimal= and thousands="
    if text.lower().replace(".", "").strip("< ") in UNDETECTED:
        return "For a result below a detection limit, write that limit, as in <0.5"
    return "Put numbers in those cells, or drop those rows"


def doubt_thousands(values: pd.Series) -> None:
    """Warn of 950, 990, 1.02, 1.1: pandas took the point in "1.020" for a decimal one."""
    if values.dtype.kind != "f":
        return
    numbers = values.to_numpy(dtype=float, na_value=np.nan)
    small = (numbers >= 1) & (numbers < 100) & np.isclose(numbers, numbers.round(3), 1e-12, 0)
    whole = (numbers >= 100) & (numbers < 1000) & (numbers == numbers.round())
    if (small | whole | np.isnan(numbers)).all() and len(set(numbers[whole])) > 1:
        pointed = small & (numbers != numbers.round())
        if pointed.any() and 1000 * numbers[small].min() < MAX_STEP * numbers[whole].max():
            problem = f"seems to have a thousands separator, beside {numbers[whole].max():g}"
            doubt(values, pointed, problem, "If so, pass thousands='.' to pandas.read_csv.")


def read_codes(values: pd.Series, labels: Sequence[Any]) -> np.ndarray:
    """The position of each value in `labels`, however it is spelt, if only one is possible."""
    refuse_gaps(values, labels)
    exact = {label: [i] for i, label in enumerate(labels)}
    found = [exact.get(plain(cell), []) for cell in values]
    if not all(found):  # every encoding of trials comes through here, and needs no more
        found = list(map(functools.cache(Matcher(labels)), values))
    for cell, positions in zip(values, found, strict=True):
        if not positions:
            unknown = [not others for others in found]
            remedy = suggestion(cell, labels) + encoding_advice([cell])
            refuse(values, unknown, "has unknown labels", remedy)
        if len(positions) > 1:
            meant = " or ".join(repr(labels[i]) for i in positions)
            remedy = "Spell it exactly. pandas keeps a label of digits with dtype=str."
            refuse(values, [others == positions for others in found], f"may mean {meant}", remedy)
    return np.array([positions[0] for positions in found], dtype=int)


@dataclass(frozen=True)
class Column:
    """A model input: numeric, or categorical with `labels`."""

    name: Name
    labels: list[Label] | None = None
    may_be_blank: bool = False

    def read(self, table: pd.DataFrame, argument: str = "table") -> np.ndarray:
        """The column's numbers, or its labels' codes."""
        values = column_of(table, self.name, argument)
        if self.labels is None:
            return read_numbers(values, self.may_be_blank)
        return read_codes(values, self.labels)
