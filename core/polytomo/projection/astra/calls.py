"""Calling ASTRA on torch's tensors without falling into its traps."""

import threading
import weakref
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import astra
import torch
from astra.log import AstraError
from torch import Tensor

from polytomo.geometry import Geometry, Grid
from polytomo.projection.devices import DeviceError, context_is_broken

SPARE = 64 * 2**20  # bytes beyond a texture's own, for its padding and for ASTRA's tables
MOST_SAMPLES = 3  # along each axis of a voxel, whose cost is their cube
# ASTRA raises only its last message. When a texture cannot be allocated, that names the step which wanted it.
_NO_MEMORY = "Error performing sub-FP", "Error performing sub-BP", "Error allocating GPU memory", "Failed to allocate"
_ONE_AT_A_TIME = threading.Lock()  # ASTRA keeps a call's geometry in constant memory that all calls share


def require_gpu(device: torch.device) -> None:
    """Refuses a GPU that ASTRA's own CUDA runtime does not find, since its first projection would end the process."""
    if device.type == "cuda" and not astra.use_cuda():
        raise DeviceError("ASTRA finds no GPU")


@contextmanager
def objects(device: torch.device) -> Iterator[ExitStack]:
    """Lets one thread at a time call ASTRA, deletes what is `owned` afterwards, and translates a lack of memory."""
    with _ONE_AT_A_TIME, ExitStack() as stack:
        try:
            yield stack
        except AstraError as error:
            if any(message in str(error) for message in _NO_MEMORY) and not context_is_broken(str(device)):
                raise torch.OutOfMemoryError(str(error)) from None
            raise


def owned(stack: ExitStack, kind: Any, number: int) -> int:
    """Deletes object `number` of the module `kind`, such as `astra.data3d`, when the stack closes."""
    stack.callback(kind.delete, number)
    return number


def kept(owner: object, kind: Any, number: int) -> int:
    """Deletes such an object when its owner is collected."""
    weakref.finalize(owner, kind.delete, number)
    return number


def make_ready(source: Tensor) -> None:
    """Prepares for a call. ASTRA ignores a tensor's device and torch's streams, and copies its input to a texture."""
    if not source.is_cuda:
        return
    needed = source.nbytes + SPARE
    if torch.cuda.mem_get_info(source.device)[0] < needed:
        torch.cuda.empty_cache()  # the texture lies outside torch's allocator
    free, total = torch.cuda.mem_get_info(source.device)
    if free < needed:
        raise torch.OutOfMemoryError(f"ASTRA needs {needed >> 20} MB, and {free >> 20} MB are free")
    torch.cuda.current_stream(source.device).synchronize()
    # If it believed memory short, it would try to split the tensors, which trips an assertion on a GPU.
    astra.set_gpu_index(source.device.index, memory=4 * total)


def sampling(geometry: Geometry, grid: Grid) -> dict[str, int]:
    """Returns a projector's options. Back-projection reads a voxel's centre, and would skip much smaller pixels."""
    height, width = geometry.pixel_at_axis_mm
    rows = grid.voxel_mm[0] / height if geometry.beam != "fan" and geometry.rows > 1 else 1
    return {"VoxelSuperSampling": max(1, min(MOST_SAMPLES, round(max(rows, max(grid.voxel_mm[1:]) / width))))}
