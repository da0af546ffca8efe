"""A scanner and a line of beads as parameters, and how far the rays through the shadows' centres miss the beads.

Every parameter's prior is the standard normal distribution, about the geometry that the scan states.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from polytomo.calibration.beads.shadows import Shadows
from polytomo.geometry import Detector, Geometry

# Deviations of the priors.
_DISTANCE = 0.2  # of the logarithm
_OFFSET_PIXELS = 50.0
_TURN_DEG = np.array([5.0, 2.0, 2.0])  # roll, tilt and slant
_CHIP_PIXELS = 1.0
_CHIP_ROLL_DEG = 0.3
_LINE_SLOPE = 0.2
# a bead's place: as it was made, and as its shadows' centres all err alike
_BEAD_SPACINGS = 0.001
_BEAD_PIXELS = 0.02
# the numbers of parameters
_SCANNER = 7
_LINE = 5
TOLD_BY_THE_LINE = [3, 4, 7, 8, 10, 11]  # the column offset, the roll, and the line's place and slope in x and y


class Scanner(NamedTuple):
    source_axis_mm: float
    source_detector_mm: float
    detector: Detector


@dataclass(frozen=True, eq=False)
class BeadModel:
    """The parameters are those of the scanner, of the line, of each chip that is `seen`, and of each bead."""

    stated: Scanner
    geometry: Geometry  # the stated one, for its views' angles and heights
    spacing_mm: float
    seen: np.ndarray  # the indices of the chips that hold enough shadows to be placed
    beads: int = 0

    @property
    def parameter_count(self) -> int:
        return _SCANNER + _LINE + 3 * (len(self.seen) + self.beads)

    def scanner(self, z: np.ndarray) -> Scanner:
        """Return the scanner. A tiled detector keeps its offset, and its chips move instead."""
        stated = self.stated
        detector = self.stated.detector
        to_axis, to_detector = (np.array(stated[:2]) * np.exp(_DISTANCE * z[:2])).tolist()
        shift = _OFFSET_PIXELS * z[2:4] * detector.pixel_mm
        turn = np.array([detector.roll_deg, detector.tilt_deg, detector.slant_deg]) + _TURN_DEG * z[4:_SCANNER]
        roll, tilt, slant = turn.tolist()
        detector = replace(detector, radius_mm=to_detector, roll_deg=roll, tilt_deg=tilt, slant_deg=slant)
        if not detector.tiles:
            return Scanner(to_axis, to_detector, replace(detector, offset_mm=tuple(np.add(detector.offset_mm, shift))))
        own = np.zeros((len(detector.tiles), 3))
        if len(self.seen):
            own[self.seen] = z[_SCANNER + _LINE :][: 3 * len(self.seen)].reshape(-1, 3)
            own[self.seen] -= own[self.seen].mean(axis=0)  # What all chips share belongs to the whole detector.
        shifts = shift + _CHIP_PIXELS * own[:, :2] * detector.pixel_mm
        tiles = []
        for tile, (h, u), chip_roll in zip(detector.tiles, shifts, _CHIP_ROLL_DEG * own[:, 2], strict=True):
            tiles.append(replace(tile.moved(np.array([u, 0, h])), roll_deg=float(tile.roll_deg + chip_roll)))
        return Scanner(to_axis, to_detector, replace(detector, tiles=tuple(tiles)))

    def misses(self, z: np.ndarray, shadows: Shadows, numbers: np.ndarray | None = None) -> np.ndarray:
        """Return (2, shadow): each shadow's row and column less its bead's, in pixels.

        Without the beads' `numbers` along the line, the bead is taken to be wherever the ray passes the line.
        """
        rays = self._rays(z, shadows)
        start, along = self._line(z)
        if numbers is None:
            beads = start + _nearest_along(*rays, start, along)[:, None] * along
        else:
            errors = z[len(z) - 3 * self.beads :].reshape(-1, 3) * self._bead_error_mm
            beads = start + (numbers - (self.beads - 1) / 2)[:, None] * self.spacing_mm * along + errors[numbers]
        source, way = rays
        frame = self.geometry.frame[shadows.views]
        to_bead = beads - source
        beyond = way - to_bead * (_dot(way, frame[:, 1]) / _dot(to_bead, frame[:, 1]))[:, None]
        pixel_mm = np.array(self.stated.detector.pixel_mm)[:, None]
        return np.asarray(np.stack([_dot(beyond, frame[:, 2]), _dot(beyond, frame[:, 0])]) / pixel_mm)

    def places_along(self, z: np.ndarray, shadows: Shadows) -> np.ndarray:
        """Return (shadow,): where each ray passes the line, in spacings from the line's middle."""
        return _nearest_along(*self._rays(z, shadows), *self._line(z)) / self.spacing_mm

    def moved_along(self, z: np.ndarray, spacings: float) -> np.ndarray:
        """Return the parameters with the line's middle moved along it."""
        moved = z.copy()
        moved[_SCANNER : _SCANNER + 3] += spacings * self.spacing_mm * self._line(z)[1] / self._extent_mm
        return moved

    def axis_distance_mm(self, z: np.ndarray) -> float:
        return float(np.hypot(*self._line(z)[0][:2]))

    def _line(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the middle of the line, and its direction."""
        along = np.r_[_LINE_SLOPE * z[_SCANNER + 3 : _SCANNER + _LINE], 1]
        middle = self._extent_mm * z[_SCANNER : _SCANNER + 3] + [0, 0, self.geometry.z_mm.mean()]
        return middle, along / np.linalg.norm(along)

    def _rays(self, z: np.ndarray, shadows: Shadows) -> tuple[np.ndarray, np.ndarray]:
        """Return (shadow, xyz): the source, and the way from it to the shadow's centre."""
        to_axis, to_detector, detector = self.scanner(z)
        frame = self.geometry.frame[shadows.views]
        source = self.geometry.source[shadows.views] + (to_axis - self.stated.source_axis_mm) * frame[:, 1]
        local = detector.places(shadows.rows, shadows.columns) - [0, to_detector, 0]
        return source, np.einsum("sa,sai->si", local, frame)

    @cached_property
    def _extent_mm(self) -> float:
        return float(2 * self.geometry.field_radius_mm + np.ptp(self.geometry.z_mm))

    @cached_property
    def _bead_error_mm(self) -> float:
        return float(np.hypot(_BEAD_SPACINGS * self.spacing_mm, _BEAD_PIXELS * max(self.geometry.pixel_at_axis_mm)))


def _nearest_along(source: np.ndarray, way: np.ndarray, start: np.ndarray, along: np.ndarray) -> np.ndarray:
    """Return how far from `start` a line comes nearest to each ray."""
    across = along - way * (way @ along / _dot(way, way))[:, None]
    return np.asarray(_dot(source - start, across) / (across @ along))


def _dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.asarray(np.einsum("si,si->s", first, second))
