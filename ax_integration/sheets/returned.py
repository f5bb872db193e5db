"""Reading a sheet that has come back, and finding the trial that each of its rows belongs to."""

import re
from collections.abc import Mapping
from itertools import compress

import numpy as np
import pandas as pd
from ax.core.experiment import Experiment
from ax.core.parameter import ChoiceParameter, DerivedParameter, Parameter, RangeParameter
from ax.core.trial import Trial
from ax.core.trial_status import TrialStatus

from ax_integration.data.records import Record, State
from ax_integration.data.trial_data import TrialData
from ax_integration.sheets.changes import changed_settings, is_same_setting, replaces_a_result
from ax_integration.sheets.codes import codes_of
from ax_integration.sheets.entries import (
    Entry,
    all_metrics,
    needed_metrics,
    read_entries,
    rows_text,
)
from ax_integration.sheets.extras import ExtraRuns
from ax_integration.sheets.sheet import CHECK, INDEX, own_columns
from ax_integration.sheets.superseded import without_superseded
from ax_integration.space.axis import Axis
from ax_integration.space.encoder import Parameters
from ax_integration.space.reading import known_labels, printed, read_table
from botorch_gpplus import tables
from botorch_gpplus.tables.cells import says_cancelled
from botorch_gpplus.tables.reading import LOST_BY_PANDAS

# Without check codes, a sheet is another campaign's if most of its rows, and at least this many,
# differ from their trials in a label or by this share of a range.
MIN_STRANGERS = 3
STRANGE_DISTANCE = 0.25
# One row may correct both a trial's settings and its result. This many such rows are new runs.
MIN_TYPED_OVER = 2


class ReturnedSheet:
    """A table that has passed every check.

    Attributes:
        entries: Each row that has a result, with its trial's record; None for a new extra run.
        suggested: The trials that its rows name, but for extra runs.
        batch: Theirs, if they are all of one.
        superseded: By trial, the cells that `entries` leave out, unless they are to `revert` it.
        waiting: The records of the rows that have an index and no result.
        cancelled: The indices of those of them that are running, and will never be run.
        retyped: The indices of those of them whose settings differ.
        unused: The rows that have neither an index nor a result.
        absent: The parameters and metrics that have no column.
        strays: The columns that hold something, and are not read.
        namesakes: Those of them whose header mentions a parameter or a metric.
    """

    def __init__(
        self,
        experiment: Experiment,
        trial_data: TrialData,
        given: tables.Table,
        sem: Mapping[str, str],
        tab: str | None = None,
        revert: bool = False,
    ) -> None:
        self.experiment = experiment
        self.trial_data = trial_data
        self.own = own_columns(experiment, trial_data.settings)
        self.needed = needed_metrics(experiment)
        self.metrics = all_metrics(experiment, trial_data.settings)
        self.records = {record.trial_index: record for record in trial_data.records}
        table = self._table(given, sem, tab)
        records = self._named_records(table)
        extras = ExtraRuns(experiment, self.records, [r.trial_index for r in records if r])
        self.suggested = sorted(extras.sheet)
        batches = {self.records[index].batch for index in self.suggested}
        self.batch = batches.pop() if len(batches) == 1 else None
        metrics = [name for name in self.metrics if name in table.columns]
        has_result = np.zeros(len(table), dtype=bool)
        for name in metrics:
            has_result |= ~tables.is_pending(table[name])
        self._note_rows_without_result(table[~has_result], list(compress(records, ~has_result)))
        records = list(compress(records, has_result))
        entries = self._entries(table[has_result], records, sem)
        self._check_costs(entries)
        self._refuse_strangers(table[has_result], entries, records)
        unnamed = [entry for entry, record in zip(entries, records, strict=True) if record is None]
        earlier = iter(extras.find(unnamed))
        found = [record or next(earlier) for record in records]
        self.superseded: dict[int, list[str]] = {}
        if not revert:
            entries = list(map(self._current, entries, found))
        self._refuse_reuse(entries, records)
        self.entries = list(zip(entries, found, strict=True))

    def _current(self, entry: Entry, record: Record | None) -> Entry:
        if record is None:
            return entry
        entry, texts = without_superseded(entry, record, self.experiment.trials[record.trial_index])
        if texts:
            self.superseded[record.trial_index] = texts
            entry.point = self.trial_data.encoder.completed(entry.point)
        return entry

    def _table(self, given: tables.Table, sem: Mapping[str, str], tab: str | None) -> pd.DataFrame:
        index = self.own[INDEX]
        data = [*self.experiment.parameters, *self.metrics, *sem.values()]
        known = [*data, *self.own.values()]
        written = [*self.experiment.parameters, *self.own.values()]
        encoder = self.trial_data.encoder
        table = read_table(
            encoder, given, "table", known, results=self.metrics, sheet=tab, written=written
        )
        if table.index.name == index and index not in table.columns:
            table = table.assign(**{index: table.index}).rename_axis(None)
        if index not in table.columns:
            raise tables.TableError(
                f"table has no column {index!r}. {tables.why_missing(table, index)} Results that "
                "were never suggested go to attach_results."
            )
        self._check_headers(table, set(known))
        read = table.columns.isin([index, self.own[CHECK], *data])
        table = table[tables.filled_rows(table.loc[:, read])]
        if tables.is_blank(table[index]).any():  # a row of averages must not pass for an extra run
            tables.data_rows(table, read=data, labels=known_labels(encoder))
        if table.columns.isin(self.metrics).any() and not self.strays:  # maybe tracked ones only
            table = table.assign(**{name: np.nan for name in self.needed if name in self.absent})
        return table

    def _check_headers(self, table: pd.DataFrame, known: set[str]) -> None:
        """An absent column means the suggested setting, unless it has only been renamed."""
        parameters = self.experiment.parameters
        settable = [name for name, p in parameters.items() if not isinstance(p, DerivedParameter)]
        self.absent = [name for name in (*settable, *self.metrics) if name not in table.columns]
        self.strays = [
            header
            for header, cells in table.items()
            if header not in known and not tables.is_blank(cells).all()
        ]
        names = [*settable, *self.metrics]
        self.namesakes = [h for h in self.strays if any(_mentions(h, name) for name in names)]
        tables.refuse_misspelt(table, parameters, known, "table")
        for name in (name for name in settable if name in self.absent):
            for header in (header for header in self.strays if _mentions(header, name)):
                raise tables.TableError(
                    f"table has no column {name!r}, but it has {header!r}. If that holds the "
                    f"settings that were used, call it {name!r}. If not, give it another name."
                )
            # A table of results alone has none of our settings' columns to rename.
            if not table.columns.isin([*settable, self.own[CHECK]]).any():
                continue
            for header in (h for h in self.strays if _could_be(table[h], parameters[name])):
                raise tables.TableError(
                    f"table has no column {name!r}, and {header!r} could hold its settings. If it "
                    f"does, call it {name!r}. If not, put the column {name!r} back."
                )

    def _named_records(self, table: pd.DataFrame) -> list[Record | None]:
        column = table[self.own[INDEX]]
        trials = self.experiment.trials
        numbers = tables.read_numbers(column, allow_missing=True)
        named = ~np.isnan(numbers)
        known = np.array([isinstance(trials.get(n), Trial) for n in numbers.tolist()], dtype=bool)
        remedy = (
            "Leave the index blank in a row that is an extra run. If it is none, is this another "
            "campaign's sheet, or was the campaign not saved after it went out?"
        )
        tables.refuse(column, named & ~known, "names no trial of this campaign", remedy)
        twice = named & pd.Series(numbers).duplicated(keep=False).to_numpy()
        remedy = "Leave the index blank in a row that is an extra run."
        tables.refuse(column, twice, "names a trial twice", remedy)
        records = [self.records.get(number) for number in numbers.tolist()]
        codes = self._codes(table)
        wrong = [
            record and tables.folded(str(code)) not in codes_of(trials[record.trial_index])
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

    def _note_rows_without_result(self, table: pd.DataFrame, records: list[Record | None]) -> None:
        """Their settings are not recorded, since an older copy of the sheet would undo a change."""
        self.waiting = [record for record in records if record]
        says_so = table.loc[:, table.columns.isin(self.needed)].map(says_cancelled).any(axis=1)
        self.cancelled = [
            record.trial_index
            for record in compress(records, says_so)
            if record and record.state is State.PENDING
        ]
        self.unused = table.index[[record is None for record in records]].tolist()
        self.retyped = set()
        for name, parameter in self.experiment.parameters.items():
            if name not in table.columns:
                continue
            cells = zip(table[name].tolist(), records, strict=True)
            for cell, record in compress(cells, ~tables.is_blank(table[name])):
                if record and not _shows(cell, printed(parameter, record.parameters.get(name))):
                    self.retyped.add(record.trial_index)

    def _entries(
        self, table: pd.DataFrame, records: list[Record | None], sem: Mapping[str, str]
    ) -> list[Entry]:
        table = self._with_suggested_settings(table, records)
        others = list(self.own.values())
        return read_entries(self.experiment, self.trial_data, table, sem, others, records)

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
        name = self.trial_data.settings.cost_metric
        known = any(map(self.trial_data.costs.reported, self.trial_data.records))
        if name and not known and not any(name in entry.results for entry in entries):
            for entry in (entry for entry in entries if entry.status is TrialStatus.COMPLETED):
                raise tables.TableError(
                    f"Row {entry.row} has no {name!r}, and no trial has reported its cost yet. "
                    "Fill in that column."
                )

    def _refuse_strangers(
        self, table: pd.DataFrame, entries: list[Entry], records: list[Record | None]
    ) -> None:
        encoder = self.trial_data.encoder
        unchecked = tables.is_blank(self._codes(table))
        rows = zip(entries, records, unchecked, strict=True)
        pairs = [(entry, record) for entry, record, is_open in rows if record and is_open]
        far = [e.row for e, r in pairs if _distance(encoder.axes, e.point, r) > STRANGE_DISTANCE]
        if len(far) >= MIN_STRANGERS and 2 * len(far) > len(pairs):
            raise tables.TableError(
                f"The settings in rows {far} are far from those of their trials, so this looks "
                f"like another campaign's sheet. If it is not, keep the column {self.own[CHECK]!r} "
                "that suggest_batch writes."
            )

    def _refuse_reuse(self, entries: list[Entry], records: list[Record | None]) -> None:
        """New runs that are typed over a copy of an old sheet would erase its results."""
        rows = [
            entry.row
            for entry, record in zip(entries, records, strict=True)
            if record
            and changed_settings(entry, record)
            and replaces_a_result(entry, record, self.experiment.trials[record.trial_index])
        ]
        if len(rows) >= MIN_TYPED_OVER:
            raise tables.TableError(
                f"{rows_text(rows)} would replace both the settings and the results of recorded "
                "trials, so this looks like a copy of an old sheet. Type new runs on their own "
                f"sheet, or leave their {self.own[INDEX]!r} blank. If these are corrections, hand "
                "in the settings first, and then the results."
            )


def _mentions(header: object, name: str) -> bool:
    """Whether `name` is a word of the header, as in "actual resin" and "resin_used"."""
    return bool(re.search(rf"(?<![^\W_]){re.escape(name)}(?![^\W_])", str(header), re.IGNORECASE))


def _could_be(cells: pd.Series, parameter: Parameter) -> bool:
    """Whether every filled cell is a value that the parameter can have."""
    filled = cells[~tables.is_blank(cells)]
    if isinstance(parameter, RangeParameter):
        numbers = pd.to_numeric(filled, errors="coerce")
        return bool(numbers.between(parameter.lower, parameter.upper).all())
    values = parameter.values if isinstance(parameter, ChoiceParameter) else []
    return all(any(_shows(cell, value) for value in values) for cell in filled)


def _shows(cell: object, setting: object) -> bool:
    return is_same_setting(cell, setting) or bool(tables.Matcher([setting])(cell))


def _distance(axes: list[Axis], point: Parameters, record: Record) -> float:
    """The largest difference in any setting, as a share of its range; 1 for another label."""
    gaps = [0.0]
    for axis in axes:
        pair = [point.get(axis.name), record.parameters.get(axis.name)]
        gaps.append(pair[0] != pair[1] if axis.labels else abs(np.diff(axis.encode(pair))[0]))
    return float(np.nanmax(gaps))
