"""What the cell of a result says: a number, or that the row is not run yet."""

import warnings
from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd

from botorch_gpplus.tables.cells import is_blank, plain, says_pending
from botorch_gpplus.tables.messages import ROWS_SHOWN, TableError, TableWarning, refuse
from botorch_gpplus.tables.reading import read_numbers

# "failed" is none of them: it says that a run gave no result.
VERDICTS = {"pass": 1, "passed": 1, "ok": 1, "yes": 1, "true": 1, "fail": 0, "no": 0, "false": 0}


def is_pending(values: pd.Series) -> np.ndarray:
    """A mask of the cells that have no result yet: blanks, and words such as "pending"."""
    if values.dtype.kind != "O":
        return is_blank(values)
    return is_blank(values) | np.array(list(map(says_pending, values)), dtype=bool)


def read_results(values: pd.Series) -> np.ndarray:
    """A column of results as floats, with NaN where one is pending. Anything else is refused."""
    if values.dtype.kind in "Ob":
        verdicts = [str(cell).strip().casefold() in VERDICTS for cell in values]
        remedy = "A result must be a number. Give the quantity that was measured."
        refuse(values, verdicts, "holds verdicts such as pass or fail", remedy)
        values = values.astype(object).mask(is_pending(values))
    return read_numbers(values, allow_missing=True)


def rows_that_ran(
    table: pd.DataFrame, results: Iterable[Hashable], argument: str = "table"
) -> pd.DataFrame:
    """The table without the rows in which all `results` are pending. A warning counts those."""
    names = [name for name in results if name in table.columns]
    if table.empty or not names:
        return table
    pending = np.all([is_pending(table[name]) for name in names], axis=0)
    if pending.all():
        raise TableError(f"{argument} has no result yet: every row has missing values in {names}.")
    if count := int(pending.sum()):
        rows = [plain(row) for row in table.index[pending][:ROWS_SHOWN]]
        more = " and more" if count > ROWS_SHOWN else ""
        warnings.warn(
            f"Left out {count:,} of the {len(table):,} rows of {argument} as not run yet: rows "
            f"{rows}{more} have no result.",
            TableWarning,
            stacklevel=3,
        )
    return table[~pending]
