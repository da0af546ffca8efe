"""The rays that the inspection looks at. Their number is bounded, however large the scan."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from polytomo.corrections import Corrections
from polytomo.corrections.air import Air
from polytomo.corrections.pixel_statistics import along_orbit
from polytomo.corrections.profiles import bands, bin_weights, row_profiles
from polytomo.corrections.symmetry import spread
from polytomo.scan import Measurement, Scan

_PROFILE_VALUES, _RAY_VALUES = 1 << 20, 1 << 19
_MOST_VIEWS, _LEAST_VIEWS = 192, 16


@dataclass(frozen=True, eq=False)
class Sample:
    """Each part is read on first use."""

    scan: Scan
    views: np.ndarray  # all that the job uses
    corrections: Corrections

    @cached_property
    def order(self) -> np.ndarray:
        """The job's views along the orbit."""
        return along_orbit(self.scan, self.views)

    @cached_property
    def profile_views(self) -> np.ndarray:
        return self._spread(_PROFILE_VALUES, len(bands(self.scan)[0]))

    @cached_property
    def profiles(self) -> np.ndarray:
        """The corrected `row_profiles` of `profile_views`."""
        return row_profiles(self.scan, self.corrections, self.profile_views)

    @cached_property
    def air(self) -> Air | None:
        return Air.of(self.profiles, bin_weights(self.scan))

    @cached_property
    def window(self) -> tuple[np.ndarray, int, int]:
        """The views, first row and number of rows of `measured` and `stored`: the middle rows of some views."""
        (first_row, *_), rows = bands(self.scan)
        return self._spread(_RAY_VALUES, rows), first_row, rows

    @cached_property
    def measured(self) -> Measurement:
        return self.corrections.read(self.scan, *self.window)

    @cached_property
    def stored(self) -> np.ndarray:
        """The values of `measured` as the scan stores them, and NaN where they were left out."""
        views, first_row, rows = self.window
        stored = self.scan.arrays["projections"].read_views(views, np.full(len(views), first_row), rows)
        return np.where(self.measured.valid, stored, np.nan)

    def _spread(self, values: int, rows: int) -> np.ndarray:
        fitting = values // (self.scan.bins * rows * self.scan.shape[3])
        return spread(self.order, int(np.clip(fitting, _LEAST_VIEWS, _MOST_VIEWS)))
