"""Telling a new extra run from one that an earlier table has added."""

import math
from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from typing import Any

from ax.core.experiment import Experiment

from ax_integration.data.records import Record
from ax_integration.sheets.changes import (
    changed_results,
    changed_settings,
    changes_kind,
    changes_status,
    is_same_result,
    recorded,
)
from ax_integration.sheets.entries import Entry
from ax_integration.sheets.superseded import former_results, was_corrected, without_superseded

# In an extra run's `run_metadata`: the indices of the suggested trials on its sheet.
SHEET_OF_EXTRA = "gpplus_extra_run"
# A row is compared only with the runs that agree with it in these digits, which keeps that linear.
SETTING_DIGITS = 4
RESULT_DIGITS = 6


class ExtraRuns:
    """The campaign's extra runs that a table may repeat, because it does not give their index.

    Attributes:
        sheet: The suggested trials that the table names, by which it is known again.
    """

    def __init__(
        self, experiment: Experiment, records: Mapping[int, Record], named: Collection[int]
    ) -> None:
        self.trials = experiment.trials
        self.records = records
        self.signatures = {name: metric.signature for name, metric in experiment.metrics.items()}
        sheets = {
            index: trial.run_metadata[SHEET_OF_EXTRA]
            for index, trial in self.trials.items()
            if SHEET_OF_EXTRA in trial.run_metadata
        }
        self.sheet = set(named) - sheets.keys()
        self.unnamed = {
            index: {other for other in sheets[index] if other not in sheets}
            for index in sorted(sheets.keys() - named)
        }

    def find(self, entries: Sequence[Entry]) -> list[Record | None]:
        """For each row without an index, the run that it repeats or corrects; None if it is new.

        Only the very same sheet can correct a run. Anywhere else, another value is a replicate.
        """
        found: list[Record | None] = [None] * len(entries)
        # Another week's sheet never repeats a run. A table without any index has no week.
        repeatable = [
            index
            for index, theirs in self.unnamed.items()
            if not (theirs and self.sheet and theirs.isdisjoint(self.sheet))
        ]
        correctable = [i for i, theirs in self.unnamed.items() if theirs and theirs == self.sheet]
        self._pair(entries, found, repeatable, _by_both, self._is_repeated)
        corrected = [i for i in repeatable if was_corrected(self.records[i], self.trials[i])]
        self._pair(entries, found, corrected, _by_results, self._is_older_copy)
        self._pair(entries, found, correctable, _by_settings, self._has_same_settings)
        self._pair(entries, found, correctable, _by_results, self._has_same_results)
        return found

    def _pair(
        self,
        entries: Sequence[Entry],
        found: list[Record | None],
        indices: Iterable[int],
        keys: Callable[[Hashable, list[Hashable]], list[Hashable]],
        matches: Callable[[Entry, Record], bool],
    ) -> None:
        """Fill the gaps in `found`, with each of the runs `indices` at most once."""
        taken = {record.trial_index for record in found if record}
        runs: dict[Hashable, dict[int, Record]] = defaultdict(dict)
        for index in (index for index in indices if index not in taken):
            for key in keys(*self._outline_of_run(index)):
                runs[key][index] = self.records[index]
        for row in (row for row, record in enumerate(found) if record is None):
            entry = entries[row]
            near = (run for key in keys(*self._outline_of_row(entry)) for run in runs[key].values())
            if run := next((run for run in near if matches(entry, run)), None):
                found[row] = run
                for key in keys(*self._outline_of_run(run.trial_index)):
                    del runs[key][run.trial_index]

    def _outline_of_run(self, index: int) -> tuple[Hashable, list[Hashable]]:
        record = self.records[index]
        trial = self.trials[index]
        settings, outcomes = _outline(record.parameters, record.reported, trial.status.is_failed)
        for name, mean in former_results(trial):
            metric = self.signatures.get(name, name)
            outcomes.append("failed" if mean is None else (metric, _rounded(mean, RESULT_DIGITS)))
        return settings, list(dict.fromkeys(outcomes))

    def _outline_of_row(self, entry: Entry) -> tuple[Hashable, list[Hashable]]:
        results = {self.signatures.get(name, name): pair for name, pair in entry.results.items()}
        return _outline(entry.point, results, entry.failed)

    def _is_repeated(self, entry: Entry, record: Record) -> bool:
        """Whether it contradicts nothing. It may add a metric or a standard error."""
        trial = self.trials[record.trial_index]
        if changed_settings(entry, record):
            return False
        if trial.status.is_terminal and changes_status(entry, trial):
            return False
        known = [name for name in entry.results if not math.isnan(recorded(name, record, trial)[0])]
        if any(changes_kind(entry, name, record, trial) for name in known):
            return False
        return all(
            math.isnan(new) or math.isnan(old) or is_same_result(new, old, trial)
            for name, pair in entry.results.items()
            for new, old in zip(pair, recorded(name, record, trial), strict=True)
        )

    def _is_older_copy(self, entry: Entry, record: Record) -> bool:
        current, superseded = without_superseded(entry, record, self.trials[record.trial_index])
        return bool(superseded) and self._is_repeated(current, record)

    def _has_same_settings(self, entry: Entry, record: Record) -> bool:
        return not changed_settings(entry, record)

    def _has_same_results(self, entry: Entry, record: Record) -> bool:
        trial = self.trials[record.trial_index]
        differs = changed_results(entry, record, trial) or changes_status(entry, trial)
        return not (entry.failed or differs)


def _outline(
    point: Mapping[str, Any], results: Mapping[str, tuple[float, float]], failed: bool
) -> tuple[Hashable, list[Hashable]]:
    """The rounded settings, and each rounded result."""
    settings = frozenset((name, _rounded(v, SETTING_DIGITS)) for name, v in point.items())
    outcomes: list[Hashable] = ["failed"] if failed else []
    outcomes += [(name, _rounded(mean, RESULT_DIGITS)) for name, (mean, _) in results.items()]
    return settings, outcomes


def _rounded(value: Any, digits: int) -> Any:
    return float(f"{value:.{digits}g}") if isinstance(value, float) else value


def _by_both(settings: Hashable, outcomes: list[Hashable]) -> list[Hashable]:
    return [(settings, outcome) for outcome in outcomes]


def _by_settings(settings: Hashable, outcomes: list[Hashable]) -> list[Hashable]:
    return [settings]


def _by_results(settings: Hashable, outcomes: list[Hashable]) -> list[Hashable]:
    return outcomes
