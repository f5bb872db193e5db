"""A user's table, from a DataFrame or a file: its columns' roles, and what looks wrong."""

from botorch_gpplus.tables.cells import Label, Name, folded, is_blank, plain
from botorch_gpplus.tables.description import Description, describe
from botorch_gpplus.tables.descriptors import Descriptors, read_descriptors
from botorch_gpplus.tables.header import column_of, refuse_misspelt, why_missing
from botorch_gpplus.tables.labels import find_labels
from botorch_gpplus.tables.loading import Table, read_table
from botorch_gpplus.tables.matching import Matcher
from botorch_gpplus.tables.messages import TableError, TableWarning, refuse, suggestion, within
from botorch_gpplus.tables.outcomes import Outcomes, holds_verdicts, read_outcomes
from botorch_gpplus.tables.reading import Column, read_codes, read_numbers
from botorch_gpplus.tables.results import is_pending, read_results, rows_that_ran
from botorch_gpplus.tables.rows import data_rows, filled_rows

__all__ = [
    "Column",
    "Description",
    "Descriptors",
    "Label",
    "Matcher",
    "Name",
    "Outcomes",
    "Table",
    "TableError",
    "TableWarning",
    "column_of",
    "data_rows",
    "describe",
    "filled_rows",
    "find_labels",
    "folded",
    "holds_verdicts",
    "is_blank",
    "is_pending",
    "plain",
    "read_codes",
    "read_descriptors",
    "read_numbers",
    "read_outcomes",
    "read_results",
    "read_table",
    "refuse",
    "refuse_misspelt",
    "rows_that_ran",
    "suggestion",
    "why_missing",
    "within",
]
