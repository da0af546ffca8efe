"""The one coarse image of a scan, from which beam hardening, the detector's spectra, motion and metal are judged."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from polytomo.geometry import Geometry, Grid, Orbit
from polytomo.geometry.field_of_view import TRUNCATED_EXTENT
from polytomo.imaging.means import spread
from polytomo.scan import Block, Measurement
from polytomo.statistics.binning import Binned, Cells
from polytomo.statistics.significance import LEAST_COLUMNS

_JUDGED_SLICES = 4


@dataclass(frozen=True, eq=False)
class CoarseImage:
    """Binned rays (bin, view, row, column), and their FBP on voxels of a cell's size. It loads torch on first use."""

    values: np.ndarray  # 0 where not `valid`
    valid: np.ndarray
    views: np.ndarray  # their indices in the scan
    geometry: Geometry
    orbit: Orbit
    truncated: bool

    @classmethod
    def of(cls, rays: Binned, scanner: Geometry, truncated: bool) -> "CoarseImage | None":
        """Return None if there are too few rays, or if the views do not go round an axis."""
        valid = np.isfinite(rays.values)
        lit = np.flatnonzero(valid.any(axis=(0, 2, 3)))
        if min(len(lit), valid.shape[3]) < LEAST_COLUMNS:
            return None
        geometry = rays.cells.geometry(scanner)[lit]
        orbit = Orbit.of(geometry)
        values = np.nan_to_num(rays.values[:, lit]).clip(-1e6, 1e6)
        return cls(values, valid[:, lit], rays.cells.views[lit], geometry, orbit, truncated) if orbit.regular else None

    def binned(self, width: int, per_turn: int) -> "CoarseImage":
        """Return the image of cells that are `width` times as wide, from at least so many views in each turn."""
        some = self.orbit.spread(per_turn)
        views, rows, _ = self.geometry.shape
        row_mm, column_mm = self.geometry.pixel_at_axis_mm
        cells = Cells.filling(self.geometry, some, range(rows), max(1, round(width * column_mm / row_mm)), width)
        totals = np.zeros((2, len(self.values), *cells.shape), np.float32)
        cells.add(
            Measurement(self.values, self.valid, None), Block(np.arange(views), np.zeros(views, int), rows), totals
        )
        values = Binned.of(cells, totals).values
        geometry = cells.geometry(self.geometry)
        valid = np.isfinite(values)
        return CoarseImage(np.nan_to_num(values), valid, self.views[some], geometry, Orbit.of(geometry), self.truncated)

    @cached_property
    def grid(self) -> Grid:
        """The field of view, in the slices that were seen for half a turn."""
        return self.geometry.default_grid()

    @cached_property
    def voxels(self) -> np.ndarray:
        """The attenuation (bin, z, y, x) on `grid`."""
        return self.reconstruct(self.values, self.grid)

    @cached_property
    def judged(self) -> np.ndarray:
        """A few slices that stand for the object: those in the middle of the stretch that holds most of it."""
        mass = np.cumsum(self.voxels.sum(axis=(0, 2, 3)).clip(min=0))
        return spread(np.unique(np.searchsorted(mass, mass[-1] * np.linspace(1 / 4, 3 / 4, 9))), _JUDGED_SLICES)

    @property
    def middle_mm(self) -> float:
        """The height of the middle one of the `judged` slices."""
        return float(self.grid.coordinates(0)[self.judged[len(self.judged) // 2]])

    @property
    def complete(self) -> bool:
        """Whether all lines through a slice were measured. Otherwise the image is cupped or smeared by itself."""
        return not self.truncated and self.orbit.half_turn

    def reconstruct(self, values: np.ndarray, grid: Grid) -> np.ndarray:
        """Return the FBP of other values on the same rays: of each bin, or of one mixture of them."""
        from polytomo.solvers.fbp import fbp

        valid = self.valid if len(values) == len(self.valid) else np.asarray(self.valid.all(axis=0))[None]
        image = fbp(values, self.geometry, grid, valid, orbit=self.orbit, truncated=self.truncated, hold=True)
        return np.asarray(image.numpy())


def covering_grid(geometry: Geometry, truncated: bool) -> Grid:
    """Return a grid of pixel-sized voxels that holds all that the rays cross."""
    height, width = geometry.pixel_at_axis_mm
    radius = geometry.field_radius_mm * (TRUNCATED_EXTENT if truncated else 1)
    low, high = geometry.axis_heights()
    nearness = radius / np.median(np.hypot(*geometry.source[:, :2].T)) if geometry.beam == "cone" else 0
    beyond = nearness * np.abs(np.stack([low, high]) - geometry.z_mm).max() + height * (geometry.rows >= 3)
    slices = max(1, round((high.max() - low.min() + 2 * beyond) / height))
    across = int(np.ceil(2 * radius / width))
    x, y = geometry.rotation_axis
    return Grid((slices, across, across), (height, width, width), ((low.min() + high.max()) / 2, y, x))
