"""Timing, and the Markdown that reports it."""

import math
import platform
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

from polytomo.runtime import threads

REPEATS = 5


def seconds(work: Callable[[], object], repeats: int = REPEATS, warm: bool = True) -> float:
    """Returns the shortest of some runs, since other work only adds time. A first run compiles, and is not timed."""
    if warm:
        work()
    runs = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        runs.append(time.perf_counter() - start)
    return min(runs)


def table(title: str, headers: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [headers, ["---"] * len(headers), *rows]
    return f"### {title}\n\n" + "".join(f"| {' | '.join(map(_cell, line))} |\n" for line in lines)


def _cell(value: object) -> str:
    if not isinstance(value, float):
        return str(value)
    return "" if math.isnan(value) else f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def machine() -> str:
    """Describes the processor and this process's threads."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return f"{names[0] if names else platform.machine()}, threads: {threads()}"
