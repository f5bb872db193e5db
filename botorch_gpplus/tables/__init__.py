"""A user's DataFrame: reading it, and its columns' roles."""

from botorch_gpplus.tables.reading import (
    Column,
    Label,
    TableError,
    column_of,
    filled_rows,
    folded,
    is_blank,
    plain,
    read_codes,
    read_numbers,
    refuse,
    suggestion,
)

__all__ = [
    "Column",
    "Label",
    "TableError",
    "column_of",
    "filled_rows",
    "folded",
    "is_blank",
    "plain",
    "read_codes",
    "read_numbers",
    "refuse",
    "suggestion",
]
