"""The scans that speed and scale are measured on. Each is made once, in a folder outside the checkout."""

import argparse
import os
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import numpy as np

import polytomo
from polytomo.benchmark.scene import BINS, PIXEL_MM, SOURCE_AXIS_MM, SOURCE_DETECTOR_MM, VOXEL_MM, Scene
from polytomo.geometry import Detector, Geometry, Grid, Tile, centred
from polytomo.simulation.exact import Cylinder, ExactPhantom, asymmetric_phantom

PHOTONS = 1500.0  # per pixel and bin in the open beam
WHOLE = 1200  # slices of the whole clinical scan
BINS_KEV = [[7, 40], [40, 50], [50, 60], [60, 70], [70, 118]]


def parser(about: str, parts: list[str]) -> argparse.ArgumentParser:
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "polytomo/benchmarks")
    made = argparse.ArgumentParser(description=about)
    made.add_argument("--parts", nargs="+", choices=parts, default=parts)
    made.add_argument("--scans", type=Path, default=cache, help="where the scans are kept")
    made.add_argument("--small", action="store_true", help="tiny sizes: a check of the script, not a measure")
    made.add_argument("--method", default="mars", help="of the timed jobs")
    return made


@dataclass(frozen=True)
class Setup:
    """A cone-beam scan of endless rods in an endless body, whose chords follow from those of one row."""

    name: str
    detector: Detector
    distances: tuple[float, float]
    views_per_turn: int
    z_mm: np.ndarray
    grid: Grid

    @property
    def angles_deg(self) -> np.ndarray:
        return np.arange(len(self.z_mm)) * 360 / self.views_per_turn

    @property
    def geometry(self) -> Geometry:
        return Geometry.orbit("cone", self.detector, self.angles_deg, self.z_mm, *self.distances)

    @property
    def phantom(self) -> ExactPhantom:
        shapes = asymmetric_phantom(0.47 * self.grid.shape[2] * self.grid.voxel_mm[2], BINS).shapes
        return ExactPhantom([Cylinder(s.center_mm, (np.inf, *s.radii_mm[1:]), s.values, s.turn_deg) for s in shapes])

    def path(self, folder: Path) -> Path:
        path = folder / f"{self.name}-{'x'.join(map(str, self.grid.shape))}.zarr"
        if not path.exists():
            folder.mkdir(parents=True, exist_ok=True)
            keys = "shape", "pixel_mm", "offset_mm", "tiles"
            detector = {key: value for key, value in asdict(self.detector).items() if key in keys and value}
            distances = dict(zip(("source_axis_mm", "source_detector_mm"), self.distances, strict=True))
            polytomo.write_scan(
                path,
                counts := _Counts(self),
                signal="counts",
                flat=np.full((BINS, *counts.shape[2:]), PHOTONS, np.float32),
                geometry={"beam": "cone", "detector": detector, **distances},
                angles_deg=self.angles_deg,
                z_mm=self.z_mm,
                volume=self.grid.to_json(),
                bins_kev=BINS_KEV,
            )
        return path

    def tissue_error(self, result: Path) -> float:
        """The worst bin's relative error in the body's mean, near the top: speed must buy no wrong value."""
        opened = polytomo.open_result(result)
        index = max(0, opened.grid.shape[0] - 5)
        region = self.phantom.region(opened.grid.slab(index, index + 1), margin=2)[0]
        means = opened.read(slice(None), index)[:, region].mean(axis=1)
        return float(np.abs(means / self.phantom.shapes[0].values - 1).max())


class _Counts:
    """A scan's counts, made as they are read. The noise is normal with Poisson's variance, from one long draw."""

    dtype = np.dtype(np.uint16)

    def __init__(self, setup: Setup) -> None:
        detector, self._rng = setup.detector, np.random.default_rng(0)
        turn = setup.geometry[: setup.views_per_turn]
        way = np.subtract(*turn.rays(0))
        self._slant = (np.linalg.norm(way, axis=2) / np.linalg.norm(way[..., :2], axis=2)).astype(np.float32)
        self._level = setup.phantom.project(turn.window(0, 1)) / self._slant[0]
        self._noise = self._rng.standard_normal(2**23, np.float32)
        self.shape = BINS, len(setup.z_mm), detector.rows, detector.columns

    def __getitem__(self, key: tuple[slice, slice]) -> np.ndarray:
        views = range(self.shape[1])[key[1]]
        out = np.empty((BINS, len(views), *self.shape[2:]), self.dtype)
        for slot, view in enumerate(views):
            root = np.exp(self._level[:, view % self._level.shape[1]] * self._slant / -2) * np.float32(PHOTONS**0.5)
            start = self._rng.integers(len(self._noise) - root.size)
            out[:, slot] = np.maximum(
                root * (root + self._noise[start : start + root.size].reshape(root.shape)) + 0.5, 0
            )
        return out


def circle(scene: Scene) -> Setup:
    views, distances = scene.geometry.views, (SOURCE_AXIS_MM, SOURCE_DETECTOR_MM)
    return Setup("circle", scene.geometry.detector, distances, views, np.zeros(views), scene.grid)


def helix(slices: int, shrink: int = 1) -> Setup:
    """The circle's scanner with a quarter of its rows and no more columns than it needs, at a pitch of 1."""
    base, rows = circle(Scene(shrink)), 24 // shrink
    detector = Detector(rows, 200 // shrink, (PIXEL_MM * shrink,) * 2)
    grid = Grid((slices // shrink, *base.grid.shape[1:]), base.grid.voxel_mm)
    z_mm = _heights(grid, rows * VOXEL_MM * shrink, base.views_per_turn)
    return replace(base, name="helix", detector=detector, z_mm=z_mm, grid=grid)


def clinical(slices: int, shrink: int = 1) -> Setup:
    """The paper's scanner: 12 chips of 128 × 128 on an arc, 373 views per turn, and 3392 views for 1200 slices."""
    pixel, side, views = 0.11 * shrink, 128 // shrink, 373 // min(shrink, 3)
    turns = (centred(12) * (side + 2) * pixel / 949).tolist()
    tiles = tuple(Tile(side, (949 * np.sin(turn), 949 * (1 - np.cos(turn))), np.degrees(turn)) for turn in turns)
    detector = Detector(side, 12 * side, (pixel, pixel), "tiled", (0.0, 3 * pixel), tiles)
    grid = Grid((slices, 1200 // shrink, 1200 // shrink), (0.09 * shrink,) * 3)
    return Setup("clinical", detector, (625.0, 949.0), views, _heights(grid, 1200 * 0.09 * 373 / 3392, views), grid)


def _heights(grid: Grid, feed_mm: float, views_per_turn: int) -> np.ndarray:
    """Return the source's heights on a helix that runs half a turn beyond each end of the grid."""
    turns = grid.shape[0] * grid.voxel_mm[0] / feed_mm + 1
    return centred(int(turns * views_per_turn)) * feed_mm / views_per_turn
