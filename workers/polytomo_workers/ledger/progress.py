"""A job's progress, stage and time to go, from its tasks."""

from collections.abc import Sequence
from typing import Any

from polytomo_workers.ledger.attempts import PREPARE, STITCH
from polytomo_workers.ledger.database import Row
from polytomo_workers.ledger.tables import ACTIVE

PREPARE_WEIGHT, PIECES_WEIGHT, STITCH_WEIGHT = 0.04, 0.93, 0.03
_ALMOST = 0.999
_ENOUGH_FOR_A_RATE = 0.001


def summarise(state: str, progress_so_far: float, tasks: Sequence[Row]) -> dict[str, Any]:
    if state == "succeeded":
        return {"progress": 1.0, "stage": state, "eta_seconds": 0.0, "needs_mb": None}
    done = min(_ALMOST, sum(task.weight * task.progress for task in tasks))
    running = [task for task in tasks if task.state == "running"]
    return {
        "progress": max(progress_so_far, done),
        "stage": running[0].stage or running[0].name if running else "queued" if state in ACTIVE else state,
        "eta_seconds": _seconds_to_go(tasks, len(running)) if state == "running" else None,
        "needs_mb": max(
            (task.memory_mb for task in tasks if task.state == "queued" and not task.blocked), default=None
        ),
    }


def _seconds_to_go(tasks: Sequence[Row], running: int) -> float | None:
    """At the pace that its pieces have shown, on as many workers as it has now. No piece can be shared out."""
    pieces = [task for task in tasks if task.name not in (PREPARE, STITCH)]
    done = sum(task.weight * task.progress for task in pieces)
    if done < _ENOUGH_FOR_A_RATE:
        return None
    pace = sum(task.seconds for task in pieces if task.progress) / done
    left = [task.weight * (1 - task.progress) for task in pieces]
    stitch = tasks[-1]
    stitch_pace = stitch.seconds / stitch.progress if stitch.progress > 0.05 else pace * stitch.weight
    return round(pace * max(sum(left) / max(1, running), *left) + stitch_pace * (1 - stitch.progress), 1)
