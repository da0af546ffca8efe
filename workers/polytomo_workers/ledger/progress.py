"""A job's progress, stage, run time and time to go, from its tasks."""

from collections.abc import Sequence
from typing import Any

from polytomo_workers.ledger.attempts import CALIBRATE, PREPARE, STITCH
from polytomo_workers.ledger.database import Row
from polytomo_workers.ledger.tables import ACTIVE

PREPARE_WEIGHT, PIECES_WEIGHT, STITCH_WEIGHT = 0.04, 0.93, 0.03
_ALMOST = 0.999  # Only a job that has succeeded shows 1.
_ENOUGH_FOR_A_RATE = 0.001
_ENOUGH_OF_THE_STITCH = 0.05


def summarise(state: str, progress_so_far: float, tasks: Sequence[Row]) -> dict[str, Any]:
    if state == "succeeded":
        return {"progress": 1.0, "stage": state, "eta_seconds": 0.0, "needs_mb": None}
    done = min(_ALMOST, sum(task.weight * task.progress for task in tasks))
    running = [task for task in tasks if task.state == "running"]
    waiting = [task for task in tasks if task.state == "queued" and not task.blocked]
    return {
        "progress": max(progress_so_far, done),
        "stage": running[0].stage or running[0].name if running else "queued" if state in ACTIVE else state,
        "eta_seconds": _seconds_to_go(tasks, len(running)) if state == "running" else None,
        "needs_mb": max((task.memory_mb for task in waiting), default=None),
        "needs_host_mb": max((task.host_memory_mb for task in waiting), default=0),
        "device_memory_mb": max((task.device_memory_mb for task in waiting), default=0),
    }


def run_time(job: Row, tasks: Sequence[Row], now: float) -> dict[str, Any]:
    """Advances a clock that runs only while one of the job's tasks is on a worker."""
    elapsed = 0.0 if job.running_since is None else max(0.0, now - job.running_since)
    running = any(task.state == "running" for task in tasks)
    return {"run_seconds": job.run_seconds + elapsed, "running_since": now if running else None}


def _seconds_to_go(tasks: Sequence[Row], running: int) -> float | None:
    """Extrapolates the pace of the pieces so far, on as many workers as the job has now. No piece can be split."""
    pieces = [task for task in tasks if task.name not in (PREPARE, STITCH, CALIBRATE)]
    done = sum(task.weight * task.progress for task in pieces)
    if done < _ENOUGH_FOR_A_RATE:
        return None
    pace = sum(task.seconds for task in pieces if task.progress) / done
    left = [task.weight * (1 - task.progress) for task in pieces]
    stitch = tasks[-1]
    stitch_pace = stitch.seconds / stitch.progress if stitch.progress > _ENOUGH_OF_THE_STITCH else pace * stitch.weight
    return round(pace * max(sum(left) / max(1, running), *left) + stitch_pace * (1 - stitch.progress), 1)
