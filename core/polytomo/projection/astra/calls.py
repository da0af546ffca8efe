"""Calling ASTRA on torch's tensors without falling into its traps."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import astra
import torch
from astra.log import AstraError
from torch import Tensor

from polytomo.geometry import Geometry, Grid

SPARE = 64 * 2**20  # bytes beyond a texture's own, for its padding and for ASTRA's tables
MOST_SAMPLES = 3
_ONE_AT_A_TIME = threading.Lock()  # ASTRA keeps a call's geometry in constant memory that all calls share


@contextmanager
def objects() -> Iterator[ExitStack]:
    """For one thread at a time. ASTRA's objects live until they are deleted, so whatever `owned` is given is."""
    with _ONE_AT_A_TIME, ExitStack() as stack:
        try:
            yield stack
        except AstraError as error:
            if "out of memory" in str(error).lower():
                raise torch.OutOfMemoryError(str(error)) from None
            raise


def owned(stack: ExitStack, kind: Any, number: int) -> int:
    """`number` names an object of the module `kind`, such as `astra.data3d`."""
    stack.callback(kind.delete, number)
    return number


def make_ready(source: Tensor) -> None:
    """Before each call. ASTRA ignores a tensor's device and torch's streams, and copies its input to a texture."""
    if not source.is_cuda:
        return
    needed = source.nbytes + SPARE
    if torch.cuda.mem_get_info(source.device)[0] < needed:
        torch.cuda.empty_cache()  # the texture lies outside torch's allocator
    free, total = torch.cuda.mem_get_info(source.device)
    if free < needed:
        raise torch.OutOfMemoryError(f"ASTRA needs {needed >> 20} MB, and {free >> 20} MB are free")
    torch.cuda.current_stream(source.device).synchronize()
    # If it believed memory short, it would try to split the tensors, which trips an assertion on a card.
    astra.set_gpu_index(source.device.index, memory=4 * total)


def sampling(geometry: Geometry, grid: Grid) -> dict[str, int]:
    """A projector's options. Back-projection reads a voxel's centre, and would skip pixels that are much smaller."""
    height, width = geometry.pixel_at_axis_mm
    rows = grid.voxel_mm[0] / height if geometry.beam != "fan" and geometry.rows > 1 else 1
    return {"VoxelSuperSampling": max(1, min(MOST_SAMPLES, round(max(rows, max(grid.voxel_mm[1:]) / width))))}
