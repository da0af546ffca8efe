"""Whose task goes next: by priority, then fair turns among owners, then age."""

from collections.abc import Sequence

from sqlalchemy import ColumnElement, func, insert, select, update

from polytomo_workers.ledger import datasets, jobs, tables, workers
from polytomo_workers.ledger.attempts import Attempt, Peer, attempt_prefix
from polytomo_workers.ledger.database import Row, Transaction
from polytomo_workers.ledger.tables import owners, tasks
from polytomo_workers.ledger.workers import Profile

_HIGHEST_BY_AGE = 8
_JOBS = tables.jobs.c
_WITH_JOBS = tasks.join(tables.jobs, tasks.c.job == _JOBS.id)
_WAITING = (tasks.c.state == "queued") & ~tasks.c.blocked


def waiting(tx: Transaction) -> int:
    return int(tx.value(select(func.count()).select_from(tasks).where(_WAITING)))


def has_work(tx: Transaction, worker: Profile | Row) -> bool:
    return tx.value(select(tasks.c.name).select_from(_WITH_JOBS).where(_fits(worker)).limit(1)) is not None


def claim(tx: Transaction, worker: Profile, lease_seconds: float, aging_seconds: float) -> Attempt | None:
    if (number := _next_job(tx, worker, aging_seconds)) is None:
        return None
    fitting = select(tasks).select_from(_WITH_JOBS).where(_fits(worker), _JOBS.number == number)
    first = tx.rows(fitting.order_by(tasks.c.weight.desc(), tasks.c.position).limit(1))[0]
    lease = {"renewed": tx.now, "lease_until": tx.now + lease_seconds, "excused": False}
    held = {"state": "running", "worker": worker.id, "attempts": first.attempts + 1, "stage": None, **lease}
    task = tx.row(
        update(tasks).where(tasks.c.job == first.job, tasks.c.name == first.name).values(held).returning(tasks)
    )
    jobs.refresh(tx, first.job, state="running", started=func.coalesce(_JOBS.started, tx.now))
    job = jobs.get(tx, first.job)
    if not tx.change(update(owners).where(owners.c.name == job.owner).values(last_turn=tx.now)):
        tx.change(insert(owners).values(name=job.owner, last_turn=tx.now))
    return _attempt(tx, job, task, worker)


def _fits(worker: Profile | Row) -> ColumnElement[bool]:
    return (
        _WAITING
        & (tasks.c.memory_mb <= worker.memory_mb)
        & (_JOBS.device_memory_mb <= (worker.device_memory_mb or 0))
        & (_JOBS.kind.is_(None) | (_JOBS.kind == worker.kind))
    )


def _next_job(tx: Transaction, worker: Profile, aging_seconds: float) -> int | None:
    """Among owners, age counts only since an owner's last turn: a long backlog must not outrank a newcomer."""
    heads = _heads(tx, worker)
    if not heads:
        return None
    last_turn = tx.pairs(select(owners.c.name, owners.c.last_turn))
    busy = select(_JOBS.owner, func.count()).select_from(_WITH_JOBS).where(tasks.c.state == "running")
    running = tx.pairs(busy.group_by(_JOBS.owner))

    def aged(head: Row, since: float) -> int:
        return int(max(head.priority, min(_HIGHEST_BY_AGE, head.priority + (tx.now - since) // aging_seconds)))

    def among_owners(head: Row) -> tuple[float, ...]:
        turn = last_turn.get(head.owner, 0.0)
        return -aged(head, max(head.created, turn)), running.get(head.owner, 0), turn, head.number

    owner = min(heads, key=among_owners).owner
    own = [head for head in heads if head.owner == owner]
    return int(min(own, key=lambda head: (-aged(head, head.created), head.number)).number)


def _heads(tx: Transaction, worker: Profile) -> Sequence[Row]:
    """For each owner and priority, the oldest job with a task for this worker."""
    oldest = func.min(_JOBS.number).label("number"), func.min(_JOBS.created).label("created")
    query = select(_JOBS.owner, _JOBS.priority, *oldest).select_from(_WITH_JOBS).where(_fits(worker))
    return tx.rows(query.group_by(_JOBS.owner, _JOBS.priority))


def _attempt(tx: Transaction, job: Row, task: Row, worker: Profile) -> Attempt:
    others = [row for row in workers.live(tx) if row.kind == worker.kind and row.id != worker.id and not row.draining]
    finished = [row for row in jobs.tasks_of(tx, job.id) if row.state == "succeeded"]
    return Attempt(
        job=job.id,
        task=task.name,
        number=task.attempts,
        position=task.position,
        options=job.options,
        source=datasets.source(datasets.get(tx, job.dataset)),
        finished={row.name: attempt_prefix(job.id, row.name, row.attempts) for row in finished},
        checkpoint=task.checkpoint_attempt and attempt_prefix(job.id, task.name, task.checkpoint_attempt),
        peers=tuple(Peer(peer.memory_mb, peer.device_memory_mb) for peer in (worker, *others)),
        queued_seconds=job.started - job.created,
        running_seconds=tx.now - job.started,
    )
