"""Finding the centres of the beads' shadows, to a few hundredths of a pixel."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import ndimage

from polytomo.monitor import Monitor
from polytomo.scan import Scan
from polytomo.solvers.gaps import fill_gaps

# that are read
_MOST_PIXELS = 1 << 26
_FEWEST_VIEWS = 90
_MOST_VIEWS = 720
# in pixels: with less, a centre is drawn to the nearest pixel's
_LEAST_SMOOTHING = 0.8
_SMOOTHING_PER_DIAMETER = 0.1
_OUTLINE = 0.25  # of a shadow's depth: the level above which its centre is taken
_USUAL_MASS = 0.5, 2.0  # of the median shadow's: anything else is dust, a faulty pixel, or two beads
_MOST_UNMEASURED = 0.05  # of a shadow's pixels


@dataclass(frozen=True)
class Shadows:
    """Each is (shadow,). Rows and columns are fractional indices."""

    views: np.ndarray
    rows: np.ndarray
    columns: np.ndarray

    def __getitem__(self, chosen: np.ndarray | slice) -> Self:
        return type(self)(self.views[chosen], self.rows[chosen], self.columns[chosen])

    def __len__(self) -> int:
        return len(self.views)


def find_shadows(scan: Scan, diameter_pixels: float, monitor: Monitor) -> Shadows:
    """Return the shadows that lie whole on one chip, in views from all of the scan."""
    _, all_views, rows, columns = scan.shape
    count = int(np.clip(_MOST_PIXELS // (rows * columns), _FEWEST_VIEWS, _MOST_VIEWS))
    views = np.unique(np.linspace(0, all_views - 1, count).round().astype(int))
    owners = np.pad(scan.geometry.detector.tile_of_pixel, 1, constant_values=-1)
    at_edge = ndimage.morphological_gradient(owners, 3)[1:-1, 1:-1] > 0
    found = []
    for done, view in enumerate(views):
        monitor.progress(done / len(views), "beads")
        depth, valid = _above_background(scan, view, diameter_pixels)
        found += [(view, *shadow) for shadow in _whole_shadows(depth, valid, at_edge)]
    view, row, column, mass = np.reshape(found, (-1, 4)).T
    # Views without a bead yield many specks of noise, so each shadow's say is in proportion to its mass.
    usual = np.quantile(mass, 0.5, weights=mass**2, method="inverted_cdf") if found else 0
    return Shadows(view.astype(int), row, column)[(mass > _USUAL_MASS[0] * usual) & (mass < _USUAL_MASS[1] * usual)]


def _above_background(scan: Scan, view: int, diameter_pixels: float) -> tuple[np.ndarray, np.ndarray]:
    """Return a view's smoothed line integrals less those of whatever runs along the axis, such as the beads' rod."""
    measured = scan.read([view])
    valid = np.asarray(measured.valid.all(axis=0, keepdims=True))
    lines = -np.log(np.exp(-measured.values.clip(-30, 30)).mean(axis=0, keepdims=True))
    fill_gaps(lines, valid, np.zeros(1))
    smooth = ndimage.gaussian_filter(lines[0, 0], max(_LEAST_SMOOTHING, _SMOOTHING_PER_DIAMETER * diameter_pixels))
    return ndimage.white_tophat(smooth, (2 * round(0.75 * diameter_pixels) + 7, 1)), valid[0, 0]


def _whole_shadows(depth: np.ndarray, valid: np.ndarray, at_edge: np.ndarray) -> list[tuple[float, float, float]]:
    """Return the row, the column and the mass of each patch that stands out."""
    excess = depth - _OUTLINE * depth.max()
    labels = ndimage.label(excess > 0)[0]
    shadows = []
    for label, box in enumerate(ndimage.find_objects(labels), start=1):
        inside = labels[box] == label
        if not at_edge[box][inside].any() and valid[box][inside].mean() >= 1 - _MOST_UNMEASURED:
            row, column = ndimage.center_of_mass(excess[box] * inside)
            shadows.append((box[0].start + row, box[1].start + column, float(depth[box][inside].sum())))
    return shadows
