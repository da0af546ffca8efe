"""A running task's lease: renewed, settled or lapsed. The attempt's number fences every change."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

from sqlalchemy import delete, func, insert, select, update

from polytomo_workers.ledger import calibrations, jobs, tables
from polytomo_workers.ledger.attempts import (
    CALIBRATE,
    PREPARE,
    STITCH,
    Attempt,
    Calibrated,
    Died,
    Failed,
    HandedBack,
    InputsDamaged,
    Needs,
    Outcome,
    Planned,
    Published,
    Report,
    Solved,
)
from polytomo_workers.ledger.database import Row, Transaction
from polytomo_workers.ledger.progress import PIECES_WEIGHT
from polytomo_workers.ledger.tables import pool, tasks

MOST_DEATHS = 3
MOST_REPAIRS = 5  # A store that spoils one job's files more often than this needs its operator.
_SILENT = "its worker went silent (killed, out of memory, frozen or cut off)"


def renew(tx: Transaction, attempt: Attempt, report: Report, lease_seconds: float) -> bool:
    """Records progress and extends the lease. Returns False once the task is no longer this attempt's."""
    if task := _record(tx, attempt, report):
        _set(tx, task, lease_until=tx.now + lease_seconds, excused=False)
        jobs.refresh(tx, attempt.job)
    return task is not None


def settle(tx: Transaction, attempt: Attempt, report: Report, outcome: Outcome, kind: str) -> bool:
    """Makes an attempt's outcome count, unless the task was cancelled or given away meanwhile."""
    if (task := _record(tx, attempt, report)) is None:
        _pardon(tx, attempt)
        return False
    match outcome:
        case Planned():
            _add_pieces(tx, task, outcome)
            work = sum(piece.cost for piece in outcome.pieces)
            _finish(tx, task, kind=kind, backend=attempt.backend, work=work, preview=outcome.preview)
        case Solved():
            _finish(tx, task)
        case Published():
            _set(tx, task, state="succeeded", progress=1.0, checkpoint_attempt=None)
            jobs.end(tx, task.job, "succeeded", result=outcome.result, checksum=outcome.checksum)
        case Calibrated():
            calibrations.end_fit(tx, task.job, "ready", **asdict(outcome))
        case HandedBack():
            needs = asdict(outcome.needs or Needs())
            _requeue(tx, task, **{name: max(mb, getattr(task, name)) for name, mb in needs.items()})
        case InputsDamaged():
            _repair(tx, task, outcome.tasks)
        case Died():
            _count_death(tx, task, outcome.cause)
        case Failed():
            _fail(tx, task, outcome.cause, outcome.start_over)
    return True


def lapse(tx: Transaction, lease_seconds: float) -> Sequence[Row]:
    """Takes back the tasks of silent workers, and returns them.

    If nobody has swept for a while, the database or the whole pool was down, and no worker could renew. Each then gets
    half a lease more, and its silence is not held against its task.
    """
    running = tasks.c.state == "running"
    if tx.now - tx.value(select(pool.c.swept)) > lease_seconds / 2:
        soon = tx.now + lease_seconds / 2
        in_danger = running, ~tasks.c.excused, tasks.c.lease_until < soon
        tx.change(update(tasks).where(*in_danger).values(lease_until=soon))
        tx.change(update(tasks).where(running).values(excused=True))
    tx.change(update(pool).values(swept=tx.now))
    lapsed = []
    while task := tx.row(select(tasks).where(running, tasks.c.lease_until < tx.now).limit(1)):
        lapsed.append(task)
        if task.excused:
            _requeue(tx, task)
        else:
            _count_death(tx, _set(tx, task, lapsed_attempt=task.attempts), _SILENT)
    return lapsed


def _record(tx: Transaction, attempt: Attempt, report: Report) -> Row | None:
    held = tasks.c.state == "running", tasks.c.attempts == attempt.number
    task = tx.row(select(tasks).where(tasks.c.job == attempt.job, tasks.c.name == attempt.task, *held))
    if task is None:
        return None
    saved = {"checkpoint_attempt": attempt.number, "deaths": 0} if report.saved else {}
    timed = {"seconds": task.seconds + max(0.0, tx.now - task.renewed), "renewed": tx.now}
    return _set(tx, task, progress=max(task.progress, report.progress), stage=report.stage, **timed, **saved)


def _pardon(tx: Transaction, attempt: Attempt) -> None:
    """Takes a death off the task, since a worker that comes back was only cut off or frozen. It may have left files."""
    blamed = tasks.c.job == attempt.job, tasks.c.name == attempt.task, tasks.c.lapsed_attempt == attempt.number
    tx.change(update(tasks).where(*blamed, tasks.c.deaths > 0).values(deaths=tasks.c.deaths - 1, lapsed_attempt=None))
    tx.change(update(tables.jobs).where(tables.jobs.c.id == attempt.job).values(untidy=tables.jobs.c.untidy + 1))


def _add_pieces(tx: Transaction, prepare: Row, planned: Planned) -> None:
    """Adds the plan's tasks. After a start over, their attempts go on from the old plan's, which stay fenced off."""
    own, total = tasks.c.job == prepare.job, sum(piece.cost for piece in planned.pieces)
    old = delete(tasks).where(own, tasks.c.name.not_in([PREPARE, STITCH]))
    attempts = tx.pairs(old.returning(tasks.c.name, tasks.c.attempts))
    rows = [
        {
            "job": prepare.job,
            "name": piece.name,
            "position": position,
            "weight": PIECES_WEIGHT * (piece.cost / total if total else 1 / len(planned.pieces)),
            "keep": piece.keep,
            "attempts": attempts.get(piece.name, 0),
            **asdict(piece.needs),
        }
        for position, piece in enumerate(planned.pieces)
    ]
    tx.connection.execute(insert(tasks), rows)
    stitch_needs = Needs(planned.stitch_memory_mb, planned.stitch_memory_mb)
    tx.change(update(tasks).where(own, tasks.c.name == STITCH).values(asdict(stitch_needs)))


def _finish(tx: Transaction, task: Row, **job_fields: Any) -> None:
    """Marks a task as done. The last piece to finish lets the stitch go."""
    _set(tx, task, state="succeeded", progress=1.0, checkpoint_attempt=None)
    unfinished = select(func.count()).select_from(tasks).where(tasks.c.job == task.job, tasks.c.state != "succeeded")
    if tx.value(unfinished) == 1:
        tx.change(update(tasks).where(tasks.c.job == task.job, tasks.c.name == STITCH).values(blocked=False))
    jobs.refresh(tx, task.job, **job_fields)


def _requeue(tx: Transaction, task: Row, **fields: Any) -> None:
    _set(tx, task, state="queued", worker=None, stage=None, **fields)
    jobs.refresh(tx, task.job, **({"state": "queued"} if task.name in (PREPARE, CALIBRATE) else {}))


def _count_death(tx: Transaction, task: Row, cause: str) -> None:
    tx.change(update(pool).values(deaths=pool.c.deaths + 1))
    if task.deaths + 1 < MOST_DEATHS:
        _requeue(tx, task, deaths=task.deaths + 1)
    else:
        _fail(tx, task, f"Task {task.name} died {MOST_DEATHS} times in a row with no progress. The last time, {cause}.")


def _repair(tx: Transaction, finder: Row, damaged: Sequence[str]) -> None:
    """Queues the tasks whose output is damaged again. Without its plan, the whole job starts over."""
    jobs.refresh(tx, finder.job, repairs=tables.jobs.c.repairs + 1)
    job = jobs.get(tx, finder.job)
    if PREPARE in damaged:
        jobs.start_over(tx, job)
    else:
        jobs.redo(tx, job, damaged)
    if job.repairs > MOST_REPAIRS:
        last = ", ".join(damaged)
        _fail(tx, finder, f"The store lost or changed this job's files {job.repairs} times, last those of {last}.")


def _fail(tx: Transaction, task: Row, cause: str, start_over: bool = False) -> None:
    if task.name == CALIBRATE:
        calibrations.end_fit(tx, task.job, "invalid", error=cause)
        return
    if start_over:
        jobs.start_over(tx, jobs.get(tx, task.job))
    _set(tx, task, state="failed")
    jobs.end(tx, task.job, "failed", error=cause)


def _set(tx: Transaction, task: Row, **fields: Any) -> Row:
    return tx.row(
        update(tasks).where(tasks.c.job == task.job, tasks.c.name == task.name).values(fields).returning(tasks)
    )
