"""The way to a campaign, whether it is in a client or at a location."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ax.api.client import Client

from ax_integration import hooks
from ax_integration.settings import SettingsError
from ax_integration.storage.identity import identity_of
from ax_integration.storage.json_file import JsonStore
from ax_integration.storage.store import Store

__all__ = ["Location", "changing", "identity_of", "load_campaign", "reading", "save_campaign"]

Location = str | os.PathLike[str]


def open_store(location: Location) -> Store:
    place: str | Path = str(location)
    if "://" not in str(place):
        place = Path(location).expanduser().absolute()
        if not place.parent.is_dir():
            raise SettingsError(f"save_to is in {place.parent}, which is not a folder.")
        if place.suffix.lower() == ".json":
            return JsonStore(place)
    try:
        from ax_integration.storage.database import SqlStore
    except ImportError as error:
        raise ImportError("save_to needs the `sql` extra, or a name that ends in .json.") from error
    return SqlStore(place)


def save_campaign(client: Client, location: Location) -> None:
    """Save the campaign exactly and atomically."""
    store, experiment = open_store(location), hooks.experiment_of(client)
    identity_of(experiment)
    with store.locked(experiment.name if experiment.has_name else None):
        store.save(client)


def load_campaign(location: Location, *, name: str | None = None) -> Client:
    """Load the campaign at `location`."""
    store = open_store(location)
    return _loaded(store, store.only_name(name))


def _loaded(store: Store, name: str | None) -> Client:
    if (client := store.load(name)) is None:
        raise SettingsError(f"{store.title} holds no campaign.")
    return client


def reading(client: Any, name: str | None = None) -> Any:
    """`client` itself, or the campaign at that location. It takes no lock."""
    return load_campaign(client, name=name) if isinstance(client, str | os.PathLike) else client


@contextlib.contextmanager
def changing(client: Any, name: str | None = None) -> Iterator[Any]:
    """A client whose changes are stored when the block ends, unless it raises."""
    if not isinstance(client, str | os.PathLike):
        identity_of(hooks.experiment_of(client))
        yield client
        return
    store = open_store(client)
    name = store.only_name(name)
    with store.locked(name):
        loaded = _loaded(store, name)
        identity_of(hooks.experiment_of(loaded))
        yield loaded
        store.save(loaded)
