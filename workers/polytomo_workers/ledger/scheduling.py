"""Whose task goes next: by priority, then fair turns among owners, then age."""

from collections.abc import Sequence

from sqlalchemy import ColumnElement, func, insert, select, update

from polytomo_workers.ledger import calibrations, datasets, jobs, placement, workers
from polytomo_workers.ledger.attempts import CPU, Attempt, Peer, attempt_prefix
from polytomo_workers.ledger.database import Row, Transaction
from polytomo_workers.ledger.placement import JOBS, WAITING, WITH_JOBS
from polytomo_workers.ledger.tables import owners, tasks
from polytomo_workers.ledger.workers import Profile

_HIGHEST_BY_AGE = 8  # One below the top, so that nothing overtakes an urgent job


def waiting(tx: Transaction) -> int:
    return int(tx.value(select(func.count()).select_from(tasks).where(WAITING)))


def has_work(tx: Transaction, worker: Profile | Row, live: Sequence[Row]) -> bool:
    fitting = select(tasks.c.name).select_from(WITH_JOBS).where(placement.fits(tx, worker, live))
    return tx.value(fitting.limit(1)) is not None


def claim(tx: Transaction, worker: Profile, lease_seconds: float, aging_seconds: float) -> Attempt | None:
    live = workers.live(tx)
    fits = placement.fits(tx, worker, live)
    if (number := _next_job(tx, fits, aging_seconds)) is None:
        return None
    fitting = select(tasks).select_from(WITH_JOBS).where(fits, JOBS.number == number)
    first = tx.rows(fitting.order_by(tasks.c.weight.desc(), tasks.c.position).limit(1))[0]
    lease = {"renewed": tx.now, "lease_until": tx.now + lease_seconds, "excused": False}
    held = {"state": "running", "worker": worker.id, "attempts": first.attempts + 1, "stage": None, **lease}
    task = tx.row(
        update(tasks).where(tasks.c.job == first.job, tasks.c.name == first.name).values(held).returning(tasks)
    )
    jobs.refresh(tx, first.job, state="running", started=func.coalesce(JOBS.started, tx.now))
    job = jobs.get(tx, first.job)
    if not tx.change(update(owners).where(owners.c.name == job.owner).values(last_turn=tx.now)):
        tx.change(insert(owners).values(name=job.owner, last_turn=tx.now))
    return _attempt(tx, job, task, worker, live)


def _next_job(tx: Transaction, fits: ColumnElement[bool], aging_seconds: float) -> int | None:
    """Returns the number of the job that goes next.

    Among owners, age counts only since an owner's last turn: a long backlog must not outrank a newcomer.
    """
    heads = _heads(tx, fits)
    if not heads:
        return None
    last_turn = tx.pairs(select(owners.c.name, owners.c.last_turn))
    busy = select(JOBS.owner, func.count()).select_from(WITH_JOBS).where(tasks.c.state == "running")
    running = tx.pairs(busy.group_by(JOBS.owner))

    def aged(head: Row, since: float) -> int:
        return int(max(head.priority, min(_HIGHEST_BY_AGE, head.priority + (tx.now - since) // aging_seconds)))

    def among_owners(head: Row) -> tuple[float, ...]:
        turn = last_turn.get(head.owner, 0.0)
        return -aged(head, max(head.created, turn)), running.get(head.owner, 0), turn, head.number

    owner = min(heads, key=among_owners).owner
    own = [head for head in heads if head.owner == owner]
    return int(min(own, key=lambda head: (-aged(head, head.created), head.number)).number)


def _heads(tx: Transaction, fits: ColumnElement[bool]) -> Sequence[Row]:
    """Returns, for each owner and priority, the oldest job with a task that fits."""
    oldest = func.min(JOBS.number).label("number"), func.min(JOBS.created).label("created")
    query = select(JOBS.owner, JOBS.priority, *oldest).select_from(WITH_JOBS).where(fits)
    return tx.rows(query.group_by(JOBS.owner, JOBS.priority))


def _attempt(tx: Transaction, job: Row, task: Row, worker: Profile, live: Sequence[Row]) -> Attempt:
    backend = job.backend or worker.backends[0]
    finished = [row for row in jobs.tasks_of(tx, job.id) if row.state == "succeeded"]
    return Attempt(
        job=job.id,
        task=task.name,
        number=task.attempts,
        position=task.position,
        options=job.options,
        source=datasets.source(datasets.get(tx, job.dataset)),
        calibration=job.calibration and calibrations.stored(calibrations.get(tx, job.calibration)),
        backend=backend,
        finished={row.name: attempt_prefix(job.id, row.name, row.attempts) for row in finished},
        checkpoint=task.checkpoint_attempt and attempt_prefix(job.id, task.name, task.checkpoint_attempt),
        peers=_peers(worker, live, backend),
        queued_seconds=job.started - job.created,
        run_seconds=job.run_seconds,
    )


def _peers(worker: Profile, live: Sequence[Row], backend: str) -> tuple[Peer, ...]:
    """Returns this worker, and then the others that compute with this back end on the same kind of device."""

    def alike(other: Row) -> bool:
        same = other.kind == worker.kind and (other.device == CPU) == (worker.device == CPU)
        return same and backend in other.backends and not other.draining and other.id != worker.id

    return tuple(
        Peer(peer.memory_mb, None if backend == CPU else peer.device_memory_mb, peer.bfloat16)
        for peer in (worker, *filter(alike, live))
    )
