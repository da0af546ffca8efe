"""What is wrong with a simulated bench. A scan states none of it."""

from dataclasses import replace

import numpy as np
from pydantic import Field

from polytomo.fields import Strict
from polytomo.geometry import Detector


class Faults(Strict):
    scatter: float = Field(0, ge=0, le=100, description="Times the scatter of a beam that just covers the detector")
    drift: float = Field(0, ge=-0.5, le=0.5, description="The share by which the thresholds rise through the scan")
    flux_drift: float = Field(0, ge=-0.9, le=1, description="The same for the tube's output")
    bowtie_mm: float = Field(0, ge=0, le=200, description="Of aluminium at the outermost columns; it is a parabola")
    loss: float = Field(0, ge=0, le=0.6, description="The share of the open beam that a paralysable detector loses")
    blur: float = Field(0, ge=0, le=1, description="The share of a pixel's counts that a neighbour counts too")
    offset_pixels: float = Field(0, ge=-1000, le=1000, description="Of the detector, along its rows")
    roll_deg: float = Field(0, ge=-30, le=30)
    tilt_deg: float = Field(0, ge=-30, le=30)
    slant_deg: float = Field(0, ge=-30, le=30)
    chip_pixels: float = Field(0, ge=0, le=1, description="The most by which each chip is out of place, each way")

    @property
    def change_counts(self) -> bool:
        return any((self.scatter, self.drift, self.flux_drift, self.bowtie_mm, self.loss))

    def misplaced(self, stated: Detector, seed: int) -> Detector:
        """Return the detector where it really is."""
        height, width = stated.pixel_mm
        shifts = np.random.default_rng([seed, 5]).uniform(-1, 1, (len(stated.tiles), 3)) * [width, 0, height]
        return replace(
            stated,
            offset_mm=(stated.offset_mm[0], stated.offset_mm[1] + self.offset_pixels * width),
            tiles=tuple(tile.moved(self.chip_pixels * shift) for tile, shift in zip(stated.tiles, shifts, strict=True)),
            roll_deg=self.roll_deg,
            tilt_deg=self.tilt_deg,
            slant_deg=self.slant_deg,
        )

    def blurred(self, counts: np.ndarray, detector: Detector, rng: np.random.Generator | None = None) -> np.ndarray:
        """Return counts (…, row, column) with those that each pixel's four neighbours on its chip add.

        With `rng` they are drawn photon by photon, which correlates the neighbours' noise. Without, they are means.
        """
        if not self.blur:
            return counts
        blurred = counts.copy()
        left = counts  # the photons that no neighbour has counted yet
        chips = detector.tile_of_pixel
        for side, (step, axis) in enumerate([(1, -1), (-1, -1), (1, -2), (-1, -2)]):
            chance = self.blur / (4 - side * self.blur)
            shared = left * chance if rng is None else rng.binomial(left, chance)
            left = left - shared
            neighbouring = np.roll(chips, step, axis) == chips
            np.moveaxis(neighbouring, axis, 0)[min(step, 0)] = False
            blurred += np.roll(shared, step, axis) * neighbouring
        return blurred
