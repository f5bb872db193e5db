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
from sqlalchemy.exc import ArgumentError, SQLAlchemyError
from sqlalchemy.orm import Session

from ax_integration.settings import SettingsError
from ax_integration.storage import locks
from ax_integration.storage.rows import schema

# The server then frees the lock within two minutes if the driver's machine vanishes.
KEEPALIVE = {"idle": 60, "interval": 10, "count": 6}
SQLITE_WAIT_SECONDS = 60
# Between tries for a lock: short beside `locks.WAIT_SECONDS`.
POLL_SECONDS = 0.05
# Parts of the names of a URL's options that may hold a password.
SECRET_OPTIONS = ("pass", "pwd", "secret", "token", "connect", "dsn", "conninfo")

_lock_holders: weakref.WeakSet[Connection] = weakref.WeakSet()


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


def title_of(url: URL) -> str:
    """Without the password, and without the options, which may hold one."""
    return url.set(query={}).render_as_string(hide_password=True)


@contextlib.contextmanager
def plain_errors(url: URL, title: str) -> Iterator[None]:
    """Turn the database's errors into an `OSError` that shows no password."""
    try:
        yield
    except SQLAlchemyError as error:
        reason = " ".join(str(getattr(error, "orig", None) or error).split())
        secrets = [url.password] if url.password else []
        for option, values in url.normalized_query.items():
            if any(part in option.lower() for part in SECRET_OPTIONS):
                secrets += filter(None, values)
        for secret in sorted(secrets, key=len, reverse=True):
            reason = reason.replace(secret, "***")
        raise OSError(f"The database {title} failed: {reason}") from None


def _parsed(text: str) -> URL:
    """The text is not repeated, since nothing tells which part of a bad URL is its password."""
    with contextlib.suppress(ArgumentError, ValueError):
        url = make_url(text)
        url.get_dialect()
        if url.get_backend_name() == "sqlite" or "@" not in f"{url.host}{url.database}":
            return url
    raise SettingsError(
        "The database's URL can't be read. Write it as postgresql+psycopg://user:password@host/name"
        ", with %40 for each @ in the password."
    )


class AdvisoryLock:
    """PostgreSQL's lock on a number, which lasts as long as the connection."""

    def __init__(self, connection: Connection, key: int) -> None:
        self.connection = connection
        self.key = key

    def acquire(self, seconds: float) -> bool:
        deadline = time.monotonic() + seconds
        while not self.connection.scalar(select(func.pg_try_advisory_lock(self.key))):
            if time.monotonic() > deadline:
                return False
            time.sleep(POLL_SECONDS)
        return True

    def release(self) -> None:
        self.connection.execute(select(func.pg_advisory_unlock(self.key)))


class Database:
    """Ax's own engine is one for the whole process, and belongs to the user.

    Args:
        place: A URL, or the path of a SQLite file, in which `?` and `%` are plain characters.
    """

    def __init__(self, place: str | Path) -> None:
        is_path = isinstance(place, Path)
        self.url = URL.create("sqlite", database=str(place)) if is_path else _parsed(str(place))
        self.title = str(place) if is_path else title_of(self.url)
        self.dialect = self.url.get_backend_name()
        self.file: Path | None = None
        options: dict[str, Any] = {"poolclass": NullPool}
        if self.dialect == "sqlite" and self.url.database in (None, "", ":memory:"):
            options = {"poolclass": StaticPool}
        elif self.dialect == "sqlite":
            self.file = Path(str(self.url.database).removeprefix("file:")).absolute()
            options["connect_args"] = {"timeout": SQLITE_WAIT_SECONDS}
        with self.plain_errors():
            self.engine = create_engine(self.url, **options)
        self.name: str | None = None
        self.for_a_run = False
        self.holder: Connection | None = None
        self.reconnected = False

    def plain_errors(self) -> contextlib.AbstractContextManager[None]:
        return plain_errors(self.url, self.title)

    def create_tables(self) -> None:
        with self.engine.begin() as connection:
            # Writers of different experiments may find the database empty at the same moment.
            if self.dialect == "postgresql":
                connection.execute(select(func.pg_advisory_xact_lock(locks.key_of(""))))
            elif self.dialect == "sqlite":
                connection.exec_driver_sql("BEGIN IMMEDIATE")
            schema(self.dialect).create_all(connection)

    @contextlib.contextmanager
    def locked(self, name: str, for_a_run: bool) -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            if self.file is not None:  # SQLite's own lock would shut out other experiments too
                title = self._title_of(name)
                stack.enter_context(locks.file_lock(self.file, title, for_a_run, name))
            elif self.dialect == "postgresql":
                self.name = name
                self.for_a_run = for_a_run
                stack.callback(self._unlock)
                with self.plain_errors():
                    self._lock(name)
            else:
                message = f"Nothing keeps a second writer out of {self.title}."
                warnings.warn(message, RuntimeWarning, stacklevel=2)
            yield

    @contextlib.contextmanager
    def reading(self) -> Iterator[Session | None]:
        """Sees the database as it was at one moment. None if it has none of Ax's tables."""
        if self.file is not None and not self.file.exists():  # connecting would create it
            yield None
            return
        with self.plain_errors(), self.engine.connect() as connection:
            if self.dialect == "postgresql":
                connection.execution_options(isolation_level="REPEATABLE READ")
            elif self.dialect == "sqlite":
                connection.exec_driver_sql("BEGIN")
            has_tables = self.engine.dialect.has_table(connection, "experiment_v2")
            with Session(connection, autoflush=False) as session:
                yield session if has_tables else None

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
            lock = AdvisoryLock(connection, locks.key_of(name))
            run_lock = AdvisoryLock(connection, -locks.key_of(name))
            locks.take(lock, run_lock, self._title_of(name), self.for_a_run)
            for setting, value in KEEPALIVE.items():
                connection.exec_driver_sql(f"SET tcp_keepalives_{setting} = {value}")
            connection.commit()
            stack.pop_all()
        self.holder = connection
        _lock_holders.add(connection)

    def _unlock(self) -> None:
        if self.holder is not None:
            self.holder.invalidate()  # closes it without a word to a server that may be gone
            self.holder.close()
        self.holder = None
        self.name = None
