"""Scans of the exact phantom, written to disk."""

import numpy as np

from polytomo import write_scan
from polytomo.simulation.exact import WATER, asymmetric_phantom


def phantom(bins=1):
    return asymmetric_phantom(26.0, bins)


def write(path, scanner, bins=1, photons=None, seed=0, shapes=None, **attributes):
    """Exact line integrals, or Poisson counts of so many photons a pixel over all bins."""
    shapes = shapes or phantom(bins)
    values = shapes.project(scanner.geometry)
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
