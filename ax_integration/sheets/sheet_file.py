"""The file of a sheet, which never takes the place of anything that someone has typed."""

import contextlib
import hashlib
import os
from typing import Any

import pandas as pd
from ax.core.experiment import Experiment

from ax_integration import hooks
from ax_integration.sheets.entries import all_metrics
from ax_integration.strategy import settings_of
from botorch_gpplus import files
from botorch_gpplus.tables.writing import file_content, writable

# The experiment's property that holds the digest of each file that was written.
WRITTEN = "gpplus_sheets"
DIGEST_LENGTH = 16


class SheetFile:
    """A campaign knows its own files by their bytes, so any edit at all protects one."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = writable(path)

    def check_free(self, experiment: Experiment) -> None:
        """Raise unless the path holds nothing, or a sheet exactly as this campaign wrote it."""
        if not self.path.exists() or (self.path.is_file() and not self.path.stat().st_size):
            return
        if not (self.path.is_file() and self._digest() in _written(experiment)):
            raise FileExistsError(
                f"{self.path} is not a sheet as this campaign wrote it, so it may hold results or "
                "notes. Give the new sheet another name. Results in it go to record_results."
            )

    def staged(self, client: Any, sheet: pd.DataFrame) -> contextlib.AbstractContextManager[None]:
        """Note the file in the campaign. It takes its place when the returned context ends."""
        experiment = hooks.experiment_of(client)
        self.check_free(experiment)  # planning takes a while, and someone may have saved since
        metrics = all_metrics(experiment, settings_of(hooks.strategy_of(client)))
        content = file_content(sheet, self.path, metrics)
        digest = hashlib.sha256(content).hexdigest()[:DIGEST_LENGTH]
        hooks.properties(experiment)[WRITTEN] = sorted({*_written(experiment), digest})
        return files.staged(self.path, content)

    def _digest(self) -> str:
        # Windows can't replace a file that a spreadsheet has open, and refuses this mode as well.
        with self.path.open("r+b") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()[:DIGEST_LENGTH]


def _written(experiment: Experiment) -> list[str]:
    return hooks.properties(experiment).get(WRITTEN, [])
