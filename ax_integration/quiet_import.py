"""Imports Ax without its line about SQLAlchemy, which would precede each answer of the command.

The package is imported before the command can set up its logging, so this has to come first.
"""

import importlib
import logging


def _is_a_warning(record: logging.LogRecord) -> bool:
    return record.levelno >= logging.WARNING


_logger = logging.getLogger("ax.storage.sqa_store.with_db_settings_base")
_logger.addFilter(_is_a_warning)
try:
    importlib.import_module("ax.api.client")
finally:
    _logger.removeFilter(_is_a_warning)
