"""What NVIDIA's driver says of itself. It loads no torch, so it answers even where torch cannot use the GPU."""

import ctypes


def cuda_version() -> tuple[int, int] | None:
    """Returns the newest CUDA release that the driver supports, or None if no driver is installed."""
    version, library = ctypes.c_int(), _library()
    if library is None or library.cuDriverGetVersion(ctypes.byref(version)) != 0:
        return None
    return version.value // 1000, version.value % 1000 // 10


def gpu_count() -> int:
    """Counts the GPUs that `CUDA_VISIBLE_DEVICES` leaves to this process. It takes no memory on them."""
    count, library = ctypes.c_int(), _library()
    if library is None or library.cuInit(0) != 0 or library.cuDeviceGetCount(ctypes.byref(count)) != 0:
        return 0
    return count.value


def _library() -> ctypes.CDLL | None:
    try:
        return ctypes.CDLL("libcuda.so.1")
    except OSError:
        return None
