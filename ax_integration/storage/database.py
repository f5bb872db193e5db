"""Checkpoints in Ax's SQL storage, each in one transaction."""

import contextlib
from collections.abc import Iterator
from typing import Any

from ax.api.client import Client
from ax.core.data import Data
from ax.exceptions.core import ObjectNotFoundError
from ax.storage.sqa_store import db, load, save
from ax.storage.sqa_store.decoder import Decoder
from ax.storage.sqa_store.encoder import Encoder
from ax.storage.sqa_store.sqa_config import SQAConfig
from sqlalchemy import String, Text
from sqlalchemy.ext.compiler import compiles

from ax_integration import hooks
from ax_integration.settings import SettingsError
from ax_integration.storage.json_file import exact_json
from ax_integration.strategy import settings_of


@compiles(String, "postgresql")
@compiles(Text, "postgresql")
def _unlimited_text(column_type: String, compiler: Any, **options: Any) -> str:
    """Ax's MySQL lengths are refused by PostgreSQL, or are too short for candidates."""
    if isinstance(column_type, Text) or (column_type.length or 0) >= 4096:
        return "TEXT"
    return compiler.visit_string(column_type, **options)


class _ExactEncoder(Encoder):
    def data_to_sqa(self, data: Data, trial_index: int | None, timestamp: int) -> Any:
        row: Any = super().data_to_sqa(data, trial_index, timestamp)
        row.data_json = exact_json(data.full_df)
        return row


@contextlib.contextmanager
def _one_transaction() -> Iterator[None]:
    """Ax deletes a trial's data and inserts it again in two commits; a crash between loses it."""
    engine = db.get_engine()
    sessions: Any = db.SESSION_FACTORY
    with engine.begin() as connection:
        sessions.remove()
        sessions.configure(bind=connection)
        try:
            yield
        finally:
            sessions.remove()
            sessions.configure(bind=engine)


class SqlStore:
    def __init__(self, url: str) -> None:
        self.saved: object = None
        db.init_engine_and_session_factory(url=url, force_init=True)
        db.create_all_tables(db.get_engine())

    def load(self, name: str | None) -> Client | None:
        if name is None:
            raise SettingsError("A database finds experiments by name: set configure_experiment's.")
        try:
            experiment = load.load_experiment(name)
        except ObjectNotFoundError:
            return None
        client = Client()
        client.set_experiment(experiment)
        with contextlib.suppress(ObjectNotFoundError):
            strategy = load.load_generation_strategy_by_experiment_name(name, experiment=experiment)
            client.set_generation_strategy(strategy)
        return client

    def save(self, client: Client, trial_index: int | None = None) -> None:
        """Write one trial if that is all that changed, and otherwise everything."""
        experiment, strategy = hooks.experiment_of(client), hooks.strategy_of(client)
        assert strategy is not None
        rest = (set(experiment.metrics), settings_of(strategy).seed)
        with _one_transaction():
            if trial_index is not None and rest == self.saved:
                trial = experiment.trials[trial_index]
                save.save_or_update_trial(experiment, trial)
                # That call takes no encoder and rounds the results, so write them again in full.
                config = SQAConfig()
                save.save_or_update_data_for_trials(
                    experiment, [trial], _ExactEncoder(config), Decoder(config)
                )
            else:
                save.save_experiment(experiment, encoder_cls=_ExactEncoder)
                save.save_generation_strategy(strategy)
        self.saved = rest
