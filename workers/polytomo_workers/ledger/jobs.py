"""A job's life: submitted, cancelled, failed, retried and removed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from sqlalchemy import delete, exists, func, insert, select, update

from polytomo.errors import InputError
from polytomo_workers.ledger import calibrations, datasets, deliveries, tables
from polytomo_workers.ledger.attempts import CALIBRATE, CPU, PREPARE, STITCH
from polytomo_workers.ledger.database import Row, Transaction
from polytomo_workers.ledger.progress import PREPARE_WEIGHT, STITCH_WEIGHT, run_time, summarise
from polytomo_workers.ledger.search import searchable
from polytomo_workers.ledger.tables import ACTIVE, UNPINNED, jobs, new_id, tasks
from polytomo_workers.refusals import Conflict, QueueFull

_FIRST, _LAST = -1, 2**30  # The positions of prepare and stitch, before and after any piece
_ANEW = {"state": "queued", "worker": None, "stage": None, "progress": 0.0, "seconds": 0.0, "checkpoint_attempt": None}
DEFAULT_PRIORITY = 5


@dataclass(frozen=True)
class Submission:
    """A request for a job or a fit. `deliveries` says for each destination whether it takes images."""

    owner: str
    dataset: str
    options: dict[str, Any]
    priority: int = DEFAULT_PRIORITY
    idempotency_key: str | None = None
    request_digest: str | None = None
    deliveries: Mapping[str, bool] = field(default_factory=dict)


def earlier(tx: Transaction, submission: Submission) -> str | None:
    """Returns the job that this owner already made with this key."""
    if submission.idempotency_key is None:
        return None
    same_key = jobs.c.owner == submission.owner, jobs.c.idempotency_key == submission.idempotency_key
    job = tx.row(select(jobs.c.id, jobs.c.request_digest).where(*same_key))
    if job and job.request_digest != submission.request_digest:
        raise InputError(f"This Idempotency-Key made job {job.id} from a different body.")
    return job.id if job else None


def require_room(tx: Transaction, most_waiting: int) -> None:
    if count(tx, "queued") >= most_waiting:
        raise QueueFull(f"The queue is at its limit of {most_waiting:,} waiting jobs: try again later.")


def count(tx: Transaction, state: str) -> int:
    return int(tx.value(select(func.count()).select_from(jobs).where(jobs.c.state == state)))


def submit(tx: Transaction, submission: Submission, work: float = 0.0) -> str:
    """Queues a job. `work` is the summed cost of its pieces, as the planner estimates it."""
    id, options = new_id(), submission.options
    if options.get("calibration"):
        calibrations.require_ready(tx, options["calibration"])
    copied = {name: options.get(name) for name in ("method", "label", "backend", "calibration")}
    _insert(tx, id, submission, work=work, search_text=searchable(id, options["label"]), **copied)
    tx.change(insert(tasks).values(job=id, name=PREPARE, position=_FIRST, weight=PREPARE_WEIGHT))
    tx.change(insert(tasks).values(job=id, name=STITCH, position=_LAST, weight=STITCH_WEIGHT, blocked=True))
    deliveries.add(tx, id, submission.deliveries)
    return id


def submit_fit(tx: Transaction, submission: Submission, name: str | None) -> Row:
    """Queues the fit of a calibration, and returns the calibration."""
    id = new_id()
    _insert(tx, id, submission, is_fit=True, method=CALIBRATE, backend=CPU)
    tx.change(insert(tasks).values(job=id, name=CALIBRATE, position=_FIRST, weight=1.0))
    return calibrations.add(tx, id, submission.owner, name, "fitting", dataset=submission.dataset)


def cancel(tx: Transaction, job: Row) -> None:
    if job.state in ACTIVE:
        end(tx, job.id, "cancelled")
    elif job.state != "cancelled":
        raise Conflict(f"Job {job.id} has already {job.state}.")


def end(tx: Transaction, id: str, state: str, **fields: Any) -> None:
    """Ends a job and queues its deliveries. Workers learn that its tasks are cancelled when they next renew."""
    tx.change(update(tasks).where(tasks.c.job == id, tasks.c.state.in_(ACTIVE)).values(state="cancelled"))
    deliveries.release(tx, id, succeeded=state == "succeeded")
    refresh(tx, id, state=state, finished=tx.now, untidy=jobs.c.untidy + 1, **fields)


def retry(tx: Transaction, job: Row, most_waiting: int) -> None:
    """Queues a failed or cancelled job again. A repeat of the request, after that, changes nothing."""
    if job.state not in ("failed", "cancelled"):
        if job.retries:
            return
        raise Conflict(f"Only a failed or cancelled job can be retried, and job {job.id} is in state {job.state}.")
    require_room(tx, most_waiting)
    datasets.use(tx, job.dataset)
    if job.calibration:
        calibrations.require_ready(tx, job.calibration)
    unfinished = tasks.c.job == job.id, tasks.c.state != "succeeded"
    tx.change(update(tasks).where(*unfinished).values(state="queued", deaths=0, worker=None))
    deliveries.hold(tx, job.id)
    refresh(tx, job.id, state="queued", error=None, finished=None, retries=job.retries + 1, repairs=0)


def redo(tx: Transaction, job: Row, names: Sequence[str]) -> None:
    """Queues these finished pieces again, and makes the stitch wait for them."""
    own = update(tasks).where(tasks.c.job == job.id)
    tx.change(own.where(tasks.c.name.in_([*names, STITCH])).values(_ANEW))
    tx.change(own.where(tasks.c.name == STITCH).values(blocked=True))
    refresh(tx, job.id)


def start_over(tx: Transaction, job: Row) -> None:
    """Discards all of a job's work and its pins, so that any worker may prepare it again."""
    own = update(tasks).where(tasks.c.job == job.id)
    tx.change(own.values({**_ANEW, "blocked": tasks.c.position != _FIRST}))
    refresh(tx, job.id, state="queued", kind=UNPINNED, backend=job.options.get("backend"), preview=None)


def remove(tx: Transaction, job: Row) -> None:
    if job.state in ACTIVE:
        raise Conflict(f"Job {job.id} is {job.state}: cancel it before you delete it.")
    tx.change(delete(jobs).where(jobs.c.id == job.id))


def expire(tx: Transaction, seconds: float, limit: int) -> Sequence[str]:
    """Removes jobs that ended `seconds` ago or earlier, and that have nothing left to deliver."""
    undelivered = exists().where(tables.deliveries.c.job == jobs.c.id, tables.deliveries.c.state.in_(ACTIVE))
    ids = tx.values(select(jobs.c.id).where(jobs.c.finished < tx.now - seconds, ~undelivered).limit(limit))
    tx.change(delete(jobs).where(jobs.c.id.in_(ids)))
    return ids


def get(tx: Transaction, id: str) -> Row:
    return tx.row(select(jobs).where(jobs.c.id == id))


def tasks_of(tx: Transaction, *ids: str) -> Sequence[Row]:
    return tx.rows(select(tasks).where(tasks.c.job.in_(ids)).order_by(tasks.c.position))


def refresh(tx: Transaction, id: str, **fields: Any) -> None:
    """Sets `fields`, and derives the job's summary from its tasks. Every change of a job or a task ends here."""
    job, own = get(tx, id), tasks_of(tx, id)
    derived = summarise(fields.get("state", job.state), job.progress, own) | run_time(job, own, tx.now)
    tx.change(update(jobs).where(jobs.c.id == id).values(revision=job.revision + 1, **derived, **fields))


def _insert(tx: Transaction, id: str, submission: Submission, **fields: Any) -> None:
    dataset = datasets.use(tx, submission.dataset)
    asked = {name: value for name, value in vars(submission).items() if name != "deliveries"}
    waiting = {"state": "queued", "kind": UNPINNED, "needs_mb": 0, "created": tx.now}
    tx.change(insert(jobs).values(id=id, dataset_name=dataset.name, **waiting, **asked, **fields))
