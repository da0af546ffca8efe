"""A scan with its bins averaged and its pixels merged: small enough to be reconstructed many times over."""

from dataclasses import dataclass, replace

import numpy as np

from polytomo.corrections.step import Corrections
from polytomo.geometry import Geometry
from polytomo.geometry.merging import merge_pixels
from polytomo.scan import Scan

_BLOCK_VALUES = 1 << 22


@dataclass(frozen=True)
class Binned:
    values: np.ndarray  # (view, row, column)
    valid: np.ndarray
    geometry: Geometry


def binned(scan: Scan, found: Corrections, views: np.ndarray, factor: int) -> Binned:
    """Reads views with `factor` columns merged. Rows and columns left over at the end of a tile are dropped."""
    geometry = found.geometry(scan)[views]
    height, width = geometry.pixel_at_axis_mm
    coarse, rows, columns, up, across = merge_pixels(geometry.detector, max(1, round(factor * width / height)), factor)
    step, parts = max(1, _BLOCK_VALUES // scan.flat_field.usable.size), []
    for start in range(0, len(views), step):
        measured = found.read(scan, views[start : start + step])
        shape = scan.bins, -1, coarse.rows, up, coarse.columns, across
        total, count = (
            part[..., rows[:, None], columns].reshape(shape).sum(axis=(3, 5))
            for part in (measured.values, measured.valid)
        )
        parts.append(np.where(2 * count > up * across, total / np.maximum(count, 1), np.nan).mean(axis=0))
    values = np.concatenate(parts)
    geometry = replace(geometry, detector=coarse, rows=coarse.rows)
    return Binned(np.nan_to_num(values).astype(np.float32), np.isfinite(values), geometry)
