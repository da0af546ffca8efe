"""Small scans of exact phantoms, written with faults that the tests choose."""

from dataclasses import dataclass, field
from typing import get_args

import numpy as np

from polytomo.findings import RefusalCode
from polytomo.geometry import Detector, Geometry, Tile
from polytomo.inspection import examine
from polytomo.options import JobOptions
from polytomo.scan import open_scan, write_scan
from polytomo.simulation.exact import Cylinder
from polytomo.statistics.sample import Sample

TILES = [{"columns": 24, "center_mm": [u, abs(u) / 20], "yaw_deg": u / 10} for u in (-58.5, -19.5, 19.5, 58.5)]


@dataclass
class Setup:
    """Pixels are 1 mm at the axis."""

    beam: str = "cone"
    rows: int = 12
    columns: int = 96
    views: int = 120
    arc: float = 360
    rise: float = 0
    shape: str = "flat"
    offset: float = 0
    attributes: dict = field(default_factory=dict)

    @property
    def pixel(self):
        return (1.5 if self.beam == "cone" else 1.0, 1.0 if self.beam == "parallel" else 1.5)

    @property
    def angles(self):
        return np.arange(self.views) * self.arc / self.views

    @property
    def heights(self):
        return np.linspace(-0.5, 0.5, self.views) * self.rise

    def geometry(self, shift_pixels=0.0):
        tiles = tuple(Tile(**tile) for tile in TILES) if self.shape == "tiled" else ()
        offset = (0, (self.offset + shift_pixels) * self.pixel[1])
        detector = Detector(self.rows, self.columns, self.pixel, self.shape, offset, tiles)
        return Geometry.orbit(self.beam, detector, self.angles, self.heights, 300, 450)

    def write(self, path, values, photons=None, **arrays):
        detector = {"shape": self.shape, "pixel_mm": self.pixel, "offset_mm": [0, self.offset * self.pixel[1]]}
        detector |= {"tiles": TILES} if self.shape == "tiled" else {}
        if photons is not None:
            arrays.setdefault("flat", np.full(values[:, 0].shape, float(photons)))
        write_scan(
            path / "scan.zarr",
            values,
            geometry={"beam": self.beam, "source_axis_mm": 300, "source_detector_mm": 450, "detector": detector},
            signal="line_integrals" if photons is None else "counts",
            **{"angles_deg": self.angles, "z_mm": self.heights, **self.attributes, **arrays},
            overwrite=True,
        )
        return open_scan(path / "scan.zarr")


def rod(x, y, radius, value, half_length=np.inf, **turns):
    return Cylinder((0, y, x), (half_length, radius, radius), np.atleast_1d(value), **turns)


def counted(line_integrals, photons, seed=0):
    return np.random.default_rng(seed).poisson(photons * np.exp(-line_integrals.astype(np.float64))).astype(np.uint16)


def examined(scan, **options):
    """What a job with these options finds. With none, every correction is automatic."""
    return examine(Sample(scan, np.arange(scan.shape[1])), JobOptions(**options))


def codes(examination, outcome):
    return [finding.code for finding in examination.findings if finding.outcome == outcome]


def corrected(scan, *names):
    """Exactly these corrections, fitted."""
    return examined(scan, corrections=names, accept=get_args(RefusalCode)).corrections


def warned(scan, *names):
    """The warnings of a job with exactly these corrections, which accepts what would be refused."""
    found = examined(scan, corrections=names, accept=get_args(RefusalCode))
    return [finding.message for finding in found.findings if finding.outcome == "warning"]


def read_all(scan, corrections):
    return corrections.read(scan, np.arange(scan.shape[1]))
