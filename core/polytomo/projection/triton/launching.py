"""Launching a kernel, with block sizes that are tuned on first use and then kept in Triton's cache on disk."""

import inspect
import threading
import time
from collections.abc import Callable
from contextlib import nullcontext
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch
import triton
from torch import Tensor

# The candidates: a program's values, the most lanes among them, and its warps. The first is used without tuning:
# a block of one column computes its in-plane weights once for the whole warp. They were chosen on an H100.
BLOCKS = [(64, 64, 1), (32, 32, 1), (128, 128, 1), (256, 128, 2), (256, 64, 4)]
CACHED_VALUES = 2**22  # of a volume, that stay in a large GPU's L2 cache while rays are added to them
MOST_PASSES = 32  # each reads the rays again
TUNING_VALUES = 2**23  # enough to fill the largest GPU many times over; a smaller launch is not worth tuning
INTERPRETER_VALUES = 2**17  # the interpreter pays for each step of each program, whatever the block's size

_ONE_AT_A_TIME = threading.Lock()  # Triton's tuner keeps the arguments of the call in progress


def kernel(function: Callable[..., None]) -> Any:
    """Compiles a function as a kernel that is not compiled again for other sizes or alignments.

    Its first arguments are its output and the count of its items. Its last two are the block's ITEMS and LANES.
    """
    variable = [name for name in inspect.signature(function).parameters if not name.isupper()]
    return triton.jit(function, do_not_specialize=variable)


class Launch(NamedTuple):
    """A kernel's work on `items` columns or z-lines of `lanes` values each. Its output `out` starts as zeros."""

    kernel: Any
    out: Tensor
    items: int
    lanes: int
    arguments: tuple[Any, ...]
    constants: dict[str, Any]
    lines: int = 0  # the z-lines that it adds to, if it can take them in passes that each fit the cache

    def candidates(self) -> list[triton.Config]:
        widest = triton.next_power_of_2(self.lanes)
        blocks = dict.fromkeys((values, min(lanes, widest), warps) for values, lanes, warps in BLOCKS)
        return [triton.Config({"ITEMS": values // lanes, "LANES": lanes}, warps) for values, lanes, warps in blocks]

    def start(self, launcher: Any, items: int, **options: Any) -> None:
        def programs(block: dict[str, int]) -> tuple[int, int, int]:
            passes = min(max(1, self.lines * block["LANES"] // CACHED_VALUES), MOST_PASSES)
            return triton.cdiv(items, block["ITEMS"]), triton.cdiv(self.lanes, block["LANES"]), passes

        launcher[programs](self.out, items, *self.arguments, **self.constants, **options)


def run(launch: Launch) -> None:
    """Runs a launch on its output's GPU, on torch's current stream, or in the interpreter if that is on."""
    if not launch.items:
        return
    with _ONE_AT_A_TIME, torch.cuda.device(launch.out.device) if launch.out.is_cuda else nullcontext():
        if triton.knobs.runtime.interpret:
            _interpret(launch)
        elif launch.items * launch.lanes < TUNING_VALUES:
            launch.start(launch.kernel, launch.items, **launch.candidates()[0].all_kwargs())
        else:
            run_tuned(launch)


def run_tuned(launch: Launch) -> None:
    """Runs a launch with the fastest candidate. The first launch of its kind finds that on a part of its items."""
    tuner = _tuner(launch.kernel, tuple(launch.candidates()), tuple(launch.constants.items()))
    if not tuner.cache:
        launch.start(tuner, min(launch.items, max(1, TUNING_VALUES // launch.lanes)))
        launch.out.zero_()
    launch.start(tuner, launch.items)


@cache
def _tuner(kernel: Any, candidates: tuple[triton.Config, ...], constants: tuple[tuple[str, Any], ...]) -> Any:
    key = [name for name, _ in constants]
    return triton.autotune(list(candidates), key, do_bench=_seconds, cache_results=True)(kernel)


def _seconds(work: Callable[[], None], quantiles: tuple[float, ...]) -> list[float]:
    """Times a candidate by the best of three runs, of which the first also compiles it."""
    times = []
    for _ in range(3):
        started = time.perf_counter()
        work()
        if torch.cuda.is_initialized():
            torch.cuda.current_stream().synchronize()
        times.append(time.perf_counter() - started)
    return [min(times)] * len(quantiles)


def _interpret(launch: Launch) -> None:
    lanes = min(triton.next_power_of_2(launch.lanes), INTERPRETER_VALUES)
    items = min(triton.next_power_of_2(launch.items), INTERPRETER_VALUES // lanes)
    with np.errstate(all="ignore"):  # the interpreter computes in NumPy, also in lanes that are masked
        launch.start(launch.kernel, launch.items, ITEMS=items, LANES=lanes)
