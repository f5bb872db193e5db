"""Experiments as rows of Ax's SQL schema, with nothing left out."""

from collections.abc import Iterator
from typing import Any

from ax.core.experiment import Experiment
from ax.core.metric import Metric
from ax.core.objective import Objective
from ax.core.outcome_constraint import OutcomeConstraint
from ax.core.trial_status import TrialStatus
from ax.storage.sqa_store import sqa_classes
from ax.storage.sqa_store.db import Base
from ax.storage.sqa_store.encoder import Encoder
from sqlalchemy import (
    Integer,
    MetaData,
    String,
    Text,
    TypeDecorator,
    column,
    delete,
    inspect,
    select,
)
from sqlalchemy.orm import Session, lazyload

from ax_integration.data.set_points import set_points
from ax_integration.settings import GPPlusSettings
from ax_integration.storage import internals, notes
from ax_integration.storage.results import Rows, as_text
from ax_integration.strategy import strategy_with

# Ax's annotations describe the rows' values, not the columns.
ExperimentRow: Any = sqa_classes.SQAExperiment
StrategyRow: Any = sqa_classes.SQAGenerationStrategy
TrialRow: Any = sqa_classes.SQATrial
DataRow: Any = sqa_classes.SQAData
MetricRow: Any = sqa_classes.SQAMetric
Metrics = dict[str, Metric] | None
NOT_THE_PROBLEM = ("trials", "data", "analysis_cards", "auxiliary_experiments")
# A statement takes only so many values.
TRIALS_AT_ONCE = 1000


class ExactEncoder(Encoder):
    """Ax's schema has rows for weighted sums, which its own encoder does not always use."""

    def problem_to_sqa(self, experiment: Experiment) -> Any:
        row: Any = self.experiment_to_sqa(internals.without_trials(experiment))
        row.properties |= notes.of_aims(experiment)
        return row

    def objective_to_sqa(self, objective: Objective, experiment_metrics: Metrics = None) -> Any:
        is_plain = all(abs(weight) == 1 for _, weight in objective.metric_weights)
        if objective.is_multi_objective or (is_plain and not set_points(objective)):
            return super().objective_to_sqa(objective, experiment_metrics)
        # This row keeps the whole expression.
        return self.scalarized_objective_to_sqa(objective, experiment_metrics)

    def outcome_constraint_to_sqa(
        self, outcome_constraint: OutcomeConstraint, experiment_metrics: Metrics = None
    ) -> Any:
        limit: Any = outcome_constraint
        if len(limit.metric_names) > 1:
            return self.scalarized_outcome_constraint_to_sqa(limit, experiment_metrics)
        return super().outcome_constraint_to_sqa(limit, experiment_metrics)


def experiment_row(session: Session, name: str) -> Any:
    later = [lazyload(getattr(ExperimentRow, member)) for member in NOT_THE_PROBLEM]
    query = select(ExperimentRow).filter_by(name=name).options(*later)
    return session.scalars(query).unique().one_or_none()


def strategy_row(session: Session, row: Any) -> Any:
    """The latest, as for Ax: a client with a database adds a row for each strategy it is given."""
    query = select(StrategyRow).filter_by(experiment_id=row.id)
    query = query.order_by(StrategyRow.id.desc()).options(lazyload(StrategyRow.generator_runs))
    return session.scalars(query).first()


def statuses(session: Session, row: Any) -> dict[int, TrialStatus]:
    code = column("status", Integer)  # SQLAlchemy warns of Ax's own type in a query
    query = select(TrialRow.index, code).where(TrialRow.experiment_id == row.id)
    return {index: TrialStatus(value) for index, value in session.execute(query)}


def run_metadata(session: Session, row: Any) -> list[str | None]:
    """Each trial's, as it is stored."""
    text = column("run_metadata", Text)
    query = select(TrialRow.index, text).where(TrialRow.experiment_id == row.id)
    return [stored for _, stored in session.execute(query.order_by(TrialRow.index))]


def write_problem(session: Session, row: Any, new: Any) -> Any:
    row = overwrite(row, new, keep=NOT_THE_PROBLEM)
    session.add(row)
    session.flush()
    return row


def write_trials(
    session: Session,
    encoder: Encoder,
    row: Any,
    experiment: Experiment,
    indices: list[int],
    results: dict[int, Rows],
) -> list[Any]:
    """Write the trials at `indices` with their results, and return the trials' rows."""
    stored: dict[int, Any] = {}
    trials = select(TrialRow).filter_by(experiment_id=row.id)
    tables = delete(DataRow).filter_by(experiment_id=row.id)
    for start in range(0, len(indices), TRIALS_AT_ONCE):
        some = indices[start : start + TRIALS_AT_ONCE]
        stored |= {t.index: t for t in session.scalars(trials.where(TrialRow.index.in_(some)))}
        session.execute(tables.where(DataRow.trial_index.in_(some)))
    written = []
    for index in indices:
        new = encoder.trial_to_sqa(experiment.trials[index], experiment_metrics=experiment.metrics)
        trial_row = overwrite(stored.get(index), new)
        trial_row.experiment_id = row.id
        written.append(trial_row)
        if index in results:
            text = as_text(results[index])
            table = DataRow(experiment_id=row.id, trial_index=index, data_json=text, time_created=0)
            session.add(table)
    session.add_all(written)
    return written


def write_strategy(session: Session, encoder: Encoder, row: Any, settings: GPPlusSettings) -> None:
    new = encoder.generation_strategy_to_sqa(strategy_with(settings), row.id)
    stored = overwrite(strategy_row(session, row), new, keep=("generator_runs",))
    stored.experiment_id = row.id
    session.add(stored)


def overwrite(row: Any, new: Any, keep: tuple[str, ...] = ()) -> Any:
    """Make `row` say what `new` says, and so the rows that it owns, but for the members in `keep`.

    The keys in `new` are ignored, as they belong to the client's own database if it has one.
    That may also be this database, so rows are updated in place and their keys stay valid.
    """
    row = type(new)() if row is None else row
    mapper = inspect(type(new))
    for name, field in mapper.columns.items():
        if not (field.primary_key or field.foreign_keys):
            setattr(row, name, getattr(new, name))
    for name in _owned(new):
        if name not in keep:
            old = iter(sorted(getattr(row, name), key=lambda child: child.id))
            setattr(row, name, [overwrite(next(old, None), child) for child in getattr(new, name)])
    return row


def family(row: Any) -> Iterator[Any]:
    """`row` and every row that it owns, all loaded."""
    yield row
    for name in _owned(row):
        for child in getattr(row, name):
            yield from family(child)


def _owned(row: Any) -> list[str]:
    links = inspect(type(row)).relationships
    return [link.key for link in links if link.uselist and link.cascade.delete_orphan]


def schema(dialect: str) -> MetaData:
    """Ax's tables. PostgreSQL refuses Ax's MySQL lengths, or they are too short for candidates."""
    if dialect != "postgresql":
        return Base.metadata
    copies = MetaData()
    for table in Base.metadata.tables.values():
        for field in table.to_metadata(copies).columns:
            kind = field.type.impl if isinstance(field.type, TypeDecorator) else field.type
            if isinstance(kind, String):
                field.type = Text()
    return copies
