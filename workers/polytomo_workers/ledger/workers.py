"""The live workers, and what each can take."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass

from sqlalchemy import delete, insert, select, update

from polytomo_workers.ledger.database import Row, Transaction
from polytomo_workers.ledger.tables import ACTIVE, tasks, workers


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

    @property
    def kind(self) -> str:
        """Pieces match only where they come from one version on one kind of device."""
        return f"Polytomo {self.version} on {self.device.partition(':')[0]}"


def beat(tx: Transaction, profile: Profile, lease_seconds: float, draining: bool = False) -> None:
    fields = {**asdict(profile), "kind": profile.kind, "draining": draining, "live_until": tx.now + lease_seconds}
    if not tx.change(update(workers).where(workers.c.id == profile.id).values(fields)):
        tx.change(insert(workers).values(started=tx.now, **fields))


def leave(tx: Transaction, id: str) -> None:
    tx.change(delete(workers).where(workers.c.id == id))


def forget_silent(tx: Transaction) -> Sequence[str]:
    return tx.values(delete(workers).where(workers.c.live_until < tx.now).returning(workers.c.id))


def live(tx: Transaction) -> Sequence[Row]:
    """Each with `job`, `task`, `progress` and `stage`, which are None while it is idle."""
    current = tasks.c.job, tasks.c.name.label("task"), tasks.c.progress, tasks.c.stage
    busy = workers.outerjoin(tasks, (tasks.c.worker == workers.c.id) & (tasks.c.state == "running"))
    rows = tx.rows(select(workers, *current).select_from(busy).where(workers.c.live_until >= tx.now))
    return sorted({row.id: row for row in rows}.values(), key=lambda row: (row.started, row.id))


def why_waiting(job: Row, live_workers: Sequence[Row]) -> str | None:
    if job.state not in ACTIVE or job.needs_mb is None:
        return None
    if not (willing := [worker for worker in live_workers if not worker.draining]):
        return "No worker is live."
    if not (alike := [worker for worker in willing if job.kind in (None, worker.kind)]):
        return f"It began with {job.kind}, which no live worker runs."
    if not (roomy := [worker for worker in alike if worker.memory_mb >= job.needs_mb]):
        largest = max(worker.memory_mb for worker in alike)
        return f"It needs a worker with {job.needs_mb} MB of memory; the largest live one has {largest} MB."
    if not (fitting := [worker for worker in roomy if (worker.device_memory_mb or 0) >= job.device_memory_mb]):
        return f"It needs a worker with {job.device_memory_mb} MB of GPU memory; no live one has that."
    return "All workers that fit it are busy." if all(worker.job for worker in fitting) else None
