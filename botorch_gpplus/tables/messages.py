"""What is said about a table: the column, the cells and the remedy."""

import contextlib
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from botorch_gpplus.tables.cells import plain
from botorch_gpplus.tables.matching import closest

# So that a message stays within a few lines.
ROWS_SHOWN = 5
CHOICES_SHOWN = 20


class TableError(ValueError):
    """A table can't be read without guessing."""


class MissingColumnError(TableError):
    """A table lacks a column. The message names both."""


class TableWarning(UserWarning):
    """A table was read as it stands, but part of it looks like a mistake."""


@contextlib.contextmanager
def within(argument: str) -> Iterator[None]:
    """Say in any `TableError` which of several tables it is about."""
    try:
        yield
    except MissingColumnError:
        raise
    except TableError as error:
        raise TableError(f"In {argument}: {error}") from None


def refuse(values: pd.Series, mask: Any, problem: str, remedy: str) -> None:
    """Raise a `TableError` if any of `mask` is true, showing the first such rows by their index."""
    if np.any(mask):
        raise TableError(_message(values, mask, problem, remedy))


def doubt(values: pd.Series, mask: Any, problem: str, remedy: str) -> None:
    """As `refuse`, but only warn: for what the user may have meant."""
    if np.any(mask):
        warnings.warn(_message(values, mask, problem, remedy), TableWarning, stacklevel=2)


def _message(values: pd.Series, mask: Any, problem: str, remedy: str) -> str:
    rows = values[np.asarray(mask, dtype=bool)]
    first = rows.iloc[:ROWS_SHOWN]
    shown = ", ".join(f"{index} ({plain(value)!r})" for index, value in first.items())
    more = f" and {len(rows) - ROWS_SHOWN} more" if len(rows) > ROWS_SHOWN else ""
    return f"Column {plain(values.name)!r} {problem}, in rows {shown}{more}. {remedy}"


def suggestion(given: object, known: Iterable[object]) -> str:
    """A sentence for an error message: the likely spelling, or the choices."""
    known = list(known)
    if names := closest(given, known):
        return f"Did you mean {' or '.join(map(repr, names))}?"
    return f"Choose from {known[:CHOICES_SHOWN]}."
