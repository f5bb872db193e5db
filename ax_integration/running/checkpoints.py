"""Opening the place where a running campaign is saved."""

import contextlib
from collections.abc import Iterator

from ax.api.client import Client

from ax_integration.running.resuming import resume
from ax_integration.storage import revisions
from ax_integration.storage.access import Location, name_of, open_store
from ax_integration.storage.store import Store


@contextlib.contextmanager
def checkpoint(client: Client, location: Location) -> Iterator[Store]:
    """The store at `location`, locked, with `client` brought up to what it holds."""
    store = open_store(location)
    name = name_of(client)
    with store.locked(name, for_a_run=True):
        if (saved := store.load(name)) is not None:
            resume(client, saved, store.title, revisions.has_missed_changes(client, store))
        revisions.forget(client, store)
        yield store
        revisions.remember(client, store, store.revision(name))
