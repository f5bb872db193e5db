"""Reading users' tables. Whatever is ambiguous is refused, naming the column and the rows."""

import datetime
import difflib
import numbers
import re
import unicodedata
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

Label = str | int | float | bool

_NUMBER = re.compile(r"[-+−]?[$€£]?\s*(\d[\d.,'\s]*|[.,]\d+)([eE][-+]?\d+)?\s*%?")
_DATE = re.compile(r"\d{1,4}[-/.](\d{1,2}|[A-Za-z]{3})[-/.]\d{1,4}([ T].*)?")
_ID_NAME = re.compile(
    r"(.*[\W_])?(id|idx|index|no|nr|entry|row|run|sample|serial|trial)\.?|unnamed: \d+|#",
    re.IGNORECASE,
)
# With fewer rows, a column of distinct values is as likely to be an input as an id.
_MIN_ID_ROWS = 8


class TableError(ValueError):
    """A table can't be read without guessing."""


def refuse(values: pd.Series, mask: Any, problem: str, remedy: str) -> None:
    """Raise if any of `mask` is true, showing the first such rows by their index."""
    rows = values[np.asarray(mask, dtype=bool)]
    if len(rows):
        shown = ", ".join(f"{index} ({plain(value)!r})" for index, value in rows.iloc[:5].items())
        more = f" and {len(rows) - 5} more" if len(rows) > 5 else ""
        raise TableError(f"Column {values.name!r} {problem}, in rows {shown}{more}. {remedy}")


def suggestion(given: object, known: Iterable[object]) -> str:
    """A sentence for an error message: the likely spelling, or the choices."""
    names = {folded(str(name)): name for name in known}
    close = difflib.get_close_matches(folded(str(given)), names, n=1)
    if close:
        return f"Did you mean {names[close[0]]!r}?"
    return f"Choose from {list(names.values())[:20]}."


def folded(text: str) -> str:
    """The text without case, spaces or invisible characters."""
    letters = unicodedata.normalize("NFKC", text).casefold()
    return "".join(c for c in letters if not unicodedata.category(c).startswith(("Z", "Cc", "Cf")))


def plain(value: Any) -> Any:
    """A Python scalar. Whole floats become ints, since one empty row turns 7 into 7.0."""
    value = value.item() if isinstance(value, np.generic) else value
    return int(value) if isinstance(value, float) and value.is_integer() else value


def is_blank(values: pd.Series) -> np.ndarray:
    blank = values.isna().to_numpy()
    if values.dtype.kind in "iufbmM":
        return blank
    return blank | np.array([isinstance(v, str) and not v.strip() for v in values], dtype=bool)


def filled_rows(table: pd.DataFrame, argument: str = "table") -> np.ndarray:
    """Check the table's shape, and return a mask of the rows that are not wholly empty."""
    if not isinstance(table, pd.DataFrame):
        raise TypeError(f"{argument} must be a pandas DataFrame, got {type(table).__name__}.")
    if table.columns.has_duplicates:
        repeated = list(table.columns[table.columns.duplicated()])
        raise TableError(f"{argument} has more than one column named {repeated}.")
    filled = np.zeros(len(table), dtype=bool)
    for _, values in table.items():
        filled |= ~is_blank(values)
    return filled


def column_of(table: pd.DataFrame, name: Hashable, argument: str = "table") -> pd.Series:
    if name not in table.columns:
        raise TableError(f"{argument} has no column {name!r}. {suggestion(name, table.columns)}")
    return table[name]  # type: ignore[call-overload]


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _complete(values: pd.Series) -> None:
    refuse(values, is_blank(values), "has missing values", "Fill them in, or drop those rows.")


def read_numbers(values: pd.Series, allow_missing: bool = False) -> np.ndarray:
    if not allow_missing:
        _complete(values)
    blank = is_blank(values)
    if values.dtype.kind not in "iuf":
        wrong = ~blank & np.array([not _is_number(plain(v)) for v in values], dtype=bool)
        remedy = "Convert it to numbers; pandas.read_csv takes decimal and thousands for that."
        refuse(values, wrong, "should hold numbers, but has text or other values", remedy)
    result = np.full(len(values), np.nan)
    result[~blank] = values[~blank].to_numpy(dtype=float)
    refuse(values, np.isinf(result), "has infinite values", "Drop those rows.")
    return result


def read_codes(values: pd.Series, labels: Sequence[Any]) -> np.ndarray:
    """The position of each value in `labels`."""
    _complete(values)
    positions = {label: i for i, label in enumerate(labels)}
    codes = np.array([positions.get(plain(value), -1) for value in values], dtype=int)
    if (unseen := codes < 0).any():
        hint = suggestion(values[unseen].iloc[0], labels)
        refuse(values, unseen, "has unknown labels", hint)
    return codes


def find_labels(values: pd.Series) -> list[Label]:
    """The distinct labels, in an order that does not depend on the rows'."""
    _complete(values)
    items = [plain(value) for value in values]
    odd = [not isinstance(item, Label) for item in items]
    refuse(values, odd, "has labels that are not text or numbers", "Convert them to text.")
    labels = sorted(set(items), key=lambda v: (1, v) if isinstance(v, str) else (0, v))
    seen: dict[str, Label] = {}
    for label in labels:
        twin = seen.setdefault(folded(str(label)), label)
        if twin is not label:
            rare = min(twin, label, key=items.count)
            problem = f"has labels {twin!r} and {label!r}, that differ only by case, spaces or type"
            remedy = "Spell them alike, or rename one if they are different things."
            refuse(values, [item == rare for item in items], problem, remedy)
    return labels


def looks_categorical(values: pd.Series, only_input: bool) -> bool:
    """Whether an undeclared input column holds labels; refuses one that may be something else."""
    _complete(values)
    items = [plain(value) for value in values]
    declare = "or name it in `categorical` if these are labels."
    dates = [
        isinstance(item, datetime.date | datetime.time | datetime.timedelta | pd.Period)
        or (isinstance(item, str) and bool(_DATE.fullmatch(item.strip())))
        for item in items
    ]
    refuse(values, dates, "holds dates or times", "Drop it, or convert it to a number of days.")
    distinct = len(items) >= _MIN_ID_ROWS and len(set(items)) == len(items)
    if all(map(_is_number, items)) and not isinstance(values.dtype, pd.CategoricalDtype):
        if distinct and not only_input and all(isinstance(item, int) for item in items):
            counts_rows = max(items) - min(items) == len(items) - 1
            is_id = counts_rows or bool(_ID_NAME.fullmatch(str(values.name).strip()))
            remedy = "Drop it, or name it in `numeric` if it is an input."
            refuse(values, [is_id] * len(items), "looks like an id", remedy)
        return False
    if not isinstance(values.dtype, pd.CategoricalDtype):
        text = np.array([isinstance(item, str) for item in items])
        numeric = np.array(
            [_is_number(v) or bool(_NUMBER.fullmatch(str(v).strip())) for v in items]
        )
        if numeric.mean() > 0.5:
            # Point at the stray word if there is one, and otherwise at the odd spellings.
            unparsed = text & pd.to_numeric(pd.Series(items), errors="coerce").isna().to_numpy()
            suspects = unparsed if unparsed.any() else text
            refuse(values, suspects, "has numbers stored as text", f"Convert it, {declare}")
    remedy = f"Drop it, {declare}"
    refuse(values, [distinct] * len(items), "looks like an id: every row differs", remedy)
    return True


@dataclass(frozen=True)
class Column:
    """A model input: numeric, or categorical with `labels`."""

    name: str | int
    labels: list[Label] | None = None
    may_be_blank: bool = False

    def read(self, table: pd.DataFrame, argument: str = "table") -> np.ndarray:
        values = column_of(table, self.name, argument)
        if self.labels is None:
            return read_numbers(values, self.may_be_blank)
        return read_codes(values, self.labels)
