"""The way to a campaign, whether it is in a client or at a location."""

import contextlib
import os
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from ax.api.client import Client

from ax_integration import hooks
from ax_integration.settings import CostModel, SettingsError
from ax_integration.storage import revisions
from ax_integration.storage.identity import identity_of
from ax_integration.storage.json_file import JsonStore
from ax_integration.storage.snapshot import Snapshot
from ax_integration.storage.store import Store
from ax_integration.strategy import settings_of, strategy_with

__all__ = ["Location", "changing", "identity_of", "load_campaign", "reading", "save_campaign"]

Location = str | os.PathLike[str]
# A mistyped URL must not pass for a path, which messages show in full.
_URL = re.compile(r"\w[\w+]+:/|.*://")
# How each SQLite file begins.
_SQLITE = b"SQLite format 3\0"


def save_campaign(client: Any, location: Location, *, name: str | None = None) -> None:
    """Save a campaign exactly. If the save fails, the location holds what it held before.

    A location that holds another campaign, or changes that `client` has not seen, is refused.

    Args:
        client: A `Client` or an `AxClient` with a `gpplus_strategy`, or a location to copy from.
        location: A `.json` file, any other file for SQLite, or a database URL. In a database, the
            campaign goes by the name of its experiment.
        name: Which campaign to copy, if `client` is a database that holds several.

    Example:
        >>> save_campaign(client, "primer.json")
    """
    client = reading(client, name)
    settings_of(hooks.strategy_of(client))
    store = open_store(location)
    name = name_of(client)
    with store.locked(name):
        revisions.prepare_to_save(client, store, name)
        store.save(client)
        revisions.remember(client, store, store.revision(name))


def load_campaign(
    location: Location, *, name: str | None = None, cost_model: CostModel | None = None
) -> Client:
    """Load a campaign. This takes no lock, and needs no write access.

    Args:
        location: A `.json` file, any other file for SQLite, or a database URL.
        name: Which campaign, if a database holds several.
        cost_model: The strategy's, if it is your own code, which a file can't hold.

    Example:
        >>> client = load_campaign("primer.json")
    """
    store = open_store(location)
    client = _loaded(store, store.find(name))
    revisions.remember(client, store, store.loaded_revision)
    if cost_model is not None:
        settings = settings_of(hooks.strategy_of(client))
        settings = replace(settings, cost_model=cost_model, cost_model_lost=False)
        client.set_generation_strategy(strategy_with(settings))
    return client


def reading(client: Any, name: str | None = None) -> Any:
    """`client` itself, or the campaign at that location. It takes no lock."""
    if is_location(client):
        return load_campaign(client, name=name)
    _check_name(client, name, "The client")
    return client


@contextlib.contextmanager
def changing(client: Any, name: str | None = None) -> Iterator[Any]:
    """A client whose changes are stored when the block ends, unless it raises.

    A location is locked meanwhile. A client is stored only if it has a database of its own.
    """
    if is_location(client):
        with opened(client, name) as (store, loaded):
            identity_of(hooks.experiment_of(loaded))
            yield loaded
            if Snapshot.of(loaded) != store.snapshot:
                store.save(loaded)
        return
    _check_name(client, name, "The client")
    hooks.introduce(client)
    with contextlib.ExitStack() as stack:
        if client.db_settings_set:
            from ax_integration.storage.own_database import storing  # needs SQLAlchemy

            stack.enter_context(storing(client))
        identity_of(hooks.experiment_of(client))
        yield client


@contextlib.contextmanager
def opened(
    location: Location, name: str | None, for_a_run: bool = False
) -> Iterator[tuple[Store, Client]]:
    """The store at `location`, locked, and its campaign."""
    store = open_store(location)
    name = store.find(name)
    with store.locked(name, for_a_run):
        yield store, _loaded(store, name)


def is_location(client: Any) -> bool:
    return isinstance(client, str | os.PathLike)


def name_of(client: Any) -> str | None:
    experiment = hooks.experiment_of(client)
    return experiment.name if experiment.has_name else None


def open_store(location: Location) -> Store:
    place: str | Path = os.fspath(location)
    if not _URL.match(str(place)):
        place = Path(location).expanduser().absolute()
        if not place.parent.is_dir():
            raise SettingsError(f"{place.name} would be in {place.parent}, which is not a folder.")
        if place.is_dir():
            raise SettingsError(f"{place} is a folder. A campaign is kept in a file.")
        if place.suffix.lower() == ".json":
            return JsonStore(place)
        _check_is_database(place)
    try:
        from ax_integration.storage.database import SqlStore
    except ImportError as error:
        message = "A database needs the `sql` extra. For a JSON file, end the name in .json."
        raise ImportError(message) from error
    return SqlStore(place)


def _check_is_database(path: Path) -> None:
    if not path.is_file():
        return
    with path.open("rb") as file:
        start = file.read(len(_SQLITE))
    if start not in (_SQLITE, b""):
        raise SettingsError(
            f"{path} is not a campaign, which is a .json file or a SQLite database. The campaign "
            "comes first, and any sheet or page after it."
        )


def _loaded(store: Store, name: str | None) -> Client:
    if (client := store.load(name)) is None:
        raise SettingsError(f"{store.title} holds no campaign.")
    _check_name(client, name, store.title)
    return client


def _check_name(client: Any, name: str | None, title: str) -> None:
    if name not in (name_of(client), None):
        raise SettingsError(f"{title} holds the campaign {name_of(client)!r}, not {name!r}.")
