"""A detector with its pixels merged in blocks, none of which spans two chips."""

from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from polytomo.geometry.detector import Detector, Tile, axes


class Merged(NamedTuple):
    """Each of its pixels merges `up` of the `rows` and `across` of the `columns`, which index the finer detector."""

    detector: Detector
    rows: np.ndarray
    columns: np.ndarray
    up: int
    across: int


def merge_pixels(detector: Detector, up: int, across: int) -> Merged:
    """Merge so many rows and columns, or as many as a chip has. Those left over at a chip's end are dropped."""
    edges = np.unique([0, detector.columns, *np.cumsum([tile.columns for tile in detector.tiles]) % detector.columns])
    across = min(across, int(np.diff(edges).min()))
    up = min(up, max(band.rows for _, band in detector.bands))
    spans = [range(start, stop - (stop - start) % across) for start, stop in pairwise(edges.astype(int).tolist())]
    bands = [band for band in detector.bands if band.detector.rows >= up]
    rows = np.concatenate([first + np.arange(band.rows // up * up) for first, band in bands])
    columns = np.concatenate(spans)
    height, width = detector.pixel_mm
    coarse = replace(detector, rows=len(rows) // up, columns=len(columns) // across)
    coarse = replace(coarse, pixel_mm=(up * height, across * width))
    if detector.tiles:
        tiles = tuple(_merged_tile(band, span, up, across) for _, band in bands for span in spans)
        return Merged(replace(coarse, tiles=tiles), rows, columns, up, across)
    # The detector turns about its centre, which moves along the turned rows and columns.
    dropped = np.array([(detector.columns - len(columns)) * width, 0, (detector.rows - len(rows)) * height])
    u, _, h = (dropped @ detector.turn / 2).tolist()
    offset = detector.offset_mm[0] - h, detector.offset_mm[1] - u
    return Merged(replace(coarse, offset_mm=offset), rows, columns, up, across)


def _merged_tile(band: Detector, span: range, up: int, across: int) -> Tile:
    index = band.tile_of_pixel[0, span.start]
    tile = band.tiles[index]
    height, width = band.pixel_mm
    first = sum(before.columns for before in band.tiles[:index])
    along, upward = axes(tile)
    shift = (span.start - first + (len(span) - tile.columns) / 2) * width * along - band.rows % up * height / 2 * upward
    excess = (tile.border_pixel_mm[1] - width) / across if tile.border_pixel_mm and len(span) == tile.columns else 0
    border = (up * height, across * width + excess) if excess else None
    return replace(tile.moved(shift), columns=len(span) // across, rows=band.rows // up, border_pixel_mm=border)
