"""A scan with its bins averaged and its pixels merged: small enough to be reconstructed many times over."""

from dataclasses import dataclass, replace

import numpy as np

from polytomo.corrections.step import Corrections
from polytomo.geometry import Geometry, Tile
from polytomo.geometry.detector import axes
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
    detector, (height, width) = geometry.detector, geometry.pixel_at_axis_mm
    spans = [tile.columns for tile in detector.tiles] or [detector.columns]
    across = min(factor, *spans)
    up = int(np.clip(round(across * width / height), 1, detector.rows))
    rows, starts = detector.rows // up, np.cumsum([0, *spans[:-1]])
    columns = np.concatenate(
        [start + np.arange(span // across * across) for start, span in zip(starts, spans, strict=True)]
    )
    step, parts = max(1, _BLOCK_VALUES // scan.flat_field.usable.size), []
    for start in range(0, len(views), step):
        measured = found.read(scan, views[start : start + step], 0, rows * up)
        shape = scan.bins, -1, rows, up, len(columns) // across, across
        total, count = (
            part[..., columns].reshape(shape).sum(axis=(3, 5)) for part in (measured.values, measured.valid)
        )
        parts.append(np.where(2 * count > up * across, total / np.maximum(count, 1), np.nan).mean(axis=0))
    values = np.concatenate(parts)
    return Binned(np.nan_to_num(values).astype(np.float32), np.isfinite(values), _merged(geometry, up, across))


def _merged(geometry: Geometry, up: int, across: int) -> Geometry:
    detector = geometry.detector
    height, width = detector.pixel_mm
    tiles = tuple(_merged_tile(tile, across, width) for tile in detector.tiles)
    dropped = (detector.rows % up * height, 0 if tiles else detector.columns % across * width)
    coarse = replace(
        detector,
        rows=detector.rows // up,
        columns=sum(tile.columns for tile in tiles) or detector.columns // across,
        pixel_mm=(up * height, across * width),
        offset_mm=(detector.offset_mm[0] - dropped[0] / 2, detector.offset_mm[1] - dropped[1] / 2),
        tiles=tiles,
    )
    return replace(geometry, detector=coarse, rows=coarse.rows)


def _merged_tile(tile: Tile, across: int, width: float) -> Tile:
    u, w, h = np.array([*tile.center_mm, tile.height_mm]) - tile.columns % across * width / 2 * axes(tile)[0]
    return replace(tile, columns=tile.columns // across, center_mm=(u, w), height_mm=h)
