"""Saving a campaign so that a crash leaves the last whole state, and taking it up again."""

import os
from pathlib import Path
from typing import Any, Protocol

from ax.api.client import Client
from ax.core.experiment import Experiment

from ax_integration import hooks
from ax_integration.settings import SettingsError
from ax_integration.storage.json_file import JsonStore
from ax_integration.strategy import settings_of


class Store(Protocol):
    def load(self, name: str | None) -> Client | None: ...

    def save(self, client: Client, trial_index: int | None = None) -> None: ...


def open_store(location: str | os.PathLike[str]) -> Store:
    url = str(location)
    if "://" not in url:
        path = Path(location).expanduser().absolute()
        if not path.parent.is_dir():
            raise SettingsError(f"save_to is in {path.parent}, which is not a folder.")
        if path.suffix.lower() == ".json":
            return JsonStore(path)
        url = f"sqlite:///{path}"
    try:
        from ax_integration.storage.database import SqlStore
    except ImportError as error:
        raise ImportError("save_to needs the `sql` extra, or a name that ends in .json.") from error
    return SqlStore(url)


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


def resume(client: Client, store: Store) -> None:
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
