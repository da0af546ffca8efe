"""The small scans on which back ends are checked: one for each kind of geometry, and two for FBP."""

import numpy as np
import torch
from torch import Tensor

from polytomo.geometry import Detector, Geometry, Grid, Tile
from polytomo.projection.filtered_views import FilteredViews, Setting

f32 = np.float32
GRID = Grid((14, 36, 44), (1.3, 1.0, 0.8), (101.0, 1.5, -2.0))  # nothing in it can be swapped or mirrored unnoticed
ANGLES_DEG = 7 + np.arange(12) * 28.0
SOURCE_AXIS_MM, SOURCE_DETECTOR_MM = 120.0, 180.0


def geometries() -> dict[str, Geometry]:
    """Returns scanners that see `GRID`."""

    def cone(detector: Detector, z_mm: float | np.ndarray = 100.0) -> Geometry:
        return Geometry.orbit("cone", detector, ANGLES_DEG, z_mm, SOURCE_AXIS_MM, SOURCE_DETECTOR_MM)

    def tilted(angle: float) -> Geometry:
        cos, sin = np.cos(angle), np.sin(angle)
        return cone(flat, 0.0).moved([0, 0, 100], [[1, 0, 0], [0, cos, -sin], [0, sin, cos]])

    flat, planar = Detector(16, 42, (1.9, 1.5), offset_mm=(1, 2)), Detector(16, 42, (1.2, 1.0), offset_mm=(0.4, 2))
    tiles = Tile(15, (-23, 2), -9), Tile(15, (0, 0)), Tile(12, (21, 1.5), 8)
    return {
        "flat": cone(flat),
        "arc": cone(Detector(16, 42, (1.9, 1.5), "arc")),
        "tiled": cone(Detector(16, 42, (1.9, 1.5), "tiled", tiles=tiles)),
        "helix": cone(flat, 90 + ANGLES_DEG / 18).window(np.arange(len(ANGLES_DEG)) % 5, 12),
        "free poses": tilted(0.1),
        "steep poses": tilted(1.1),
        "small pixels": cone(Detector(32, 84, (0.8, 0.75))),
        "thick rows": cone(Detector(8, 42, (4.9, 1.5))),
        "fan": Geometry.orbit("fan", planar, ANGLES_DEG, 100.0, SOURCE_AXIS_MM, 140.0),
        "parallel": Geometry.orbit("parallel", planar, ANGLES_DEG, 100.0),
    }


def phantom() -> Tensor:
    """Returns a blob in each of two bins. It is smooth, so that ways of interpolating hardly differ on it."""
    places = np.meshgrid(*(np.linspace(-1, 1, count) for count in GRID.shape), indexing="ij")
    centres = np.array([[0.2, -0.3, 0.15], [-0.15, 0.2, -0.35]])[..., None, None, None]
    return torch.from_numpy(np.exp(-6 * np.square(np.array(places) - centres).sum(axis=1))).float()


def fbp_cases() -> dict[str, tuple[Tensor, FilteredViews]]:
    """Returns random filtered views, (view, column, bin, row), of a circle and of a helix about `GRID`'s middle.

    The cone is wide. In a narrow one the CPU shares rows among neighbouring z-lines, which random values would show.
    """
    views, columns, rows, pixel, source_axis, source_detector = 36, 48, 10, 1.5, 70.0, 105.0
    angle, same = 0.1 + np.arange(views) * 0.33, np.ones(views)
    circle = Setting(
        columns=columns,
        rows=rows,
        slices=GRID.shape[0],
        first_u=f32(-23.3 * pixel),
        pixel=f32(pixel),
        distance=f32(source_detector),
        cone=True,
        rise=f32(0.6),
        radius=f32(20),
        sectors=0,
        paired=False,
        half_height=f32(rows / 2),
        hold=True,
    )
    fan_angles = np.arctan((circle.first_u + np.arange(columns) * pixel) / source_detector).astype(f32)
    xs, ys = (GRID.coordinates(axis).astype(f32) for axis in (2, 1))
    filtered = torch.rand(views, columns, 2, rows, generator=torch.Generator().manual_seed(0))

    def case(setting: Setting, height: np.ndarray) -> tuple[Tensor, FilteredViews]:
        middle = (rows - 1) / 2 * same
        fields = np.cos(angle), np.sin(angle), angle, source_axis * same, 0.33 * same, height, -middle, middle
        return filtered, FilteredViews(np.stack(fields, axis=1).astype(f32), fan_angles, xs, ys, setting)

    return {
        "FBP, circle": case(circle, -4 * same),
        "FBP, helix": case(circle._replace(sectors=4, paired=True), -0.7 * angle),
    }
