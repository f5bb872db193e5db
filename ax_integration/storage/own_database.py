"""Storing what one of our calls has changed in a client's own database, in one transaction."""

import contextlib
import weakref
from collections.abc import Iterator
from typing import Any

from ax.core.experiment import Experiment
from ax.storage.sqa_store.db import get_engine
from sqlalchemy import select
from sqlalchemy.orm import Session

from ax_integration import hooks
from ax_integration.settings import SettingsError
from ax_integration.storage import internals, rows
from ax_integration.storage.connection import plain_errors, title_of
from ax_integration.storage.rows import DataRow
from ax_integration.storage.snapshot import Snapshot
from ax_integration.strategy import settings_of
from botorch_gpplus import process_state

# For a client whose last call failed: how it was before that call.
_last_stored: weakref.WeakKeyDictionary[Any, Snapshot] = weakref.WeakKeyDictionary()


@contextlib.contextmanager
def storing(client: Any) -> Iterator[None]:
    """Store what the block changes, and before it, what an earlier write has failed to."""
    if client in _last_stored:
        _store(client)
    else:
        _last_stored[client] = Snapshot.of(client)
    yield
    _store(client)
    del _last_stored[client]


def _store(client: Any) -> None:
    experiment = hooks.experiment_of(client)
    before = _last_stored[client]
    now = Snapshot.of(client)
    encoder = rows.ExactEncoder(client.db_settings.encoder.config)
    engine = get_engine()
    with (
        plain_errors(engine.url, title_of(engine.url)),
        Session(engine, autoflush=False, expire_on_commit=False) as session,
    ):
        if engine.dialect.name == "sqlite":
            session.connection().exec_driver_sql("BEGIN IMMEDIATE")
        row = rows.experiment_row(session, experiment.name)
        if row is None:
            raise SettingsError(f"The client's database has no experiment {experiment.name!r}.")
        session.refresh(row, ["name"], with_for_update=True)  # other clients wait their turn
        indices = _to_write(session, row, experiment, now, before)
        if now.problem != before.problem:
            rows.write_problem(session, row, encoder.problem_to_sqa(experiment))
        elif keys := [k for k, text in now.properties.items() if text != before.properties.get(k)]:
            # Only these, so that someone else's edit of the problem stays.
            changed = {key: hooks.properties(experiment)[key] for key in keys}
            row.properties = (row.properties or {}) | changed
        written = rows.write_trials(session, encoder, row, experiment, indices, now.results)
        if now.settings != before.settings:
            rows.write_strategy(session, encoder, row, settings_of(hooks.strategy_of(client)))
        session.commit()
        with process_state.no_warnings:
            for trial_row in written:
                stored = client.db_settings.decoder.trial_from_sqa(trial_row, experiment)
                internals.copy_keys(stored, experiment.trials[trial_row.index])
    _last_stored[client] = now


def _to_write(
    session: Session, row: Any, experiment: Experiment, now: Snapshot, before: Snapshot
) -> list[int]:
    """The trials that have changed, and those that one of Ax's own calls has failed to write."""
    stored = rows.statuses(session, row)
    has_table = set(session.scalars(select(DataRow.trial_index).filter_by(experiment_id=row.id)))
    indices = set(now.trials_changed_since(before))
    for index, trial in experiment.trials.items():
        if index not in stored:
            indices.add(index)
        elif trial.db_id is None:
            raise SettingsError(
                f"Someone else has stored a trial {index} in the client's database, so nothing was "
                "stored. Load the campaign again, and repeat the call."
            )
        elif trial.status == stored[index]:
            if index in now.results and index not in has_table:
                indices.add(index)
        elif trial.status.is_terminal and not stored[index].is_terminal:
            indices.add(index)
    return sorted(indices)
