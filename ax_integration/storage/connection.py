"""A connection of our own to a database, and the lock on one experiment in it."""

import contextlib
import os
import time
import warnings
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from sqlalchemy import URL, Connection, NullPool, StaticPool, create_engine, func, make_url, select
from sqlalchemy.orm import Session

from ax_integration.storage import locks
from ax_integration.storage.rows import schema

# The server then frees the lock within two minutes if the driver's machine vanishes.
KEEPALIVE = {"idle": 60, "interval": 10, "count": 6}
SQLITE_WAIT_SECONDS = 60

_lock_holders: weakref.WeakSet[Connection] = weakref.WeakSet()
# Between tries for a lock: short beside `locks.WAIT_SECONDS`.
POLL_SECONDS = 0.05


def _disown_locks() -> None:
    """A forked worker shares its driver's sockets, and would keep the lock after it is killed."""
    for connection in _lock_holders:
        if not (connection.closed or connection.invalidated):
            driver: Any = connection.connection.dbapi_connection
            with open(os.devnull) as nothing, contextlib.suppress(Exception):
                os.dup2(nothing.fileno(), driver.fileno())
    _lock_holders.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_disown_locks)


class Database:
    """Ax's own engine is one for the whole process, and belongs to the user.

    Args:
        place: A URL, or the path of a SQLite file, in which `?` and `%` are plain characters.
    """

    def __init__(self, place: str | Path) -> None:
        is_path = isinstance(place, Path)
        parsed = URL.create("sqlite", database=str(place)) if is_path else make_url(str(place))
        self.title = str(place) if is_path else parsed.render_as_string(hide_password=True)
        self.dialect = parsed.get_backend_name()
        self.file: Path | None = None
        options: dict[str, Any] = {"poolclass": NullPool}
        if self.dialect == "sqlite" and parsed.database in (None, "", ":memory:"):
            options = {"poolclass": StaticPool}
        elif self.dialect == "sqlite":
            self.file = Path(str(parsed.database).removeprefix("file:")).absolute()
            options["connect_args"] = {"timeout": SQLITE_WAIT_SECONDS}
        self.engine = create_engine(parsed, **options)
        self.name: str | None = None
        self.holder: Connection | None = None
        self.reconnected = False
        with self.engine.begin() as connection:
            # Drivers of different experiments may find the database empty at the same moment.
            if self.dialect == "postgresql":
                connection.execute(select(func.pg_advisory_xact_lock(locks.key_of(""))))
            elif self.dialect == "sqlite":
                connection.exec_driver_sql("BEGIN IMMEDIATE")
            schema(self.dialect).create_all(connection)

    @contextlib.contextmanager
    def locked(self, name: str) -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            if self.file is not None:  # SQLite's own lock would shut out other experiments too
                stack.enter_context(locks.file_lock(self.file, self._title_of(name), name))
            elif self.dialect == "postgresql":
                self.name = name
                stack.callback(self._unlock)
                self._lock(name)
            else:
                message = f"Nothing keeps a second driver out of {self.title}."
                warnings.warn(message, RuntimeWarning, stacklevel=2)
            yield

    @contextlib.contextmanager
    def transaction(self) -> Iterator[Session]:
        """On the connection that holds the lock, so that nothing is written without it."""
        if self.name is not None and (self.holder is None or self.holder.invalidated):
            self._lock(self.name)
            self.reconnected = True
        bind = self.holder or self.engine
        with Session(bind, autoflush=False, expire_on_commit=False) as session, session.begin():
            yield session

    def _title_of(self, name: str) -> str:
        return f"The experiment {name!r} in {self.title}"

    def _lock(self, name: str) -> None:
        self.holder = None
        with contextlib.ExitStack() as stack:
            connection = stack.enter_context(self.engine.connect())
            deadline = time.monotonic() + locks.WAIT_SECONDS
            while not connection.scalar(select(func.pg_try_advisory_lock(locks.key_of(name)))):
                if time.monotonic() > deadline:
                    raise locks.in_use(self._title_of(name))
                time.sleep(POLL_SECONDS)
            for setting, value in KEEPALIVE.items():
                connection.exec_driver_sql(f"SET tcp_keepalives_{setting} = {value}")
            connection.commit()
            stack.pop_all()
        self.holder = connection
        _lock_holders.add(connection)

    def _unlock(self) -> None:
        holder, self.holder, self.name = self.holder, None, None
        if holder is not None:
            holder.invalidate()  # closes it without a word to a server that may be gone
            holder.close()
