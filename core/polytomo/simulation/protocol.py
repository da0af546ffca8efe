"""How a simulated scan is taken: the scanner, its path, the tube and the dose."""

import math
from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, ValidationError, model_validator

from polytomo.errors import InputError, describe
from polytomo.fields import Length, Strict
from polytomo.geometry import Detector, Geometry, Grid, Tile, centred
from polytomo.options import MOST_BINS
from polytomo.physics import Energies
from polytomo.physics.tube import STEP_KEV, tube_spectrum
from polytomo.simulation.faults import Faults

KVP = 118.0
FILTERS_MM = {"Al": 2.0, "Cu": 0.4}
_CLINICAL_EDGES_KEV = (7.0, 40.0, 50.0, 60.0, 70.0, KVP)
# A realistic detector needs photons and a threshold on both sides of the K edges of iodine and gadolinium.
_K_EDGE_FILTERS_MM = {"Al": 3.0}
_K_EDGE_EDGES_KEV = (20.0, 33.0, 42.0, 50.0, 70.0, KVP)
_SOURCE_WIDTHS = 3.125  # from the source to the axis, in widths of the volume
_MAGNIFICATION = 1.5
_GAP_PIXELS = 2
_OFFSET_PIXELS = 2.25  # so that the opposite views fill the gaps and fall between the pixels


class Protocol(Strict):
    """A scanner scaled to its volume, with pixels of one voxel as seen at the axis."""

    size: int = Field(96, ge=16, le=4096, description="Voxels across")
    slices: int = Field(24, ge=1, le=4096)
    voxel_mm: Length = 0.4
    beam: Literal["cone", "fan", "parallel"] = "cone"
    helix: bool | None = Field(None, description="Default: on a cone with more than one slice")
    rows: int = Field(16, ge=1, le=4096, description="Of a helix, which advances by them in each turn")
    detector: Literal["flat", "arc", "tiled"] = "flat"
    chips: int = Field(3, ge=2, le=8, description="Of a tiled detector")
    views: int = Field(120, ge=2, le=100_000, description="Per turn")
    bins: int = Field(5, ge=1, le=MOST_BINS)
    edges_kev: tuple[float, ...] | None = Field(None, min_length=2, max_length=MOST_BINS + 1, description="Sets bins")
    photons: float = Field(1500, ge=1, le=1e9, description="The open beam's count in a pixel, over all bins")
    hardening: bool = True
    response: Literal["ideal", "realistic"] = "ideal"
    detector_seed: int = Field(0, ge=0, description="Of the differences between a realistic detector's pixels")
    distances_mm: tuple[Length, Length] | None = Field(None, description="From the source to the axis and the detector")
    faults: Faults = Faults()

    @classmethod
    def parse(cls, given: Mapping[str, Any]) -> Self:
        try:
            return cls.model_validate(given)
        except ValidationError as error:
            raise InputError(describe(error)) from None

    @model_validator(mode="after")
    def _possible(self) -> Self:
        if self.edges_kev and not all(0 <= low < min(high, KVP) for low, high in pairwise(self.edges_kev)):
            raise ValueError(f"edges_kev must rise from 0 or more, and all but the last lie under {KVP:g} keV")
        if self.beam == "parallel" and self.detector == "arc":
            raise ValueError("a parallel beam has no source for an arc to bend about")
        if self.response == "realistic" and not self.hardening:
            raise ValueError("a realistic detector cannot be simulated without beam hardening")
        if self.response == "ideal" and (self.faults.drift or self.faults.loss):
            raise ValueError("drift and loss need the realistic response")
        if self.faults.change_counts and not self.hardening:
            raise ValueError("scatter, a bowtie and drift cannot be simulated without beam hardening")
        if self.faults.chip_pixels and self.detector != "tiled":
            raise ValueError("chip_pixels needs the tiled detector")
        if self.distances_mm and self.beam == "parallel":
            raise ValueError("a parallel beam has no distances_mm")
        if self.distances_mm and not self.size * self.voxel_mm < self.distances_mm[0] <= self.distances_mm[1]:
            raise ValueError("distances_mm must put the axis over the volume's width away, and the detector behind it")
        return self

    @property
    def grid(self) -> Grid:
        """The volume to solve."""
        return Grid((self.slices, self.size, self.size), (self.voxel_mm,) * 3)

    @property
    def margin(self) -> int:
        """The slices beyond each end of the volume that rays cross."""
        rows = self._rows()
        spread = 0.55 / self._source_widths() if self.beam == "cone" and rows > 1 else 0
        reach = np.abs(self.z_mm).max() / self.voxel_mm + rows / 2 * (1 + spread)
        reach += (0.6 * self.size * abs(math.sin(math.radians(self.faults.roll_deg))) + self.faults.chip_pixels) * 1.2
        return math.ceil(reach - self.slices / 2 - 1e-6)

    @property
    def object_grid(self) -> Grid:
        """The volume with its margins: where a phantom must be defined."""
        return self.grid.slab(-self.margin, self.slices + self.margin)

    @property
    def energies(self) -> Energies:
        return Energies(list(pairwise(self._edges())), spectrum={"kvp": KVP, "filters_mm": self._filters_mm()})

    @property
    def z_mm(self) -> np.ndarray:
        """A helix runs on until the first and last slices have had their full turn."""
        if not self._helical():
            return np.zeros(self.views)
        count = math.ceil(self.views * (self.slices / self.rows + 1))
        return centred(count) * self.rows * self.voxel_mm / self.views

    @property
    def angles_deg(self) -> np.ndarray:
        return np.arange(len(self.z_mm)) * 360 / self.views

    @property
    def geometry(self) -> Geometry:
        return Geometry.orbit(self.beam, self._detector(), self.angles_deg, self.z_mm, **self._distances())

    @property
    def true_geometry(self) -> Geometry:
        """With the detector where its faults put it. The scan states `geometry`."""
        stated = self.geometry
        return replace(stated, detector=self.faults.misplaced(stated.detector, self.detector_seed))

    def geometry_attribute(self) -> dict[str, Any]:
        """The scan format's `geometry`."""
        return {"beam": self.beam, "detector": self._detector().to_json(), **self._distances()}

    def _helical(self) -> bool:
        return self.beam == "cone" and self.slices > 1 if self.helix is None else self.helix

    def _rows(self) -> int:
        """A cone's circle needs more rows than slices, to see the corners near the source."""
        if self._helical():
            return self.rows
        return (
            self.slices + 2 * math.ceil(0.1 * self.slices) if self.beam == "cone" and self.slices > 1 else self.slices
        )

    def _source_widths(self) -> float:
        return self.distances_mm[0] / (self.size * self.voxel_mm) if self.distances_mm else _SOURCE_WIDTHS

    def _magnification(self) -> float:
        return self.distances_mm[1] / self.distances_mm[0] if self.distances_mm else _MAGNIFICATION

    def _distances(self) -> dict[str, float]:
        source = _SOURCE_WIDTHS * self.size * self.voxel_mm
        to_axis, to_detector = self.distances_mm or (source, _MAGNIFICATION * source)
        distances = {"source_axis_mm": to_axis, "source_detector_mm": to_detector}
        return {} if self.beam == "parallel" else distances

    def _detector(self) -> Detector:
        width = self.voxel_mm * (1 if self.beam == "parallel" else self._magnification())
        pixel = width if self.beam == "cone" else self.voxel_mm, width
        columns = math.ceil(1.02 * self.size + 2 * _OFFSET_PIXELS)
        tiles = self._tiles(columns, width) if self.detector == "tiled" else ()
        columns = sum(tile.columns for tile in tiles) or columns
        return Detector(self._rows(), columns, pixel, self.detector, (0.0, _OFFSET_PIXELS * width), tiles)

    def _tiles(self, span: int, pixel_mm: float) -> tuple[Tile, ...]:
        """Chips that together span so many pixels, each facing the source."""
        columns = math.ceil((span - _GAP_PIXELS * (self.chips - 1)) / self.chips)
        along = (centred(self.chips) * (columns + _GAP_PIXELS) * pixel_mm).tolist()
        if self.beam == "parallel":
            return tuple(Tile(columns, (u, 0.0)) for u in along)
        radius = self._distances()["source_detector_mm"]
        return tuple(
            Tile(columns, (radius * math.sin(turn), radius * (1 - math.cos(turn))), math.degrees(turn))
            for turn in (u / radius for u in along)
        )

    def _filters_mm(self) -> dict[str, float]:
        return FILTERS_MM if self.response == "ideal" else _K_EDGE_FILTERS_MM

    def _edges(self) -> tuple[float, ...]:
        """Five bins get a clinical scanner's thresholds, and any other number equal shares of the photons."""
        usual = _CLINICAL_EDGES_KEV if self.response == "ideal" else _K_EDGE_EDGES_KEV
        if self.edges_kev or self.bins == len(usual) - 1:
            return self.edges_kev or usual
        kev, shares = tube_spectrum(KVP, self._filters_mm())
        inner = np.interp(np.arange(1, self.bins) / self.bins, shares.cumsum(), kev + STEP_KEV / 2)
        return usual[0], *inner.round(3).tolist(), KVP
