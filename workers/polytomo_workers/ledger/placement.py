"""Which workers a task may go to, and why it waits.

A task fits a worker that has the job's method, version and back end, and enough memory. Between the CPU workers and
the GPU workers, a new job goes to those that are expected to end it first.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from sqlalchemy import ColumnElement, func, select

from polytomo_workers.ledger import jobs, tables, workers
from polytomo_workers.ledger.attempts import CPU, PREPARE
from polytomo_workers.ledger.database import Row, Transaction
from polytomo_workers.ledger.tables import ACTIVE, UNPINNED, tasks
from polytomo_workers.ledger.workers import Profile

JOBS = tables.jobs.c
WITH_JOBS = tasks.join(tables.jobs, tasks.c.job == JOBS.id)
WAITING = (tasks.c.state == "queued") & ~tasks.c.blocked

_LOOK_AHEAD = 1000  # Jobs. Behind that many, a job does better on an idle CPU worker.
_RETURN_SECONDS = 3600  # A host that reboots is back well within this, and its job's finished tasks are worth the wait.


def fits(tx: Transaction, worker: Profile | Row, live: Sequence[Row]) -> ColumnElement[bool]:
    """Returns the condition, on tasks joined with their jobs, that this worker may take a task now."""
    willing = [other for other in live if not other.draining and other.kind == worker.kind]
    gpus, cpus = [one for one in willing if one.device != CPU], [one for one in willing if one.device == CPU]
    runs = WAITING & JOBS.kind.in_([UNPINNED, worker.kind]) & (JOBS.is_fit | JOBS.method.in_(worker.methods))
    in_host_memory = tasks.c.memory_mb <= worker.memory_mb
    if worker.device == CPU:
        own_speed = worker.speed + sum(other.speed for other in cpus if other.id != worker.id)
        undecided = JOBS.backend.is_(None) & JOBS.number.not_in(_sooner_on_gpus(tx, gpus, own_speed))
        return runs & in_host_memory & (undecided | JOBS.backend.in_(worker.backends))
    on_gpu = JOBS.backend.is_(None) | JOBS.backend.in_([name for name in worker.backends if name != CPU])
    in_memory = (tasks.c.host_memory_mb <= worker.memory_mb) & (tasks.c.device_memory_mb <= worker.device_memory_mb)
    # A task on the CPU would leave the GPU idle, so this worker takes one only if no CPU worker can.
    for_no_cpu_worker = (JOBS.backend == CPU) & (tasks.c.memory_mb > max((one.memory_mb for one in cpus), default=-1))
    return runs & ((on_gpu & in_memory) | (for_no_cpu_worker & in_host_memory))


def _sooner_on_gpus(tx: Transaction, gpus: Sequence[Row], cpu_speed: float) -> list[int]:
    """Returns the numbers of the new jobs that end sooner if they wait for the GPUs.

    It deals the queue out in order of priority. Each job goes to the side that ends it first, after the work there
    that it cannot overtake.
    """
    if not gpus:
        return []
    left = select(JOBS.backend, JOBS.priority, func.sum(JOBS.work * (1 - JOBS.progress)).label("work"))
    backlog = tx.rows(
        left.where(JOBS.state.in_(ACTIVE), JOBS.backend.is_not(None)).group_by(JOBS.backend, JOBS.priority)
    )
    on_cpus = _Side(cpu_speed, [row for row in backlog if row.backend == CPU])
    offered = {name for gpu in gpus for name in gpu.backends} - {CPU}
    on_gpus = _Side(sum(gpu.speed for gpu in gpus), [row for row in backlog if row.backend in offered])
    columns = JOBS.number, JOBS.method, JOBS.priority, JOBS.work, tasks.c.host_memory_mb, tasks.c.device_memory_mb
    new = select(*columns).select_from(WITH_JOBS).where(WAITING, tasks.c.name == PREPARE, JOBS.backend.is_(None))
    numbers = []
    for job in tx.rows(new.order_by(JOBS.priority.desc(), JOBS.number).limit(_LOOK_AHEAD)):
        held = any(job.method in gpu.methods and _holds(gpu, job.host_memory_mb, job.device_memory_mb) for gpu in gpus)
        side = on_gpus if held and on_gpus.end_of(job) <= on_cpus.end_of(job) else on_cpus
        side.dealt += job.work
        if side is on_gpus:
            numbers.append(job.number)
    return numbers


@dataclass
class _Side:
    """The CPU workers or the GPU workers, with the work of their jobs by priority and of the jobs dealt to them."""

    speed: float
    backlog: Sequence[Row]
    dealt: float = 0.0

    def end_of(self, job: Row) -> float:
        ahead = sum(row.work for row in self.backlog if row.priority >= job.priority)
        return (ahead + self.dealt + job.work) / self.speed


def _holds(gpu: Row, host_memory_mb: int, device_memory_mb: int) -> bool:
    return gpu.memory_mb >= host_memory_mb and gpu.device_memory_mb >= device_memory_mb


def free_stranded(tx: Transaction) -> Sequence[str]:
    """Starts over the jobs that are pinned to a version or a back end that has left the pool, and returns their ids.

    A version is gone with its last worker. A back end that the job did not ask for is gone an hour after that.
    """
    if not (live := workers.live(tx)):
        return []
    recent = workers.heard_within(tx, _RETURN_SECONDS)
    pinned = select(tables.jobs).where(JOBS.state.in_(ACTIVE), JOBS.running_since.is_(None))
    pinned = pinned.where(JOBS.kind.is_distinct_from(UNPINNED))

    def stranded(job: Row) -> bool:
        if all(worker.kind != job.kind for worker in live):
            return True
        chosen_by_pool = job.backend is not None and job.options.get("backend") is None
        return chosen_by_pool and not any(one.kind == job.kind and job.backend in one.backends for one in recent)

    found = list(filter(stranded, tx.rows(pinned)))
    for job in found:
        jobs.start_over(tx, job)
    return [job.id for job in found]


def why_waiting(job: Row, live: Sequence[Row]) -> str | None:
    if job.state not in ACTIVE or job.needs_mb is None:
        return None
    if not (willing := [worker for worker in live if not worker.draining]):
        return "No worker is live."
    if not (alike := [worker for worker in willing if job.kind in (UNPINNED, worker.kind)]):
        return f"It began with {job.kind}, which no live worker runs."
    if job.backend and not (alike := [worker for worker in alike if job.backend in worker.backends]):
        return f"It needs the back end {job.backend}, which no live worker has."
    if job.kind == UNPINNED and not (alike := [one for one in alike if job.is_fit or job.method in one.methods]):
        return f"It needs the method {job.method}, which no live worker has installed."
    cpus = [worker for worker in alike if CPU in (worker.device, job.backend)]
    gpus = [worker for worker in alike if CPU not in (worker.device, job.backend)]
    able_cpus = [worker for worker in cpus if worker.memory_mb >= job.needs_mb]
    able_gpus = [worker for worker in gpus if _holds(worker, job.needs_host_mb, job.device_memory_mb)]
    if not able_cpus and not able_gpus:
        return _shortage(job, cpus, gpus)
    if all(worker.job for worker in (*able_cpus, *able_gpus)):
        return "All workers that fit it are busy."
    if job.backend is None and able_gpus and all(worker.job for worker in able_gpus):
        return "It is expected to end sooner if it waits for a GPU."
    return None


def _shortage(job: Row, cpus: Sequence[Row], gpus: Sequence[Row]) -> str:
    needs = []
    if cpus:
        largest = max(worker.memory_mb for worker in cpus)
        needs.append(f"a worker with {job.needs_mb} MB of memory; the largest live one has {largest} MB")
    if gpus:
        both = f"{job.device_memory_mb} MB of GPU memory and {job.needs_host_mb} MB on its host"
        needs.append(f"a worker with {both}; no live one has that")
    return f"It needs {'. Or it needs '.join(needs)}."
