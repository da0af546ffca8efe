"""The one rule for telling a faulty pixel from something that is centred on the axis, such as a wire or a tube's wall.

Both stay on their pixels while the object turns. But a real thing lies on the axis or has a mirror image beyond it, and
it shows in the next rows and in the other bins.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from polytomo.geometry import Geometry, Orbit
from polytomo.imaging.means import spread
from polytomo.statistics.pixels import GROSS_ERROR

ON_AXIS = 1.5  # in pixels: a thing this near to the axis is its own mirror image
_ECHO = 1 / 8  # A real thing shows by at least this share in its mirror image, in a next row, and in another bin.


@dataclass(frozen=True)
class Centred:
    """Where a real thing can stay on one column: within `radius` pixels of the axis, and further on a short arc."""

    distances: np.ndarray  # (column,): of the rays from the axis, signed, in pixels
    radius: float
    helical: bool

    @classmethod
    def of(cls, geometry: Geometry) -> Self:
        orbit = Orbit.of(geometry)
        # The median over some views evens out the tremble of free poses.
        distances = np.median(geometry.about_axis().axis_distances(spread(np.arange(geometry.views), 16)), axis=0)
        radius = ON_AXIS if orbit.whole_turn else ON_AXIS * (1 + 2 / (1 - np.cos(max(orbit.arc, 0.02) / 2)))
        return cls(distances / geometry.pixel_at_axis_mm[1], radius, orbit.helical)

    @cached_property
    def mirrors(self) -> np.ndarray:
        """The three columns nearest to each one's mirror image, as (3, column); −1 where there is none."""
        order = np.argsort(self.distances)
        nearest = np.rint(np.interp(-self.distances, self.distances[order], np.arange(len(order)))).astype(int)
        found = order[(nearest + np.arange(-1, 2)[:, None]).clip(0, len(order) - 1)]
        return np.where(np.abs(self.distances[found] + self.distances) < ON_AXIS, found, -1)

    @property
    def at_seams(self) -> np.ndarray:
        """Mark the two columns on either side of a gap between chips, whose flanks lie beyond that gap."""
        steps = np.abs(np.diff(self.distances))
        jumps = steps > ON_AXIS * np.median(steps)
        return np.asarray(np.convolve(jumps, np.ones(4))[1:-1] > 0)

    def explains(self, strength: np.ndarray, in_other_bins: np.ndarray | bool) -> np.ndarray:
        """Mark where an object could be the cause of `strength` (row, column), which is not negative.

        Only a bead on the axis may lie within one row, and other bins must then confirm it.
        """
        mirrored = self.at_mirror(strength) > 2 * _ECHO * strength
        centred = (np.abs(self.distances) <= self.radius) | mirrored
        if len(strength) < 2:
            return np.asarray(centred)
        padded = np.pad(strength, ((1, 1), (0, 0)), mode="reflect")
        in_next_row = np.maximum(padded[:-2], padded[2:]) >= _ECHO * strength
        bead = (np.abs(self.distances) < ON_AXIS) & in_other_bins & (not self.helical)
        return np.asarray(centred & (bead | in_next_row))

    def explains_errors(self, errors: np.ndarray, departures: np.ndarray, profiles: np.ndarray) -> np.ndarray:
        """Mark the errors (bin, row, column) that an object could cause, given `PixelStatistics`'s arrays."""
        explained = np.zeros(errors.shape, bool)
        for index in np.flatnonzero(errors.any(axis=(1, 2))).tolist():
            error = errors[index]
            own = departures[index]
            confirmed = self.in_other_bins(departures, index)
            dense = self.explains(own.clip(min=0), confirmed) | self.may_be_wall(profiles[index])
            # A channel of one or two pixels takes away only a part of the shadow about it.
            hollow = self.explains((-own).clip(min=0), confirmed) & (
                -error < np.maximum(profiles[index] / 2, GROSS_ERROR)
            )
            at_edge = self._edge_beside_gap(error, profiles[index])
            real = (np.where(error > 0, dense, hollow) | at_edge) & (confirmed | (len(errors) == 1))
            explained[index] = real | self._same_as_mirror(error, profiles[index])
        return explained

    def _same_as_mirror(self, error: np.ndarray, profile: np.ndarray) -> np.ndarray:
        """Mark where the mirror image reads the same, which it would not if the pixel had that error."""
        nearest = self.mirrors[1]
        apart = (nearest >= 0) & (np.abs(self.distances) > ON_AXIS)
        return np.asarray(apart & (np.abs(profile - profile[:, nearest]) < _ECHO * np.abs(error)))

    def _edge_beside_gap(self, error: np.ndarray, profile: np.ndarray) -> np.ndarray:
        """Mark where a gap hides what lies beyond a pixel, and the mirror image shows an edge as high as its error."""
        around = sliding_window_view(np.pad(profile, ((0, 0), (3, 3)), mode="edge"), 7, axis=1)
        height = np.nan_to_num(np.fmax.reduce(around, axis=2) - np.fmin.reduce(around, axis=2))
        return np.asarray((np.isnan(around).sum(axis=2) > 1) & (self.at_mirror(height) > np.abs(error)))

    def at_mirror(self, strength: np.ndarray) -> np.ndarray:
        """Return the most of `strength` (row, column) about each pixel's mirror image, or 0 beyond the detector."""
        return np.asarray(np.pad(strength, ((0, 0), (0, 1)))[:, self.mirrors].max(axis=1))

    @staticmethod
    def in_other_bins(strengths: np.ndarray, index: int) -> np.ndarray:
        """Mark (row, column) where another bin shows what this one does. No material attenuates in one bin only."""
        others = np.abs(np.delete(strengths, index, axis=0)).max(axis=0, initial=0)
        return np.asarray(others > _ECHO / 2 * np.abs(strengths[index]))

    def may_be_wall(self, profile: np.ndarray) -> np.ndarray:
        """Mark a tube's wall whose mirror image the detector misses, by the tail that it has towards the axis."""
        padded = np.pad(profile, ((0, 0), (1, 1)), mode="edge")
        outward = self.distances * np.diff(self.distances[:2]) > 0
        inner = np.where(outward, padded[:, :-2], padded[:, 2:])
        outer = np.where(outward, padded[:, 2:], padded[:, :-2])
        return np.asarray((self.mirrors < 0).all(axis=0) & (inner - outer > _ECHO * (profile - inner)))
