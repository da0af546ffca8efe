"""The connection to the ledger: SQLite for one host, PostgreSQL for many.

Both take one writer at a time. Writes are a few short statements, so that costs little, and no two changes can race.
"""

import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

from sqlalchemy import URL, Connection, Engine, Executable, create_engine, event, exc, inspect, make_url, text

from polytomo.errors import InputError

Row = Any
Outage = (exc.OperationalError, exc.InterfaceError, exc.InternalError, exc.TimeoutError)

_MIGRATIONS = Path(__file__).with_name("migrations")
_CLOCK = {
    "sqlite": text("SELECT (julianday('now') - 2440587.5) * 86400.0"),
    "postgresql": text("SELECT CAST(extract(epoch FROM clock_timestamp()) AS double precision)"),
}
# A client that is frozen or cut off while it holds the lock is dropped. The limits are set in each transaction, since
# PgBouncer refuses them at connection time and shares a session among clients.
_LIMITS = "SET LOCAL statement_timeout = '15s'; SET LOCAL idle_in_transaction_session_timeout = '5s'"
_BEGIN_READ = {"sqlite": "BEGIN", "postgresql": f"SET TRANSACTION ISOLATION LEVEL REPEATABLE READ READ ONLY; {_LIMITS}"}
_BEGIN_WRITE = {
    "sqlite": "BEGIN IMMEDIATE",
    "postgresql": f"{_LIMITS}; SELECT pg_advisory_xact_lock(8101813467745054063)",
}
# A client that waits on a dead link gives up. The URL's query may set other values.
_POSTGRES_TIMEOUTS = {"connect_timeout": 5, "tcp_user_timeout": 10_000, "keepalives_idle": 5, "keepalives_interval": 2}
# Text is UTF-8 whatever the database's encoding, and no prepared statement ties a client to one server session.
_POSTGRES_PROTOCOL = {"client_encoding": "utf8", "prepare_threshold": None}
_OLDEST_SQLITE = (3, 35)  # The first with RETURNING


def is_outside_encoding(error: Exception) -> bool:
    """Says whether PostgreSQL refused a character that its database's encoding, such as LATIN1, does not have."""
    return getattr(getattr(error, "orig", None), "sqlstate", None) == "22P05"


class Transaction:
    def __init__(self, connection: Connection) -> None:
        self.connection = connection

    @cached_property
    def now(self) -> float:
        """The database's clock, so that hosts need not agree on the time."""
        return float(self.value(_CLOCK[self.connection.dialect.name]))

    def rows(self, statement: Executable) -> Sequence[Row]:
        return self.connection.execute(statement).all()

    def row(self, statement: Executable) -> Row | None:
        return self.connection.execute(statement).first()

    def values(self, statement: Executable) -> Sequence[Any]:
        return self.connection.scalars(statement).all()

    def pairs(self, statement: Executable) -> dict[Any, Any]:
        """Returns two columns as keys and values."""
        return {row[0]: row[1] for row in self.rows(statement)}

    def value(self, statement: Executable) -> Any:
        return self.connection.scalar(statement)

    def change(self, statement: Executable) -> int:
        """Runs a statement, and returns how many rows it touched."""
        return self.connection.execute(statement).rowcount


class Database:
    def __init__(self, url: str | None, data: Path) -> None:
        self._engine = _engine(_parse(url) if url else URL.create("sqlite", database=str(data / "ledger.sqlite")))

    @contextmanager
    def read(self) -> Iterator[Transaction]:
        with self._engine.connect() as connection:
            connection.exec_driver_sql(_BEGIN_READ[self._engine.name])
            yield Transaction(connection)

    @contextmanager
    def write(self) -> Iterator[Transaction]:
        with self._engine.begin() as connection:
            connection.exec_driver_sql(_BEGIN_WRITE[self._engine.name])
            yield Transaction(connection)

    def close(self) -> None:
        self._engine.dispose()

    def migrate(self) -> None:
        """Brings the tables up to date. Any number of processes may do so at once."""
        known = sorted(path.name.partition("_")[0] for path in (_MIGRATIONS / "versions").glob("[0-9]*.py"))
        with self.read() as tx:
            versioned = inspect(tx.connection).has_table("alembic_version")
            current = tx.value(text("SELECT version_num FROM alembic_version")) if versioned else None
        if current is not None and current not in known:
            raise InputError(f"The database is in version {current}, from a later Polytomo: upgrade this one.")
        if current != known[-1]:
            self._upgrade()

    def _upgrade(self) -> None:
        from alembic import command, config

        settings = config.Config()
        settings.set_main_option("script_location", str(_MIGRATIONS).replace("%", "%%"))
        with self.write() as tx:
            if self._engine.name == "postgresql":
                tx.change(text("SET LOCAL statement_timeout = 0"))
                tx.change(text("SET LOCAL idle_in_transaction_session_timeout = '10min'"))
            settings.attributes["connection"] = tx.connection
            command.upgrade(settings, "head")


def _parse(url: str) -> URL:
    try:
        parsed = make_url(url)
    except (exc.ArgumentError, ValueError):
        parsed = None
    if parsed and parsed.get_backend_name() in ("postgres", "postgresql"):
        return parsed.set(drivername="postgresql+psycopg")
    if parsed and parsed.drivername == "sqlite" and parsed.database:
        return parsed
    raise InputError("POLYTOMO_DATABASE_URL must look like postgresql://user:password@host/database")


def _engine(url: URL) -> Engine:
    if url.drivername != "sqlite":
        timeouts = {**_POSTGRES_TIMEOUTS, **{key: url.query[key] for key in _POSTGRES_TIMEOUTS if key in url.query}}
        arguments = {**timeouts, **_POSTGRES_PROTOCOL}
        return create_engine(url, connect_args=arguments, pool_pre_ping=True, pool_timeout=10, hide_parameters=True)
    if sqlite3.sqlite_version_info < _OLDEST_SQLITE:
        found, needed = (".".join(map(str, version)) for version in (sqlite3.sqlite_version_info, _OLDEST_SQLITE))
        raise InputError(
            f"This Python has SQLite {found}, and the ledger needs {needed} or later. "
            "Use a newer Python, or PostgreSQL through POLYTOMO_DATABASE_URL."
        )
    engine = create_engine(url, connect_args={"timeout": 20}, pool_size=8, max_overflow=-1, hide_parameters=True)

    @event.listens_for(engine, "connect")
    def configure(connection: Any, _: Any) -> None:
        connection.isolation_level = None
        # A rollback journal, since WAL can lose commits in older SQLite. It is kept, to have room on a full disk.
        for pragma in ("journal_mode = PERSIST", "synchronous = FULL", "foreign_keys = ON"):
            connection.execute(f"PRAGMA {pragma}")

    return engine
