"""One slice as a grey PNG, shown as a radiologist expects."""

import io
import math

import numpy as np
from numpy.typing import NDArray

from polytomo.errors import InputError, unknown
from polytomo.result.reader import Result

_AXES = ("z", "y", "x")


def slice_png(
    result: Result,
    axis: str = "z",
    index: int | None = None,
    bin: int = 0,
    low: float | None = None,
    high: float | None = None,
) -> bytes:
    """Draws a slice with one pixel per voxel. Axial slices have y running down; the others have z running up.

    `low` and `high` are in the image's unit. The default is the middle slice, in a window
    that leaves out the darkest and brightest few voxels.
    """
    from PIL import Image

    plane = _read_plane(result, axis, index, bin)
    low, high = _window(plane, low, high)
    with np.errstate(over="ignore"):
        grey = np.rint(np.clip((plane - low) / (high - low), 0, 1) * 255).astype(np.uint8)
    png = io.BytesIO()
    Image.fromarray(grey if axis == "z" else grey[::-1]).save(png, "PNG", compress_level=3)
    return png.getvalue()


def _read_plane(result: Result, axis: str, index: int | None, bin: int) -> NDArray[np.float64]:
    if axis not in _AXES:
        raise InputError(unknown("axis", axis, _AXES))
    count = result.grid.shape[_AXES.index(axis)]
    index = count // 2 if index is None else index
    for name, value, limit in (("index", index, count), ("bin", bin, result.channels)):
        if not 0 <= value < limit:
            raise InputError(f"{name} must be from 0 to {limit - 1}, not {value}.")
    return result.read(bin, *(index if letter == axis else slice(None) for letter in _AXES)).astype(float)


def _window(plane: NDArray[np.float64], low: float | None, high: float | None) -> tuple[float, float]:
    if not all(math.isfinite(end) for end in (low, high) if end is not None):
        raise InputError("low and high must be finite numbers.")
    if low is not None and high is not None:
        if not low < high:
            raise InputError(f"low ({low:g}) must be under high ({high:g}).")
        return low, high
    darkest, brightest = np.quantile(plane, [0.005, 0.998]).tolist()
    if darkest == brightest:
        darkest, brightest = float(plane.min()), float(plane.max())
    span = brightest - darkest or 1.0
    if high is not None:
        return (darkest if darkest < high else high - max(span, abs(high))), high
    low = darkest if low is None else low
    return low, (brightest if brightest > low else low + max(span, abs(low)))
