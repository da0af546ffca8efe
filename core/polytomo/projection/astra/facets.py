"""Any detector as flat facets side by side, which is all that ASTRA needs to know.

Each pair of a view and a facet becomes one of ASTRA's views. Back-projection fades over half a pixel at a facet's edge,
where its neighbour fades in. An arc is cut into facets too, since ASTRA's curved kernels take no anisotropic voxels.
"""

from dataclasses import dataclass
from itertools import groupby

import numpy as np

from polytomo.geometry import Detector, Geometry, Tile
from polytomo.geometry.detector import axes

ARC_ERROR = 0.05  # in pixels: the most by which a facet misplaces a ray of an arc


@dataclass(frozen=True)
class Facets:
    """Neighbours of equal width. `poses` is (facet, 3, uwh): the centre, the column step and the row step."""

    columns: slice
    poses: np.ndarray

    @property
    def count(self) -> int:
        return len(self.poses)

    @property
    def width(self) -> int:
        return int(self.columns.stop - self.columns.start) // self.count

    def vectors(self, geometry: Geometry, origin: np.ndarray) -> np.ndarray:
        """Returns (facet · view, 12) for `cone_vec` or `parallel3d_vec`, about `origin`, which keeps float32 precise.

        All views of one facet come together. The facets of one view differ in their main axis, and ASTRA launches its
        kernels anew wherever that changes.
        """
        centre, column_step, row_step = (self.poses[:, part] @ geometry.frame for part in range(3))
        above = geometry.first_row + (geometry.rows - geometry.detector.rows) / 2
        centre = centre + above[:, None, None] * row_step + (geometry.center - origin)[:, None]
        lead = -geometry.frame[:, 1] if geometry.beam == "parallel" else geometry.source - origin
        parts = np.broadcast_arrays(lead[:, None], centre, column_step, row_step)
        return np.concatenate(parts, axis=2).swapaxes(0, 1).reshape(-1, 12)


def facets_of(detector: Detector) -> list[Facets]:
    """Cuts a detector into flat facets, and groups neighbours of equal width."""
    runs, start = [], 0
    for width, same in groupby(_each_facet(detector), key=lambda facet: facet[0]):
        poses = np.array([pose for _, pose in same])
        runs.append(Facets(slice(start, start + width * len(poses)), poses))
        start = runs[-1].columns.stop
    return runs


def _each_facet(detector: Detector) -> list[tuple[int, np.ndarray]]:
    if detector.shape == "arc":
        width = _arc_width(detector)
        return [_arc_facet(detector, start, width) for start in range(0, detector.columns, width)]
    facets, first = [], 0
    for tile in detector.tiles or [Tile(detector.columns, (0.0, 0.0))]:
        step = axes(tile)[0] * detector.pixel_mm[1] @ detector.turn
        wide_borders = tile.columns > 1 and (tile.border_pixel_mm or detector.pixel_mm)[1] != detector.pixel_mm[1]
        for width in filter(None, (1, tile.columns - 2, 1) if wide_borders else (tile.columns,)):
            centre = detector.centres[first : first + width].mean(axis=0)
            facets.append((width, np.stack([centre, step, detector.row_steps[first]])))
            first += width
    return facets


def _arc_width(detector: Detector) -> int:
    """Finds a facet's columns. One of half-angle θ misplaces rays by 0.13·R·θ³ along its rows and h·θ²/4 in height."""
    radius = detector.radius_mm / detector.pixel_mm[1]
    height = detector.rows / 2 + abs(detector.offset_mm[0]) / detector.pixel_mm[0]
    half_angle = min((ARC_ERROR / (0.13 * radius)) ** (1 / 3), (4 * ARC_ERROR / height) ** 0.5)
    return -(-detector.columns // -(-detector.columns // (int(2 * half_angle * radius) + 1)))


def _arc_facet(detector: Detector, start: int, width: int) -> tuple[int, np.ndarray]:
    """Places a facet halfway between the arc and its chord, with its first and last column on their true rays."""
    (height, pixel), radius = detector.pixel_mm, detector.radius_mm
    width = min(width, detector.columns - start)
    middle = ((start + (width - detector.columns) / 2) * pixel + detector.offset_mm[1]) / radius
    half = (width - 1) / 2 * pixel / radius
    distance = radius * (1 + np.cos(half)) / 2
    step = 2 * distance * np.tan(half) / (width - 1) if width > 1 else pixel
    centre = distance * np.sin(middle), radius - distance * np.cos(middle), detector.offset_mm[0]
    steps = np.array([(step * np.cos(middle), step * np.sin(middle), 0), (0, 0, height)])
    return width, np.vstack([detector.turned(np.array(centre)), steps @ detector.turn])
