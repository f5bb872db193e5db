"""Locks that the operating system or the database frees when their holder dies.

A writer holds a campaign's lock. `run_campaign` holds a second one too, by which others can tell
that waiting is no use.
"""

import contextlib
import hashlib
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Protocol

import filelock

from ax_integration.settings import SettingsError

# For a running campaign. One that was killed a moment ago may not have been cleared away yet.
WAIT_SECONDS = 1.0
# For other calls, which may be fitting models for a large batch.
QUEUE_SECONDS = 600.0
# Whoever may write to the campaign must be able to open its lock, which is empty.
LOCK_MODE = 0o666


class Lock(Protocol):
    def acquire(self, seconds: float) -> bool: ...

    def release(self) -> None: ...


def take(lock: Lock, run_lock: Lock, title: str, for_a_run: bool) -> None:
    """Acquire `lock`, and `run_lock` if it is `for_a_run`. If this raises, release both."""
    deadline = time.monotonic() + QUEUE_SECONDS
    while not lock.acquire(WAIT_SECONDS):
        if not run_lock.acquire(WAIT_SECONDS):
            raise SettingsError(
                f"{title} is in use: another run_campaign holds its lock. Let that one finish, or "
                "stop it. Nothing was changed."
            )
        run_lock.release()
        if time.monotonic() > deadline:
            raise SettingsError(
                f"{title} is in use: other calls have held its lock for {QUEUE_SECONDS:g} seconds. "
                "Nothing was changed."
            )
    if for_a_run:
        run_lock.acquire(QUEUE_SECONDS)  # others hold it only for a moment


def key_of(name: str) -> int:
    """A number for an experiment's name, the same in every process, that fits a SQL bigint."""
    return int.from_bytes(hashlib.sha256(f"gpplus {name}".encode()).digest()[:7])


class FileLock:
    def __init__(self, path: Path) -> None:
        self.lock = filelock.FileLock(path, mode=LOCK_MODE)

    def acquire(self, seconds: float) -> bool:
        try:
            self.lock.acquire(timeout=seconds)
        except filelock.Timeout:
            return False
        return True

    def release(self) -> None:
        self.lock.release()


@contextlib.contextmanager
def file_lock(path: Path, title: str, for_a_run: bool, name: str | None = None) -> Iterator[None]:
    """Lock `path`, or only the experiment `name` in it, through empty files beside it."""
    path = path.resolve()
    stem = f".{path.name}" if name is None else f".{path.name}.{key_of(name):x}"
    lock = FileLock(path.with_name(f"{stem}.lock"))
    run_lock = FileLock(path.with_name(f"{stem}.run.lock"))
    try:
        take(lock, run_lock, title, for_a_run)
        yield
    finally:
        run_lock.release()
        lock.release()
