"""How finely the CPU projector follows a ray in z. It depends on the whole detector, never on a window of it."""

import numpy as np

from polytomo.geometry import Geometry, Grid

HEIGHT_ERROR = 0.5  # in slices: the most by which the steepest ray is misplaced, at the two faces of a strip
WIDEST_STRIP = 32
WORKSPACE = 64 * 2**20  # bytes of volume that are laid out for a kernel at once, unless one bin is larger


def strip_side(geometry: Geometry, grid: Grid) -> int:
    """The most voxels over which a ray's height may count as constant."""
    if geometry.beam != "cone":
        return WIDEST_STRIP
    view = geometry[[0]].window(-geometry.first_row[:1], geometry.detector.rows)
    source, pixel = view.rays(0)
    way = (pixel - source)[[0, -1]]
    steepest = float(np.max(np.abs(way[..., 2]) / np.hypot(way[..., 0], way[..., 1])))
    climb = steepest * float(np.hypot(*grid.voxel_mm[1:])) / grid.voxel_mm[0]
    return int(min(WIDEST_STRIP, 1 + 2 * HEIGHT_ERROR / max(climb, 1e-9)))


def row_aperture(geometry: Geometry, grid: Grid) -> float:
    """The height, in slices, over which a row averages. One is linear interpolation.

    Rows that lie over one and a half slices apart get more, or they would pass between slices without seeing them.
    """
    return max(1.0, geometry.pixel_at_axis_mm[0] / grid.voxel_mm[0] - 0.5)


def slice_weights(places: np.ndarray, slices: int, aperture: float) -> np.ndarray:
    """(..., slice): how level rows at these `places`, counted in slices, blend them."""
    apart = np.abs(places[..., None] - np.arange(slices))
    return (np.clip((1 + aperture) / 2 - apart, 0, 1) / aperture).astype(np.float32)


def bins_together(bin_bytes: int) -> int:
    """How many bins a solver takes at once. Three share the rays' set-up nearly as well as more, in less memory."""
    return max(1, min(3, WORKSPACE // bin_bytes), WORKSPACE // 4 // bin_bytes)
