"""This process's threads and memory."""

import ctypes
import os
import sys
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path
from typing import TypeVar

import psutil

from polytomo.errors import InputError

T = TypeVar("T")
R = TypeVar("R")
MB = 2**20


def cores() -> int:
    """Return the number of cores that this process may use, a container's quota included."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    quota = _control_group("cpu.max")
    return max(1, min(count, round(quota[0] / quota[1]))) if len(quota) == 2 else count


def threads() -> int:
    """Return the number of threads to compute with: `POLYTOMO_THREADS`, or one per core."""
    text = os.environ.get("POLYTOMO_THREADS", "").strip()
    if not text:
        return cores()
    if not text.isdecimal() or int(text) < 1:
        raise InputError(f"POLYTOMO_THREADS must be a whole number from 1 up, not {text!r}")
    return int(text)


def limit_threads(count: int | None = None) -> None:
    """Give this process, and those that it starts, `count` threads; by default `threads()`."""
    count = count or threads()
    os.environ["POLYTOMO_THREADS"] = os.environ["OMP_NUM_THREADS"] = str(count)
    # torch's idle threads would spin for milliseconds on the cores that the projector's threads are waiting for.
    os.environ.setdefault("GOMP_SPINCOUNT", "5000")
    os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")  # large tensors get huge pages
    if "torch" in sys.modules:
        sys.modules["torch"].set_num_threads(count)


def in_parallel(work: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """Run `work` on each item in this process's threads, which pays only where it releases the interpreter's lock."""
    items, count = list(items), threads()
    if count == 1 or len(items) < 2:
        return [work(item) for item in items]
    return list(_pool(count, os.getpid()).map(work, items))


@cache
def _pool(count: int, process: int) -> ThreadPoolExecutor:
    """Return this process's thread pool. A forked child needs its own, since it inherits one without threads."""
    return ThreadPoolExecutor(count, thread_name_prefix="polytomo")


def available_memory_mb() -> int:
    """Return what this process could grow to without pushing others out, a container's limit included."""
    free = psutil.virtual_memory().available + psutil.Process().memory_info().rss
    return min([free, *_control_group("memory.max")]) // MB


def peak_memory_mb() -> float:
    """Return the most memory that this process has held since it started."""
    status = Path("/proc/self/status")
    if status.exists():
        for line in status.read_text().splitlines():
            if line.startswith("VmHWM:"):
                return int(line.split()[1]) / 1024
    return float(psutil.Process().memory_info().rss / MB)


def release_memory() -> None:
    """Give freed memory back, which glibc does not do unasked, so that one task's does not add to the next's."""
    if sys.platform == "linux" and hasattr(library := ctypes.CDLL(None), "malloc_trim"):
        library.malloc_trim(0)


def _control_group(name: str) -> list[int]:
    try:
        return [int(word) for word in Path("/sys/fs/cgroup", name).read_text().split()]
    except (OSError, ValueError):
        return []
