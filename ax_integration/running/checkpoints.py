"""Opening the place where a campaign is saved."""

import contextlib
import os
from collections.abc import Iterator

from ax.api.client import Client

from ax_integration import hooks
from ax_integration.running.resuming import resume
from ax_integration.storage.access import open_store
from ax_integration.storage.store import Store


@contextlib.contextmanager
def checkpoint(client: Client, location: str | os.PathLike[str] | None) -> Iterator[Store | None]:
    """The store at `location`, locked, with `client` brought up to what it holds."""
    if location is None:
        yield None
        return
    store, experiment = open_store(location), hooks.experiment_of(client)
    name = experiment.name if experiment.has_name else None
    with store.locked(name):
        if (saved := store.load(name)) is not None:
            resume(client, saved, store.title)
        yield store
