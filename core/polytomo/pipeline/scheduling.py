"""Choosing where to cut a volume, so that every task fits the memory and the workers finish soonest."""

import heapq
from bisect import bisect_left
from collections.abc import Sequence

import numpy as np

from polytomo.errors import InputError
from polytomo.options import MOST_SEGMENTS
from polytomo.pipeline.memory import Resources, TooLittleMemory
from polytomo.pipeline.segments import Task, TaskBuilder

Tasks = tuple[Task, ...]
THIN_SEAM = 8  # slices that a seam keeps where memory does not call for more; its margins cost more than these do
_TASK_COST = 4.0  # of starting a task and passing on its piece, in the units of `Task.cost`


def choose_tasks(builder: TaskBuilder, resources: Resources, segments: int | None, cuts: Sequence[int] = ()) -> Tasks:
    """Cut the volume into `segments`, or else as suits the resources best. `cuts` are taken if they suit the job."""
    suitable = len(cuts) > 1 and (cuts[0], cuts[-1]) == builder.slices and segments in (None, len(cuts) // 2)
    if suitable and not _shortage(tasks := builder.with_cuts(cuts), resources):
        return tasks
    return _as_asked(builder, segments, resources) if segments else _fastest(builder, resources)


def makespan(tasks: Tasks, workers: int) -> float:
    """Return when the last worker is done, if each takes the next task as soon as it is free."""
    return float(_schedule(tasks, workers)[1].max())


def _as_asked(builder: TaskBuilder, segments: int, resources: Resources) -> Tasks:
    if 2 * segments - 1 > builder.count:
        raise InputError(f"too many segments: {segments} need {2 * segments - 1} slices, and there are {builder.count}")
    if not _shortage(tasks := _even(builder, segments, thin_seams=True), resources):
        return tasks
    if not (shortage := _shortage(tasks := _even(builder, segments, thin_seams=False), resources)):
        return tasks
    advice = f"give {_fewest_segments(builder, resources)} or more, or leave it out"
    raise TooLittleMemory(f"{shortage} with {segments} segments; {advice}", shortage.needed_mb)


def _fastest(builder: TaskBuilder, resources: Resources) -> Tasks:
    """Return, of the cuts that fit, the one that the workers finish soonest, with a little against each task."""
    fewest = _fewest_segments(builder, resources)
    workers = max(1, resources.workers)
    counts = {fewest} if workers == 1 else {fewest, fewest + 1, workers // 2, (workers + 1) // 2, workers, 2 * workers}
    allowed = sorted(count for count in counts if fewest <= count <= _most_segments(builder))
    choices = [_even(builder, count, thin_seams) for count in allowed for thin_seams in (True, False)]
    choices += [_balanced(builder, tasks, workers) for tasks in choices if 1 < workers < len(tasks)]
    fitting = [tasks for tasks in choices if not _shortage(tasks, resources)]
    return min(fitting, key=lambda tasks: makespan(tasks, workers) + len(tasks) * _TASK_COST / (2 + workers))


def _even(builder: TaskBuilder, segments: int, thin_seams: bool) -> Tasks:
    """Cut equal segments. Thin seams share work evenly among few workers; thick ones need the least memory."""
    count = 2 * segments - 1
    seam = min(THIN_SEAM, builder.count // count) if thin_seams else builder.count / count
    return builder.with_sizes(np.resize([(builder.count - (segments - 1) * seam) / segments, seam], count))


def _balanced(builder: TaskBuilder, tasks: Tasks, workers: int) -> Tasks:
    """Move slices from the segments of the workers that finish last to those of the ones that finish first."""
    takers, finished = _schedule(tasks, workers)
    takers = takers[::2]
    sizes = np.array([task.keep[1] - task.keep[0] for task in tasks], float)
    slack = finished[np.unique(takers)].mean() - finished
    sizes[::2] += slack[takers] / np.bincount(takers)[takers] / builder.slice_cost
    return builder.with_sizes(sizes) if sizes.min() >= 1 else tasks


def _schedule(tasks: Tasks, workers: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the worker that takes each task, and when each worker is done."""
    free = [(0.0, worker) for worker in range(workers)]
    takers = []
    finished = np.zeros(workers)
    for task in tasks:
        start, worker = free[0]
        finished[worker] = start + task.cost + _TASK_COST
        heapq.heapreplace(free, (finished[worker], worker))
        takers.append(worker)
    return np.array(takers), finished


def _fewest_segments(builder: TaskBuilder, resources: Resources) -> int:
    """Return the fewest segments whose tasks fit the memory, or raise if no number does."""

    def shortage_with(count: int) -> TooLittleMemory | None:
        return _shortage(_even(builder, count, thin_seams=False), resources)

    if not (shortage := shortage_with(1)):
        return 1
    (first, stop) = builder.slices
    most = _most_segments(builder)
    thinnest = tuple(builder.task("", (index, index + 1)) for index in (first, (first + stop) // 2, stop - 1))
    hopeless = _shortage(thinnest, resources)
    too_few = 1
    while shortage and not hopeless and too_few < most:
        enough = min(2 * too_few, most)
        if not (shortage := shortage_with(enough)):
            return bisect_left(range(enough), True, too_few + 1, key=lambda count: not shortage_with(count))
        too_few = enough
    least = hopeless or shortage
    advice = "allow more, or ask for a coarser volume"
    raise TooLittleMemory(f"{least} in any number of segments; {advice}", least.needed_mb)


def _most_segments(builder: TaskBuilder) -> int:
    return min((builder.count + 1) // 2, MOST_SEGMENTS)


def _shortage(tasks: Tasks, resources: Resources) -> TooLittleMemory | None:
    return resources.shortage([task.peaks for task in tasks])
