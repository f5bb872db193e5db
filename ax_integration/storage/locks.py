"""Locks that the operating system or the database frees when their holder dies."""

import contextlib
import hashlib
from collections.abc import Iterator
from pathlib import Path

import filelock

from ax_integration.settings import SettingsError

# A driver that was killed a moment ago may not have been cleared away yet.
WAIT_SECONDS = 1.0


def in_use(title: str) -> SettingsError:
    return SettingsError(
        f"{title} is in use: another run_campaign holds its lock. Let that one finish or stop it, "
        "or save elsewhere."
    )


def key_of(name: str) -> int:
    """A number for an experiment's name, the same in every process, that fits a SQL bigint."""
    return int.from_bytes(hashlib.sha256(f"gpplus {name}".encode()).digest()[:7])


@contextlib.contextmanager
def file_lock(path: Path, title: str, name: str | None = None) -> Iterator[None]:
    """Lock `path`, or only the experiment `name` in it, through an empty file beside it."""
    path, part = path.resolve(), "" if name is None else f".{key_of(name):x}"
    lock = filelock.FileLock(path.with_name(f".{path.name}{part}.lock"))
    try:
        held = lock.acquire(timeout=WAIT_SECONDS)
    except filelock.Timeout:
        raise in_use(title) from None
    with held:
        yield
