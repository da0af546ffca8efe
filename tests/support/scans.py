"""Scans of the exact phantom, written to disk."""

from dataclasses import replace

import numpy as np

from polytomo import write_scan
from polytomo.simulation.exact import WATER, asymmetric_phantom


def phantom(bins=1):
    return asymmetric_phantom(26.0, bins)


def line_integrals(shapes, geometry):
    """Exact, through the pixels' centres. A border pixel of three times the size is the mean over its parts."""
    detector, values = geometry.detector, shapes.project(geometry)
    if border := detector.tiles and detector.tiles[0].border_pixel_mm:
        tile, (height, width) = detector.tiles[0], detector.pixel_mm
        for axis, count, large in ((2, tile.rows, border[0] > height), (3, tile.columns, border[1] > width)):
            if large:
                edge = np.isin(np.arange(values.shape[axis]) % count, [0, count - 1])
                step = np.eye(2)[axis - 2] * detector.pixel_mm
                parts = [replace(detector, offset_mm=tuple(detector.offset_mm + side * step)) for side in (-1, 1)]
                beside = sum(shapes.project(replace(geometry, detector=part)) for part in parts)
                values = np.where(edge.reshape(-1, *[1] * (3 - axis)), (values + beside) / 3, values)
    return values


def write(path, scanner, bins=1, photons=None, seed=0, shapes=None, **attributes):
    """Exact line integrals, or Poisson counts of so many photons a pixel over all bins."""
    shapes = shapes or phantom(bins)
    values = line_integrals(shapes, scanner.geometry)
    arrays = {"signal": "line_integrals", "reference": shapes.voxelize(scanner.grid, 2)}
    if photons:
        flat = np.full((len(values), *values.shape[2:]), photons / len(values))
        values = np.random.default_rng(seed).poisson(flat[:, None] * np.exp(-values)).astype(np.uint32)
        arrays |= {"signal": "counts", "flat": flat}
    write_scan(path, values, **scanner.description() | arrays | attributes)
    return path


def worst_slice(error, region):
    """The largest RMS of any slice within `region`, as a share of water."""
    return (
        max(np.sqrt(np.mean(part[mask] ** 2)) for part, mask in zip(error, region, strict=True) if mask.any()) / WATER
    )
