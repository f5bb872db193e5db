"""Checkpoints in Ax's SQL schema, each in one transaction."""

import contextlib
import uuid
from pathlib import Path
from typing import Any

from ax.api.client import Client
from ax.core.base_trial import BaseTrial
from ax.core.experiment import Experiment
from ax.storage.sqa_store import sqa_classes
from ax.storage.sqa_store.decoder import Decoder
from sqlalchemy import delete, select
from sqlalchemy.exc import DBAPIError
from sqlalchemy.orm import Session, lazyload

from ax_integration.settings import GPPlusSettings, SettingsError
from ax_integration.storage import internals, rows
from ax_integration.storage.connection import Database
from ax_integration.storage.meaning import Problem
from ax_integration.storage.store import MARK, VERSION, Store, results_of
from ax_integration.strategy import strategy_with
from botorch_gpplus import process_state

# Ax's annotations describe the rows' values, not the columns.
ExperimentRow: Any = sqa_classes.SQAExperiment
StrategyRow: Any = sqa_classes.SQAGenerationStrategy
TrialRow: Any = sqa_classes.SQATrial
DataRow: Any = sqa_classes.SQAData
NOT_THE_PROBLEM = ("trials", "data", "analysis_cards", "auxiliary_experiments")


class SqlStore(Store):
    def __init__(self, place: str | Path) -> None:
        self.database = Database(place)
        super().__init__(self.database.title)
        self.encoder = rows.ExactEncoder()
        self.decoder = Decoder(self.encoder.config)
        self.driver = uuid.uuid4().hex
        self.has_written = False

    def locked(self, name: str | None) -> contextlib.AbstractContextManager[None]:
        return self.database.locked(_required(name))

    def only_name(self, name: str | None) -> str | None:
        with self.database.transaction() as session:
            names = list(session.scalars(select(ExperimentRow.name)))
        return names[0] if name is None and len(names) == 1 else name

    def load(self, name: str | None) -> Client | None:
        # Ax's decoder warns of its own use of deprecated classes and default arguments.
        with self.database.transaction() as session, process_state.no_warnings:
            row = _experiment_row(session, _required(name))
            if row is None:
                return None
            self._check_version((row.properties or {}).get(MARK, {}).get("version", 1))
            strategy_row = _strategy_row(session, row)
            members = [*rows.family(row), *(rows.family(strategy_row) if strategy_row else ())]
            session.expunge_all()
            row.parameters.sort(key=lambda parameter: parameter.id)
            row.trials.sort(key=lambda trial: trial.index)
            row.properties = {k: v for k, v in (row.properties or {}).items() if k != MARK}
            for member in members:  # our keys would mean other rows in a client's own database
                member.id = None
            experiment = self.decoder.experiment_from_sqa(row, load_auxiliary_experiments=False)
            rows.restore_weights(experiment.optimization_config, row)
            client = Client()
            client.set_experiment(experiment)
            if strategy_row is not None:
                strategy = self.decoder.generation_strategy_from_sqa(strategy_row, experiment)
                client.set_generation_strategy(strategy)
        return client

    def _write(
        self, experiment: Experiment, trials: list[BaseTrial], settings: GPPlusSettings | None
    ) -> None:
        for is_retry in (False, True):
            try:
                with self.database.transaction() as session:
                    row = self._write_problem(session, experiment)
                    self._write_trials(session, row, experiment, trials)
                    if settings is not None:
                        self._write_strategy(session, row, settings)
                break
            except DBAPIError as error:  # a connection may not outlast a long evaluation
                if is_retry or not error.connection_invalidated:
                    raise
        self.has_written = True

    def _write_problem(self, session: Session, experiment: Experiment) -> Any:
        if experiment.auxiliary_experiments_by_purpose:
            raise SettingsError(f"{self.title} can't keep auxiliary experiments.")
        row = _experiment_row(session, experiment.name)
        self._check_not_taken_over(row)
        bare = internals.without_trials(experiment)
        with self._refusing():
            new: Any = self.encoder.experiment_to_sqa(bare)
        new.properties[MARK] = {"version": VERSION, "driver": self.driver}
        row = rows.overwrite(row, new, keep=NOT_THE_PROBLEM)
        session.add(row)
        session.flush()
        if not self.has_written:
            session.expire_all()
            self._check_round_trip(experiment, lambda: self._problem_in(row))
        return row

    def _check_not_taken_over(self, row: Any) -> None:
        """The lock goes with its connection, so another driver may have come and gone."""
        mark = {} if row is None else (row.properties or {}).get(MARK, {})
        if self.database.reconnected and self.has_written and mark.get("driver") != self.driver:
            raise SettingsError(
                f"Another run_campaign wrote to {self.title} while this one had lost its "
                "connection. Run the script again to go on from there."
            )
        self.database.reconnected = False

    def _problem_in(self, row: Any) -> Problem:
        """As `load` will read it."""
        with process_state.no_warnings:
            space = self.decoder.search_space_from_sqa(row.parameters, row.parameter_constraints)
            config, *_ = self.decoder.opt_config_and_tracking_metrics_from_sqa(row.metrics, None)
        rows.restore_weights(config, row)
        assert space is not None
        return space, config

    def _write_trials(
        self, session: Session, row: Any, experiment: Experiment, trials: list[BaseTrial]
    ) -> None:
        indices = [trial.index for trial in trials]
        query = select(TrialRow).filter_by(experiment_id=row.id).where(TrialRow.index.in_(indices))
        stored = {trial.index: trial for trial in session.scalars(query)}
        for trial in trials:
            new = self.encoder.trial_to_sqa(trial, experiment_metrics=experiment.metrics)
            trial_row = rows.overwrite(stored.get(trial.index), new)
            trial_row.experiment_id = row.id
            session.add(trial_row)
        session.execute(
            delete(DataRow).filter_by(experiment_id=row.id).where(DataRow.trial_index.in_(indices))
        )
        for index, data in results_of(experiment, trials).items():
            data_row = self.encoder.data_to_sqa(data, index, timestamp=0)
            data_row.experiment_id = row.id
            session.add(data_row)

    def _write_strategy(self, session: Session, row: Any, settings: GPPlusSettings) -> None:
        new = self.encoder.generation_strategy_to_sqa(strategy_with(settings), row.id)
        strategy_row = rows.overwrite(_strategy_row(session, row), new, keep=("generator_runs",))
        strategy_row.experiment_id = row.id
        session.add(strategy_row)


def _required(name: str | None) -> str:
    if name is None:
        raise SettingsError("A database finds experiments by name: set configure_experiment's.")
    return name


def _experiment_row(session: Session, name: str) -> Any:
    later = [lazyload(getattr(ExperimentRow, member)) for member in NOT_THE_PROBLEM]
    query = select(ExperimentRow).filter_by(name=name).options(*later)
    return session.scalars(query).unique().one_or_none()


def _strategy_row(session: Session, experiment_row: Any) -> Any:
    """The latest, as for Ax: a client with a database adds a row for each strategy it is given."""
    query = select(StrategyRow).filter_by(experiment_id=experiment_row.id)
    query = query.order_by(StrategyRow.id.desc()).options(lazyload(StrategyRow.generator_runs))
    return session.scalars(query).first()
