"""Saving a campaign so that a crash leaves the last whole state, and taking it up again."""

import contextlib
import json
import os
from pathlib import Path
from typing import Any

from ax.api.client import Client
from ax.core.experiment import Experiment
from ax.exceptions.core import ObjectNotFoundError

from ax_integration import hooks
from ax_integration.settings import SettingsError
from ax_integration.strategy import settings_of
from botorch_gpplus.files import write_atomically


class JsonStore:
    def __init__(self, path: Path) -> None:
        self.path = path

    def load(self, name: str | None) -> Client | None:
        try:
            return Client.load_from_json_file(str(self.path)) if self.path.exists() else None
        except (json.JSONDecodeError, UnicodeDecodeError, KeyError, TypeError) as error:
            raise SettingsError(f"{self.path} is not a saved campaign: {error!r}") from error

    def save(self, client: Client) -> None:
        write_atomically(self.path, json.dumps(hooks.snapshot(client)).encode())


class SqlStore:
    """Ax's SQL storage. The experiment, with all its trials and data, is one transaction."""

    def __init__(self, url: str) -> None:
        try:
            from ax.storage.sqa_store import db, load, save
        except ImportError as error:
            raise ImportError("Saving to a database needs the `sql` extra.") from error
        self.reader, self.writer, self.saved_settings = load, save, ""
        db.init_engine_and_session_factory(url=url, force_init=True)
        db.create_all_tables(db.get_engine())

    def load(self, name: str | None) -> Client | None:
        if name is None:
            raise SettingsError(
                "A database finds experiments by name: give configure_experiment one."
            )
        try:
            experiment = self.reader.load_experiment(name)
        except ObjectNotFoundError:
            return None
        client = Client()
        client.set_experiment(experiment)
        # Missing if the driver died between the first two transactions.
        with contextlib.suppress(ObjectNotFoundError):
            strategy = self.reader.load_generation_strategy_by_experiment_name(
                name, experiment=experiment
            )
            client.set_generation_strategy(strategy)
        return client

    def save(self, client: Client) -> None:
        strategy = hooks.strategy_of(client)
        self.writer.save_experiment(hooks.experiment_of(client))
        if (
            strategy is not None
            and (settings := repr(settings_of(strategy))) != self.saved_settings
        ):
            self.writer.save_generation_strategy(strategy)
            self.saved_settings = settings


def open_store(location: str | os.PathLike[str]) -> JsonStore | SqlStore:
    if "://" in str(location):
        return SqlStore(str(location))
    path = Path(location).expanduser().absolute()
    if not path.parent.is_dir():
        raise SettingsError(f"save_to is in {path.parent}, which is not a folder.")
    return JsonStore(path) if path.suffix.lower() == ".json" else SqlStore(f"sqlite:///{path}")


def _extends(later: Experiment, earlier: Experiment) -> bool:
    """Whether `later` has every trial and result of `earlier`."""

    def facts(experiment: Experiment) -> set[tuple[Any, ...]]:
        trials = experiment.trials.items()
        data = experiment.lookup_data().df[["trial_index", "metric_name", "mean"]]
        return (
            {(i, *(arm.signature for arm in trial.arms)) for i, trial in trials}
            | {(i, trial.status) for i, trial in trials if trial.status.is_terminal}
            | {(i, name) for i, name, _ in data.itertuples(index=False)}
        )

    return facts(earlier) <= facts(later)


def resume(client: Client, store: JsonStore | SqlStore) -> None:
    """Bring `client` up to the saved state. The client's own strategy stays in charge."""
    ours, strategy = hooks.experiment_of(client), hooks.strategy_of(client)
    saved = store.load(ours.name if ours.has_name else None)
    if saved is None or strategy is None:
        return
    theirs, saved_strategy = hooks.experiment_of(saved), hooks.strategy_of(saved)
    same_kind = isinstance(store, JsonStore) or ours.db_id == theirs.db_id
    if same_kind and _extends(ours, theirs):
        return
    aims = [
        (c.objective, c.all_constraints) for e in (ours, theirs) if (c := e.optimization_config)
    ]
    if (
        ours.search_space != theirs.search_space
        or aims[0] != aims[-1]
        or not _extends(theirs, ours)
    ):
        raise SettingsError(
            "save_to holds a campaign with other parameters, objectives or trials than the "
            "client's. Save elsewhere, or load that campaign with Ax and pass its client."
        )
    client.set_experiment(theirs)
    if saved_strategy is not None:
        settings, stored = settings_of(strategy), settings_of(saved_strategy)
        seed = stored.seed if settings.seed is None else settings.seed
        vars(stored).update(vars(settings) | {"seed": seed})
    client.set_generation_strategy(saved_strategy or strategy)
