"""How far a ray's weights extend in z, and how much memory the projector takes. It loads neither torch nor numba."""

import numpy as np

from polytomo.geometry import Geometry, Grid

HEIGHT_ERROR = 0.5  # in slices: the most by which the steepest ray is misplaced, at the two faces of a strip
WORKSPACE = 64 * 2**20  # bytes of volume that are laid out for a kernel at once, unless one bin is larger


def row_aperture(geometry: Geometry, grid: Grid) -> float:
    """Returns the height, in slices, over which a row averages. An aperture of one is linear interpolation.

    Rows that lie over one and a half slices apart get more, or they would pass between slices without seeing them.
    """
    return max(1.0, geometry.pixel_at_axis_mm[0] / grid.voxel_mm[0] - 0.5)


def slice_weights(places: np.ndarray, slices: int, aperture: float) -> np.ndarray:
    """Returns the weights (..., slice) of the slices in level rows at these heights, which are counted in slices."""
    apart = np.abs(places[..., None] - np.arange(slices))
    return (np.clip((1 + aperture) / 2 - apart, 0, 1) / aperture).astype(np.float32)


def bins_together(bin_bytes: int) -> int:
    """Says how many bins a solver should take at once. Three share the rays' set-up nearly as well as more."""
    return max(1, min(3, WORKSPACE // bin_bytes), WORKSPACE // 4 // bin_bytes)
