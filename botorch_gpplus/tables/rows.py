"""Which rows of a table are data."""

from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd

from botorch_gpplus.tables.cells import Labels, is_blank, is_unit, spells_number
from botorch_gpplus.tables.messages import TableError, doubt, refuse
from botorch_gpplus.tables.reading import doubt_thousands
from botorch_gpplus.tables.summaries import refuse_summaries, refuse_sums

# So many numbers below a cell show that its column is numeric.
ROWS_CHECKED = 50


def filled_rows(table: pd.DataFrame, argument: str = "table") -> np.ndarray:
    """Check the table's shape, and return a mask of the rows that are not wholly empty."""
    check_type(table, argument)
    if table.columns.has_duplicates:
        repeated = list(table.columns[table.columns.duplicated()])
        raise TableError(f"{argument} has more than one column named {repeated}.")
    filled = np.zeros(len(table), dtype=bool)
    for _, values in table.items():
        filled |= ~is_blank(values)
    return filled


def data_rows(
    table: pd.DataFrame,
    argument: str = "table",
    read: Iterable[Hashable] | None = None,
    labels: Labels | None = None,
) -> pd.DataFrame:
    """The table without its empty rows. Every table that is learnt from comes in through here.

    Rows that are not data are refused: units, a repeated header, totals and averages.

    Args:
        table: The user's table, which is not changed.
        argument: What messages call it.
        read: The columns that will be read, of which some may be absent. All if None.
        labels: The known labels, by column. One of them, such as "Average", names no summary.
    """
    check_type(table, argument)
    wanted = set(table.columns if read is None else read)
    names = [name for name in table.columns if name in wanted]
    if not names:
        return table  # whole, so that `column_of` can tell what became of the header
    table = table[filled_rows(table.loc[:, table.columns.isin(names)], argument)]
    if len(table):
        _refuse_shifted_columns(table, argument)
        _refuse_headings(table, names)
        refuse_summaries(table, labels or {}, argument)
        refuse_sums(table[names], argument)
        _doubt_copies(table, names, set() if read is None else wanted)
        for name in names:
            doubt_thousands(table[name])
    return table


def check_type(table: pd.DataFrame, argument: str) -> None:
    if not isinstance(table, pd.DataFrame):
        kind = type(table).__name__
        raise TypeError(f"{argument} must be a pandas DataFrame or a file's path, got {kind}.")
    if table.columns.nlevels > 1:
        raise TableError(
            f"{argument} has a header of several rows, such as {table.columns[0]!r}. Keep the one "
            "with the names, as in table.droplevel(1, axis='columns')."
        )


def _refuse_shifted_columns(table: pd.DataFrame, argument: str) -> None:
    """If rows end in a separator and the header does not, pandas makes an index of column one."""
    if table.index.dtype.kind == "f" and not table.index.name and is_blank(table.iloc[:, -1]).all():
        raise TableError(
            f"The columns of {argument} seem shifted: {table.columns[-1]!r} is empty, and the "
            f"index holds numbers such as {table.index[0]:g}. Pass index_col=False to "
            "pandas.read_csv."
        )


def _refuse_headings(table: pd.DataFrame, names: list[Hashable]) -> None:
    texts = [table[name] for name in names if table[name].dtype.kind == "O"]
    if len(texts) == len(names) > 1:
        repeats = np.all([[str(v) == values.name for v in values] for values in texts], axis=0)
        refuse(texts[0], repeats, "repeats the header", "Join files with pandas.concat instead.")
    for values in columns_with_units(table[names]):
        remedy = "Skip that row, with skiprows=[1] in pandas.read_csv or read_excel."
        refuse(values, np.arange(len(values)) == 0, "has its unit below the header", remedy)


def columns_with_units(table: pd.DataFrame) -> list[pd.Series]:
    """The columns of numbers that begin with a unit, if the first row has no number at all."""
    if table.empty or any(spells_number(cell) and not pd.isna(cell) for cell in table.iloc[0]):
        return []
    # A dash is the unit of a pure number, but beside a label it is a result that is missing.
    found = []
    only_dashes = set(table.iloc[0].dropna()) == {"-"}
    for _, values in table.items():
        first = str(values.iloc[0]).strip()
        below = values.iloc[1:ROWS_CHECKED].dropna()
        is_heading = only_dashes or is_unit(first) or first[:1] + first[-1:] in ("[]", "()")
        if is_heading and len(below) and all(map(spells_number, below)):
            found.append(values)
    return found


def _doubt_copies(table: pd.DataFrame, names: list[Hashable], asked_for: set[Hashable]) -> None:
    for name in names:
        if (copy := f"{name}.1") in table.columns and copy not in asked_for:
            values = table.loc[:, table.columns == copy].iloc[:, 0]
            problem = f"looks like a second column {name!r}, which pandas renamed"
            doubt(values, ~is_blank(values), problem, "Drop or rename one of them.")
