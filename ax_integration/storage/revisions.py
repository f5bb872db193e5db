"""Whether a client has seen all that a store holds, so that saving it there loses nothing."""

import json
import weakref
from collections.abc import Iterator
from typing import Any

from ax.api.client import Client
from ax.core.experiment import Experiment

from ax_integration import hooks
from ax_integration.data.typed import retyped
from ax_integration.settings import SettingsError
from ax_integration.storage.identity import IDENTITY, identity_of
from ax_integration.storage.meaning import differences, same
from ax_integration.storage.results import rows_by_trial
from ax_integration.storage.snapshot import Snapshot
from ax_integration.storage.store import Store

# Settings that change without anyone's doing, or that are not stored as they are.
NOT_COMPARED = ("forbid_checked", "cost_model", "cost_model_lost", "quotes")

# For each client and location, the revision that it last loaded or saved, and what that held.
_seen: weakref.WeakKeyDictionary[Any, dict[str, tuple[str | None, Snapshot]]]
_seen = weakref.WeakKeyDictionary()


def remember(client: Any, store: Store, revision: str | None) -> None:
    _seen.setdefault(client, {})[store.title] = (revision, store.snapshot)


def has_missed_changes(client: Any, store: Store) -> bool:
    """Whether what `store` has just loaded was changed since `client` last saw it."""
    revision, _ = _seen.get(client, {}).get(store.title, (store.loaded_revision, None))
    return revision != store.loaded_revision


def forget(client: Any, store: Store) -> None:
    _seen.get(client, {}).pop(store.title, None)


def prepare_to_save(client: Any, store: Store, name: str | None) -> None:
    """Raise unless `client` may replace what `store` holds, and tell `store` what that is."""
    revision = store.revision(name)
    snapshots = dict(_seen.get(client, {}).values())
    if revision is None:
        return
    if revision in snapshots:
        store.snapshot = snapshots[revision]
        return
    saved = store.load(name)
    assert saved is not None
    identity = identity_of(hooks.experiment_of(client))
    if hooks.properties(hooks.experiment_of(saved)).get(IDENTITY, identity) != identity:
        raise SettingsError(
            f"{store.title} holds another campaign, so nothing was saved. Go on with that one "
            "through load_campaign, or save this one elsewhere."
        )
    if unseen := next(_unseen(client, saved, store.snapshot), None):
        raise SettingsError(
            f"{store.title} holds changes that this client has not seen ({unseen}), so nothing was "
            "saved. Load it with load_campaign and repeat your changes, or save elsewhere."
        )


def _unseen(client: Any, saved: Client, stored: Snapshot) -> Iterator[str]:
    """What `saved` has, and `client` lacks or has otherwise."""
    ours = hooks.experiment_of(client)
    theirs = hooks.experiment_of(saved)
    for index, old in theirs.trials.items():
        new = ours.trials.get(index)
        if new is None or [a.parameters for a in old.arms] != [a.parameters for a in new.arms]:
            yield f"trial {index}"
        elif old.status.is_terminal and old.status != new.status:
            yield f"trial {index} is {old.status.name.lower()}"
        else:
            yield from (f"{name!r} of trial {index}" for name in retyped(old, new))
    known = _readings(ours)
    for key, reading in _readings(theirs).items():
        if not same(reading, known.get(key)):
            yield f"{key[1]!r} of trial {key[0]}"
    yield from differences(
        (ours.search_space, ours.optimization_config),
        (theirs.search_space, theirs.optimization_config),
    )
    for name in sorted(theirs.metrics.keys() - ours.metrics.keys()):
        yield f"the metric {name!r}"
    settings = Snapshot.of(client).settings
    for name, value in stored.settings.items():
        if name in NOT_COMPARED or value is None:
            continue
        if json.dumps(value) != json.dumps(settings.get(name)):
            yield f"the strategy's {name}"


def _readings(experiment: Experiment) -> dict[tuple[Any, ...], list[float | None]]:
    return {
        (index, row["metric_name"], row["arm_name"], row.get("step")): [
            None if row[name] is None else float(row[name]) for name in ("mean", "sem")
        ]
        for index, rows in rows_by_trial(experiment.lookup_data()).items()
        for row in rows
    }
