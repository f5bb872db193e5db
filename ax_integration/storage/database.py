"""Campaigns in Ax's SQL schema. Each save is one transaction."""

import contextlib
import hashlib
import uuid
from pathlib import Path
from typing import Any

from ax.core.experiment import Experiment
from ax.generation_strategy.generation_strategy import GenerationStrategy
from ax.storage.sqa_store.decoder import Decoder
from ax.storage.sqa_store.sqa_config import SQAConfig
from ax.storage.utils import MetricIntent
from sqlalchemy import inspect, select
from sqlalchemy.exc import DBAPIError
from sqlalchemy.orm import Session
from sqlalchemy.orm.attributes import set_committed_value

from ax_integration.settings import GPPlusSettings, SettingsError
from ax_integration.storage import notes, rows, screening
from ax_integration.storage.connection import Database
from ax_integration.storage.fits import FITS
from ax_integration.storage.meaning import Problem
from ax_integration.storage.results import Rows, data_from, from_text
from ax_integration.storage.rows import DataRow, ExperimentRow, MetricRow
from ax_integration.storage.store import MARK, VERSION, Store, check_version, decoded_in_parts


class SqlStore(Store):
    def __init__(self, place: str | Path) -> None:
        self.database = Database(place)
        super().__init__(self.database.title)
        self.encoder = rows.ExactEncoder(SQAConfig())
        self.decoder = Decoder(self.encoder.config)
        self.driver = uuid.uuid4().hex
        self.last_driver: str | None = None  # who had written last, when we last looked
        self.has_written = False

    def find(self, name: str | None) -> str:
        if self.database.file is not None and not self.database.file.exists():
            raise FileNotFoundError(f"There is no campaign at {self.title}.")
        with self.database.reading() as session:
            names = sorted(session.scalars(select(ExperimentRow.name))) if session else []
        if name is None and len(names) == 1:
            return names[0]
        if name is not None and name in names:
            return name
        if not names:
            raise SettingsError(f"{self.title} holds no campaign.")
        trouble = "several campaigns" if name is None else f"no campaign {name!r}"
        raise SettingsError(f"{self.title} holds {trouble}. Give one of these as name: {names}.")

    def locked(
        self, name: str | None, for_a_run: bool = False
    ) -> contextlib.AbstractContextManager[None]:
        return self.database.locked(_required(name), for_a_run)

    def revision(self, name: str | None) -> str | None:
        with self.database.reading() as session:
            if session is None or (row := rows.experiment_row(session, _required(name))) is None:
                return None
            return self._revision_of(session, row)

    def _revision_of(self, session: Session, row: Any) -> str:
        """Our saves change the mark. A client with this database as its own may change the rest."""
        self.last_driver = _mark_of(row).get("driver")
        tables = select(DataRow.data_json).filter_by(experiment_id=row.id)
        problem = [member for part in _problem_rows(row) for member in rows.family(part)]
        content = [
            {key: value for key, value in (row.properties or {}).items() if key != FITS},
            sorted(repr(_columns(member)) for member in problem),
            sorted(rows.statuses(session, row).items()),
            sorted(session.scalars(tables)),
            rows.run_metadata(session, row),  # it says which results are limits
        ]
        return hashlib.sha256(repr(content).encode()).hexdigest()

    def _read(self, name: str | None) -> tuple[Experiment, GenerationStrategy | None] | None:
        with self.database.reading() as session:
            if session is None or (row := rows.experiment_row(session, _required(name))) is None:
                return None
            self.loaded_revision = self._revision_of(session, row)
            strategy_row = rows.strategy_row(session, row)
            set_committed_value(row, "analysis_cards", [])
            members = [*rows.family(row), *(rows.family(strategy_row) if strategy_row else ())]
            session.expunge_all()
        row.parameters.sort(key=lambda parameter: parameter.id)
        with self._decoding():
            check_version(_mark_of(row).get("version", 1))
            for member in members:
                _screen(member)
                member.id = None  # our keys would mean other rows in a client's own database
            experiment = self._experiment_from(row)
            if strategy_row is None:
                return experiment, None
            return experiment, self.decoder.generation_strategy_from_sqa(strategy_row, experiment)

    def _experiment_from(self, row: Any) -> Experiment:
        row.properties = {k: v for k, v in (row.properties or {}).items() if k != MARK}
        for metric in row.metrics:  # where version 2 kept the weights of several objectives
            if metric.intent == MetricIntent.MULTI_OBJECTIVE and metric.properties:
                row.properties[notes.OBJECTIVE] = metric.properties.get("expression")
        tables = sorted(row.data, key=lambda table: table.time_created)
        set_committed_value(row, "data", [])

        def decode(trials: list[Any]) -> Experiment:
            set_committed_value(row, "trials", trials)
            return self.decoder.experiment_from_sqa(row, load_auxiliary_experiments=False)

        experiment = decoded_in_parts(sorted(row.trials, key=lambda trial: trial.index), decode)
        experiment.data = data_from(from_text(table.data_json) for table in tables)
        return experiment

    def _write(
        self,
        experiment: Experiment,
        indices: list[int],
        results: dict[int, Rows],
        settings: GPPlusSettings,
        has_new_settings: bool,
    ) -> None:
        with self.database.plain_errors():
            if not self.has_written:
                self.database.create_tables()
            for is_retry in (False, True):
                try:
                    with self.database.transaction() as session:
                        row = self._write_problem(session, experiment)
                        rows.write_trials(session, self.encoder, row, experiment, indices, results)
                        if has_new_settings:
                            rows.write_strategy(session, self.encoder, row, settings)
                    break
                except DBAPIError as error:  # a connection may not outlast a long evaluation
                    if is_retry or not error.connection_invalidated:
                        raise
        self.has_written = True
        self.last_driver = self.driver

    def _write_problem(self, session: Session, experiment: Experiment) -> Any:
        if experiment.auxiliary_experiments_by_purpose:
            raise SettingsError(f"{self.title} can't keep auxiliary experiments.")
        row = rows.experiment_row(session, experiment.name)
        self._check_not_taken_over(row)
        with self._refusing():
            new = self.encoder.problem_to_sqa(experiment)
        new.properties[MARK] = {"version": VERSION, "driver": self.driver}
        row = rows.write_problem(session, row, new)
        if not self.has_written:
            session.expire_all()
            self._check_round_trip(experiment, lambda: self._problem_in(row))
        return row

    def _check_not_taken_over(self, row: Any) -> None:
        """The lock goes with its connection, so another writer may have come and gone."""
        driver = None if row is None else _mark_of(row).get("driver")
        if self.database.reconnected and driver not in (self.driver, self.last_driver):
            raise SettingsError(
                f"Another call wrote to {self.title} while this one had lost its connection. "
                "Run this one again to go on from there."
            )
        self.database.reconnected = False

    def _problem_in(self, row: Any) -> Problem:
        """As `load` will read it."""
        for part in _problem_rows(row):
            for member in rows.family(part):
                _screen(member)
        space = self.decoder.search_space_from_sqa(row.parameters, row.parameter_constraints)
        config, *_ = self.decoder.opt_config_and_tracking_metrics_from_sqa(row.metrics, None)
        if config is not None:
            notes.restore_aims(config, row.properties)
        assert space is not None
        return space, config


def _required(name: str | None) -> str:
    if name is None:
        raise SettingsError("A database finds experiments by name: set configure_experiment's.")
    return name


def _mark_of(row: Any) -> dict[str, Any]:
    return (row.properties or {}).get(MARK, {})


def _problem_rows(row: Any) -> list[Any]:
    return [*row.parameters, *row.parameter_constraints, *row.metrics]


def _columns(row: Any) -> dict[str, Any]:
    return {name: getattr(row, name) for name in inspect(type(row)).columns.keys()}  # noqa: SIM118


def _screen(row: Any) -> None:
    columns = _columns(row)
    screening.check_members(columns)
    screening.check_json(list(columns.values()))
    if isinstance(row, MetricRow):
        screening.check_members(row.properties or {})
        if row.intent != MetricIntent.TRACKING:
            screening.check_name(row.name)
        if row.signature != row.name:
            screening.check_name(str(row.signature))
