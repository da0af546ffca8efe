"""A cone of 11° on a circle, in the geometry of Zha et al., "R2-Gaussian", with objects that reach the volume's ends.

As there, the projections are made on the grid that is solved, the deepest ray keeps 1/e of its photons, and negative
line integrals are set to zero. A grid smaller than the paper's gets fewer views and photons in proportion, which
keeps the density of views and a voxel's noise.
"""

from collections.abc import Callable, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import torch
from scipy.ndimage import gaussian_filter, zoom

import polytomo
from benchmarks.quality.bench import Bench
from benchmarks.quality.report import Report
from polytomo.geometry import Detector, Geometry, Grid
from polytomo.result.metrics import psnr
from polytomo.simulation.phantoms import HELD_OUT_SEEDS

PAPER_SIZE = 256
PAPER_PHOTONS = 1e5
PAPER_VIEWS = (25, 50, 75)
WIDTH_MM = 200.0
_DISTANCES = {"source_axis_mm": 2.5 * WIDTH_MM, "source_detector_mm": 3.5 * WIDTH_MM}
_BLUR = 0.6  # voxels, as in a volume that a scanner made


def wide_cone(bench: Bench, report: Report) -> None:
    """`mars` and `tv` with their default settings, from the paper's numbers of views."""
    size = bench.protocol.size
    truths = {name: make(size, HELD_OUT_SEEDS) for name, make in OBJECTS.items()}
    if bench.chest:
        truths["chest"] = _chest(bench.chest, size)
    rows = []
    leads: dict[str, float] = {}
    for name, truth in truths.items():
        for paper_views in PAPER_VIEWS:
            views = round(paper_views * size / PAPER_SIZE)
            tv, mars = scores(truth, views, PAPER_PHOTONS * size / PAPER_SIZE, ("tv", "mars"))
            rows.append([name, views, f"{tv:.2f}", f"{mars:.2f}"])
            leads[name] = min(leads.get(name, np.inf), mars - tv)
    report.table(f"A cone of 11° on {size}³ voxels, PSNR in dB", ["Object", "Views", "`tv`", "`mars`"], rows)
    for name, lead in leads.items():
        wanted = 4 if name == "vessel" else 2
        report.claim(lead >= wanted, f"{name}: mars leads tv by {wanted} dB ({lead:+.2f})")


def scores(truth: np.ndarray, views: int, photons: float, methods: Sequence[str]) -> list[float]:
    """Return each method's PSNR on one scan of `truth`."""
    with TemporaryDirectory() as folder:
        path = write_scan(Path(folder, "scan.zarr"), truth, views, photons, HELD_OUT_SEEDS)
        return [psnr(polytomo.reconstruct(path, method).volume[0], truth / WIDTH_MM) for method in methods]


def write_scan(path: Path, truth: np.ndarray, views: int, photons: float, seed: int) -> Path:
    """Write a scan of the cube `truth`, whose values are per `WIDTH_MM`."""
    size = len(truth)
    grid = Grid(truth.shape, (WIDTH_MM / size,) * 3)
    detector = Detector(2 * size, 2 * size, (WIDTH_MM / size,) * 2)
    angles = np.arange(views) * 360 / views
    geometry = Geometry.orbit("cone", detector, angles, None, **_DISTANCES)
    exact = polytomo.Projector(geometry, grid).forward(torch.from_numpy(truth[None] / WIDTH_MM)).numpy()
    counts = np.random.default_rng([seed, views]).poisson(photons * np.exp(-exact / exact.max()))
    values = (np.log(photons / counts) * exact.max()).clip(min=0)
    described = {"beam": "cone", "detector": {"shape": "flat", "pixel_mm": detector.pixel_mm}, **_DISTANCES}
    polytomo.write_scan(
        path, values, signal="line_integrals", geometry=described, angles_deg=angles, volume=grid.to_json()
    )
    return path


def vessel(size: int, seed: int) -> np.ndarray:
    """Return a sparse object with thin walls: a jug with a handle on a plate, and a small body within."""
    rng = np.random.default_rng([seed, 1])
    z, y, x = _coordinates(size)
    wall = max(0.012, 2 / size)
    jug = np.hypot(np.hypot(y / rng.uniform(0.9, 1), x + 0.1), (z + 0.2) / rng.uniform(1.1, 1.25)) - 0.6
    handle = np.hypot(np.hypot(x - 0.6, z + 0.15) - 0.25, y)
    body = np.sqrt((z + 0.4) ** 2 + y**2 + x**2) < 0.2 + 0.06 * _field(rng, size, 0.06)
    volume = 0.6 * ((np.abs(jug) < wall) & (z < 0.45) | (handle < 0.04) & (jug > 0)) + 0.25 * body
    plate = (np.abs(z + 0.93) < wall) & (np.hypot(y, x) < 0.85)
    return _scanned(volume + 0.2 * plate)


def plant(size: int, seed: int) -> np.ndarray:
    """Return a trunk and foliage over a tray of soil and stones, which the volume's lowest slice cuts off."""
    rng = np.random.default_rng([seed, 2])
    z, y, x = _coordinates(size)
    tray = np.maximum(np.abs(y) / 0.6, np.abs(x) / 0.85)
    soil = (0.45 + 0.08 * _field(rng, size, 0.02) + 0.4 * (_field(rng, size, 0.03) > 1.3)) * (tray < 0.92)
    volume = np.where(tray < 0.92, soil, 0.9 * (tray < 1)) * (z < -0.7 + 0.02 * _field(rng, size, 0.1))
    trunk = (np.hypot(y - 0.15 * np.sin(4 * z), x - 0.2 * np.cos(3 * z)) < 0.09 - 0.06 * z) & (z < 0.7)
    crown = np.sqrt((z - 0.45) ** 2 / 0.4 + y**2 + x**2) < 0.85
    leaves = crown & (np.abs(_field(rng, size, 0.05)) < 0.25) & (_field(rng, size, 0.05) > 0.5)
    return _scanned(np.maximum(volume, np.maximum(0.35 * trunk, 0.2 * leaves)))


def casting(size: int, seed: int) -> np.ndarray:
    """Return a block with cavities and with denser rods, which runs through the whole volume."""
    rng = np.random.default_rng([seed, 3])
    z, y, x = _coordinates(size)
    volume = 0.5 * ((np.abs(y) < 0.55) & (np.abs(x) < 0.65) & (_field(rng, size, 0.12) < 0.4))
    for value in (0, 0, 0, 0, 1, 1, 1):
        first, second, along = (np.broadcast_arrays(z, y, x)[axis] for axis in rng.permutation(3))
        middle = rng.uniform(-0.45, 0.45, 2)
        bore = np.hypot(first - middle[0], second - middle[1]) < rng.uniform(0.04, 0.2 - 0.1 * value)
        volume[bore & (np.abs(along) < 0.7)] = value
    return _scanned(volume)


OBJECTS: dict[str, Callable[[int, int], np.ndarray]] = {"vessel": vessel, "plant": plant, "casting": casting}


def _chest(path: Path, size: int) -> np.ndarray:
    """Return a clinical volume, stretched to fill the cube."""
    with np.load(path) as stored:
        relative = (stored["hu"].astype(np.float32) / 1000 + 1).clip(0, 3) / 3
    return zoom(relative, size / np.array(relative.shape), order=1)


def _coordinates(size: int) -> tuple[np.ndarray, ...]:
    """Return z, y and x, from −1 to 1."""
    axis = (np.arange(size) + 0.5) * 2 / size - 1
    return np.ix_(axis, axis, axis)


def _field(rng: np.random.Generator, size: int, width: float) -> np.ndarray:
    """Return random values of variance 1 that are smooth over `width`."""
    field = gaussian_filter(rng.standard_normal((size,) * 3, np.float32), width * size / 2)
    return field / field.std()


def _scanned(volume: np.ndarray) -> np.ndarray:
    return gaussian_filter(volume.astype(np.float32), _BLUR, mode="nearest")
