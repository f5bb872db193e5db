"""A user's DataFrame: reading it, its columns' roles, and what looks wrong."""

from botorch_gpplus.tables.cells import Label, Name, folded, is_blank, plain
from botorch_gpplus.tables.description import Description, describe
from botorch_gpplus.tables.descriptors import Descriptors, read_descriptors
from botorch_gpplus.tables.header import column_of, why_missing
from botorch_gpplus.tables.labels import find_labels
from botorch_gpplus.tables.messages import TableError, TableWarning, refuse, suggestion
from botorch_gpplus.tables.reading import Column, read_codes, read_numbers
from botorch_gpplus.tables.rows import data_rows, filled_rows

__all__ = [
    "Column",
    "Description",
    "Descriptors",
    "Label",
    "Name",
    "TableError",
    "TableWarning",
    "column_of",
    "data_rows",
    "describe",
    "filled_rows",
    "find_labels",
    "folded",
    "is_blank",
    "plain",
    "read_codes",
    "read_descriptors",
    "read_numbers",
    "refuse",
    "suggestion",
    "why_missing",
]
