"""The cross-section of a rod or a vial, and its fit to a slice to a fraction of a voxel."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import least_squares
from scipy.special import ndtr

from polytomo.geometry import Grid

_SHARPEST_VOXELS = 0.25  # a sharper edge falls between the voxels' centres, and would leave the fit no gradient
_MOST_EVALUATIONS = 40


@dataclass(frozen=True)
class Disc:
    """A circle in the axial plane. The centre runs y, x in the grid's frame."""

    center_mm: tuple[float, float]
    radius_mm: float

    def distances(self, grid: Grid) -> NDArray[np.float64]:
        """(y, x): the distance of each voxel's centre from the disc's, in mm."""
        y, x = self.center_mm
        return np.hypot(grid.coordinates(1)[:, None] - y, grid.coordinates(2) - x)

    def sectors(self, grid: Grid, count: int) -> NDArray[np.int_]:
        """(y, x): in which of `count` equal sectors each voxel lies. Sector 0 is centred on +x."""
        y, x = self.center_mm
        angles = np.arctan2(grid.coordinates(1)[:, None] - y, grid.coordinates(2) - x)
        return np.asarray(np.rint(angles / (2 * np.pi) * count).astype(int) % count)


class DiscFit(NamedTuple):
    disc: Disc
    contrast: float  # inside less outside
    blur_mm: float  # the standard deviation of the Gaussian that softens its edge


def fit_disc(plane: NDArray[np.floating], grid: Grid, guess: Disc, half_width_mm: float) -> DiscFit:
    """Fits a blurred disc to the voxels of a slice (y, x) within `half_width_mm` of the guessed edge.

    Voxels that are NaN are left out. The disc moves and grows by no more than `half_width_mm`.
    """
    rows, columns = np.nonzero((np.abs(guess.distances(grid) - guess.radius_mm) <= half_width_mm) & ~np.isnan(plane))
    y, x, values = grid.coordinates(1)[rows], grid.coordinates(2)[columns], plane[rows, columns].astype(float)
    voxel, scale = max(grid.voxel_mm[1:]), float(values.std()) or 1.0
    values = (values - values.mean()) / scale

    def contrast_and_misfit(shape: NDArray[np.float64]) -> tuple[float, NDArray[np.float64]]:
        center_y, center_x, radius, blur = shape * voxel
        inside = ndtr((radius - np.hypot(y - center_y, x - center_x)) / blur)
        inside -= inside.mean()
        contrast = float(inside @ values / max(inside @ inside, 1e-12))
        return contrast, values - contrast * inside

    start, room = np.array([*guess.center_mm, guess.radius_mm]) / voxel, half_width_mm / voxel
    lowest = [*(start[:2] - room), max(start[2] - room, start[2] / 4), _SHARPEST_VOXELS]
    bounds = lowest, [*(start + room), max(room, 2)]
    best = least_squares(
        lambda shape: contrast_and_misfit(shape)[1], [*start, 1], bounds=bounds, max_nfev=_MOST_EVALUATIONS, ftol=1e-5
    ).x
    center_y, center_x, radius, blur = (best * voxel).tolist()
    return DiscFit(Disc((center_y, center_x), radius), scale * contrast_and_misfit(best)[0], blur)
