"""Reading a sheet that has come back, and finding the trial that each of its rows belongs to."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from ax.core.base_trial import BaseTrial
from ax.core.experiment import Experiment
from ax.core.parameter import ChoiceParameter, RangeParameter
from ax.core.trial import Trial

from ax_integration.data.records import Record
from ax_integration.data.trial_data import TrialData
from ax_integration.sheets.entries import Entry, all_metrics, needed_metrics, read_entries
from ax_integration.sheets.sheet import CHECK, INDEX, check_code, own_columns
from ax_integration.space.axis import Axis
from ax_integration.space.encoder import Parameters
from ax_integration.space.reading import read_table
from botorch_gpplus import tables
from botorch_gpplus.tables.reading import LOST_BY_PANDAS

FAILED_WORDS = ("failed", "fail")
# In an extra run's `run_metadata`: the indices of the suggested trials on its sheet.
SHEET_OF_EXTRA = "gpplus_extra_run"
# A spreadsheet saves a CSV file with the eight or so digits that it shows.
SAME_SETTING = 1e-7
# Ax's JSON and SQL storage keep this many decimals of a result.
STORED_DECIMALS = 10
# Without check codes, a sheet is another campaign's if most of its rows, and at least this many,
# differ from their trials in a label or by this share of a range.
MIN_STRANGERS, STRANGE_DISTANCE = 3, 0.25


class ReturnedSheet:
    """A table that has passed every check.

    Attributes:
        indices: The trials that its rows name.
        waiting: Those of them whose row has no result.
        unused: The rows that have neither an index nor a result.
        entries: Each row that has a result, with its trial's record; None for a new extra run.
    """

    def __init__(
        self,
        experiment: Experiment,
        trial_data: TrialData,
        given: tables.Table,
        sem: Mapping[str, str],
    ) -> None:
        self.experiment, self.trial_data = experiment, trial_data
        self.own = own_columns(experiment, trial_data.settings)
        self.records = {record.trial_index: record for record in trial_data.records}
        table = self._table(given, sem)
        records = self._named_records(table)
        self.indices = [record.trial_index for record in records if record]
        table, failed, has_result = self._without_failures(table)
        blank = list(zip(table.index.tolist(), records, has_result, strict=True))
        self.waiting = [record.trial_index for _, record, filled in blank if record and not filled]
        self.unused = [row for row, record, filled in blank if not (record or filled)]
        records = [record for _, record, filled in blank if filled]
        table = self._with_suggested_settings(table[has_result], records)
        entries = read_entries(experiment, trial_data, table, sem, list(self.own.values()))
        for entry, is_failed in zip(entries, failed[has_result].tolist(), strict=True):
            entry.failed = is_failed
        self._check_costs(entries)
        self._refuse_strangers(table, entries, records)
        self.entries = list(zip(entries, self._with_extras(entries, records), strict=True))

    def _table(self, given: tables.Table, sem: Mapping[str, str]) -> pd.DataFrame:
        index, parameters = self.own[INDEX], list(self.experiment.parameters)
        data = [*parameters, *all_metrics(self.experiment, self.trial_data.settings), *sem.values()]
        table = read_table(self.trial_data.encoder, given, "table", [*data, *self.own.values()])
        if table.index.name == index and index not in table.columns:
            table = table.assign(**{index: table.index}).rename_axis(None)
        if index not in table.columns:
            raise tables.TableError(
                f"table has no column {index!r}. {tables.why_missing(table, index)} Results that "
                "were never suggested go to attach_results."
            )
        tables.refuse_misspelt(table, parameters, {*data, *self.own.values()}, "table")
        read = table.columns.isin([index, self.own[CHECK], *data])
        table = table[tables.filled_rows(table.loc[:, read])]
        if tables.is_blank(table[index]).any():  # a row of averages must not pass for an extra run
            tables.data_rows(table, read=data)
        return table

    def _named_records(self, table: pd.DataFrame) -> list[Record | None]:
        column, trials = table[self.own[INDEX]], self.experiment.trials
        numbers = tables.read_numbers(column, allow_missing=True)
        named = ~np.isnan(numbers)
        known = np.array([isinstance(trials.get(n), Trial) for n in numbers.tolist()], dtype=bool)
        remedy = (
            "Is this another campaign's sheet, or was the campaign not saved after it went out?"
        )
        tables.refuse(column, named & ~known, "names no trial of this campaign", remedy)
        twice = named & pd.Series(numbers).duplicated(keep=False).to_numpy()
        remedy = "Leave the index blank in a row that is an extra run."
        tables.refuse(column, twice, "names a trial twice", remedy)
        records = [self.records.get(number) for number in numbers.tolist()]
        codes = self._codes(table)
        wrong = [
            record and tables.folded(str(code)) != check_code(trials[record.trial_index])
            for record, code in zip(records, codes, strict=True)
        ]
        tables.refuse(
            codes,
            np.array(wrong, dtype=bool) & ~tables.is_blank(codes),
            "has codes that are not those of this campaign's trials",
            "This is another campaign's sheet, or its columns were not sorted together.",
        )
        return records

    def _codes(self, table: pd.DataFrame) -> pd.Series:
        return table.get(self.own[CHECK], pd.Series(np.nan, table.index))

    def _without_failures(self, table: pd.DataFrame) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
        """The table with blanks for "failed", which rows failed, and which have any result."""
        needed = needed_metrics(self.experiment)
        vital, minor, measured = np.zeros((3, len(table)), dtype=bool)
        for name in all_metrics(self.experiment, self.trial_data.settings):
            if name in table.columns:
                words = [tables.folded(str(cell)) for cell in table[name]]
                says = np.isin(words, FAILED_WORDS)
                table = table.assign(**{name: table[name].astype(object).mask(says)})
                filled = ~np.isnan(tables.read_numbers(table[name], allow_missing=True))
                vital |= says & (name in needed)
                measured |= filled & (name in needed)
                minor |= says
        # A measurement that is only tracked may fail, and leave the trial's results standing.
        failed = vital | (minor & ~measured)
        return table, failed, failed | measured

    def _with_suggested_settings(
        self, table: pd.DataFrame, records: list[Record | None]
    ) -> pd.DataFrame:
        """They stand in for a column that is absent, and for a label that pandas has blanked."""
        for name, parameter in self.experiment.parameters.items():
            if isinstance(parameter, RangeParameter | ChoiceParameter):
                own = [record.parameters.get(name) if record else None for record in records]
                values = np.array(own, dtype=object)
                if name in table.columns:
                    lost = np.array([value in LOST_BY_PANDAS for value in own], dtype=bool)
                    values = np.where(lost & tables.is_blank(table[name]), values, table[name])
                table = table.assign(**{name: pd.Series(values, table.index, dtype=object)})
        return table

    def _check_costs(self, entries: list[Entry]) -> None:
        name, costs = self.trial_data.settings.cost_metric, self.trial_data.costs
        known = any(map(costs.reported, self.trial_data.records))
        if name and not known and not any(name in entry.results for entry in entries):
            for entry in (entry for entry in entries if not entry.failed):
                raise tables.TableError(
                    f"Row {entry.row} has no {name!r}, and no trial has reported its cost yet. "
                    "Fill in that column."
                )

    def _refuse_strangers(
        self, table: pd.DataFrame, entries: list[Entry], records: list[Record | None]
    ) -> None:
        encoder, unchecked = self.trial_data.encoder, tables.is_blank(self._codes(table))
        rows = zip(entries, records, unchecked, strict=True)
        pairs = [(entry, record) for entry, record, is_open in rows if record and is_open]
        far = [e.row for e, r in pairs if _distance(encoder.axes, e.point, r) > STRANGE_DISTANCE]
        if len(far) >= MIN_STRANGERS and 2 * len(far) > len(pairs):
            raise tables.TableError(
                f"The settings in rows {far} are far from those of their trials, so this looks "
                f"like another campaign's sheet. If it is not, keep the column {self.own[CHECK]!r} "
                "that suggest_batch writes."
            )

    def _with_extras(
        self, entries: list[Entry], records: list[Record | None]
    ) -> list[Record | None]:
        """The records, with the extra runs that an earlier copy of this sheet has added."""
        records, mine = list(records), set(self.indices)
        earlier = {
            index: set(trial.run_metadata[SHEET_OF_EXTRA])
            for index, trial in self.experiment.trials.items()
            if SHEET_OF_EXTRA in trial.run_metadata and index not in mine
        }

        def is_same_run(entry: Entry, index: int, looseness: int) -> bool:
            record, theirs = self.records[index], earlier[index]
            settings = not changed_settings(entry, record)
            results = not changed_results(entry, record, self.experiment)
            results &= not changes_status(entry, self.experiment.trials[index])
            # A run of another week is a replicate. Without any index, a table has no week.
            same_sheet = bool(mine & theirs)
            return (
                settings and results and (same_sheet or not (mine and theirs)),
                settings and (same_sheet or not (mine or theirs)),
                results and same_sheet and not entry.failed,
            )[looseness]

        for looseness in range(3):
            for row in (row for row, record in enumerate(records) if record is None):
                matches = (
                    index for index in earlier if is_same_run(entries[row], index, looseness)
                )
                if (index := next(matches, None)) is not None:
                    records[row] = self.records[index]
                    del earlier[index]
        return records


def _distance(axes: list[Axis], point: Parameters, record: Record) -> float:
    """The largest difference in any setting, as a share of its range; 1 for another label."""
    gaps = [0.0]
    for axis in axes:
        pair = [point.get(axis.name), record.parameters.get(axis.name)]
        gaps.append(pair[0] != pair[1] if axis.labels else abs(np.diff(axis.encode(pair))[0]))
    return float(np.nanmax(gaps))


def changed_settings(entry: Entry, record: Record) -> Parameters:
    """The entry's settings that are not the record's."""

    def same(new: Any, old: Any) -> bool:
        are_floats = isinstance(new, float) and isinstance(old, float)
        return math.isclose(new, old, rel_tol=SAME_SETTING) if are_floats else new == old

    return {name: v for name, v in entry.point.items() if not same(v, record.parameters.get(name))}


def changed_results(entry: Entry, record: Record, experiment: Experiment) -> dict[str, Any]:
    """For each result that the record lacks or contradicts, the record's value or None."""

    def same(new: float, old: float) -> bool:
        return any(math.isclose(value, old) for value in (new, round(new, STORED_DECIMALS)))

    changes: dict[str, Any] = {}
    for name, (mean, error) in entry.results.items():
        signature = experiment.metrics[name].signature if name in experiment.metrics else name
        old, old_error = record.measurements.get(signature, (None, math.nan))
        if old is None or not same(mean, old) or not (math.isnan(error) or same(error, old_error)):
            changes[name] = old
    return changes


def changes_status(entry: Entry, trial: BaseTrial) -> bool:
    return not (trial.status.is_failed if entry.failed else trial.status.is_completed)
