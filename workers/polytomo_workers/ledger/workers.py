"""The workers that the pool has heard from lately, and what each can take."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass

from sqlalchemy import delete, insert, select, update

from polytomo_workers.ledger.database import Row, Transaction
from polytomo_workers.ledger.tables import tasks, workers

_REMEMBERED_SECONDS = 86_400  # An operator still sees in the morning which worker was lost at night.
_MOST_GONE = 100


@dataclass(frozen=True)
class Profile:
    id: str
    host: str
    pid: int
    version: str
    device: str
    device_name: str
    memory_mb: int
    device_memory_mb: int | None
    threads: int
    backends: tuple[str, ...]
    """Those that passed their self-check, fastest first."""
    methods: tuple[str, ...]
    bfloat16: bool
    speed: float
    """In CPU cores."""

    @property
    def kind(self) -> str:
        """What a job is pinned to, beside its back end, so that its pieces match."""
        return f"Polytomo {self.version}"


def beat(tx: Transaction, profile: Profile, lease_seconds: float, draining: bool = False) -> None:
    alive = {"last_heard": tx.now, "live_until": tx.now + lease_seconds, "departure": None}
    fields = {**asdict(profile), "kind": profile.kind, "draining": draining, **alive}
    if not tx.change(update(workers).where(workers.c.id == profile.id).values(fields)):
        tx.change(insert(workers).values(started=tx.now, **fields))


def leave(tx: Transaction, id: str) -> None:
    tx.change(update(workers).where(workers.c.id == id).values(departure="stopped", last_heard=tx.now, live_until=0))


def mark_silent(tx: Transaction) -> Sequence[str]:
    """Returns the workers that have gone silent since the last call, and forgets those that left long ago."""
    long_ago = tx.now - _REMEMBERED_SECONDS
    tx.change(delete(workers).where(workers.c.departure.is_not(None), workers.c.last_heard < long_ago))
    newly = update(workers).where(workers.c.live_until < tx.now, workers.c.departure.is_(None))
    return tx.values(newly.values(departure="silent").returning(workers.c.id))


def live(tx: Transaction) -> Sequence[Row]:
    """Returns the live workers, each with `job`, `task`, `progress` and `stage`, which are None while it is idle."""
    current = tasks.c.job, tasks.c.name.label("task"), tasks.c.progress, tasks.c.stage
    busy = workers.outerjoin(tasks, (tasks.c.worker == workers.c.id) & (tasks.c.state == "running"))
    rows = tx.rows(select(workers, *current).select_from(busy).where(workers.c.live_until >= tx.now))
    return sorted({row.id: row for row in rows}.values(), key=lambda row: (row.started, row.id))


def gone(tx: Transaction) -> Sequence[Row]:
    """Returns the workers that went silent without signing off, the latest first."""
    silent = workers.c.live_until < tx.now, workers.c.departure.is_distinct_from("stopped")
    return tx.rows(select(workers).where(*silent).order_by(workers.c.last_heard.desc()).limit(_MOST_GONE))


def heard_within(tx: Transaction, seconds: float) -> Sequence[Row]:
    return tx.rows(select(workers).where(workers.c.last_heard >= tx.now - seconds))
