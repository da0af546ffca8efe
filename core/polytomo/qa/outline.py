"""Finds the slices in which a round phantom lies, and its outline in each."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from polytomo.errors import InputError
from polytomo.geometry import Grid
from polytomo.result.metrics.discs import Disc
from polytomo.result.metrics.noise import air_ceiling
from polytomo.result.reader import Result

_SEARCH_SIDE = 128  # voxels across a slice while it is searched; finer ones are averaged
_SMALLEST_RADIUS = 10  # of those voxels
_ROUNDNESS = 0.015  # of the radius: how far the outline may lie from a circle, or one voxel if that is more
_VISIBLE = 0.75  # of the circle must be outline; a table or a holder may hide the rest
_SECTORS = 36
_POCKET = 0.7  # of the filling's attenuation: thin air is blurred to this
_WALL_ZONE = 0.75  # of the radius: a pocket of air reaches beyond it
_ROUND = 0.6  # of the circle around it, that a round vial of air fills
_MOST_POCKETS = 0.25  # of the cross-section
_AIR = 0.1  # of the phantom's attenuation
# Slices belong to one section of the phantom if they differ by less than these shares.
_SAME_RADIUS, _SAME_LEVEL, _SAME_STRUCTURE = 0.02, 0.02, 0.2
_STRUCTURE_SLACK = 0.01  # 10 HU: neither noise nor a ring makes a slice of water another section


class Section(NamedTuple):
    """A phantom in one slice. `structure` is the mean coarse departure from `level`, as a share of it."""

    outline: Disc
    level: float
    structure: float


def no_phantom(reason: str) -> InputError:
    return InputError(f"The result shows no water or vial phantom: {reason}.")


def find_sections(image: Result, slices: range) -> dict[int, Section]:
    """The phantom in each slice of one run of like slices. A section with vials is preferred to plain water."""
    planes = image.slices(0, (slice(slices.start, slices.stop), slice(None), slice(None)))
    found = {z: one for z, plane in zip(slices, planes, strict=True) if (one := _section(*reduced(plane, image.grid)))}
    runs = [run for z in found if len(run := _run_around(z, found)) >= min(3, len(slices))]
    if not runs:
        raise no_phantom(
            f"there is no round outline that is at least {2 * _SMALLEST_RADIUS} voxels across and runs along z. "
            "The phantom must lie along the axis of rotation, with air around it inside the volume"
        )
    long_enough = [run for run in runs if 4 * len(run) >= max(map(len, runs))]
    best = max(long_enough, key=lambda run: (_structure(run, found) > 2 * _STRUCTURE_SLACK, len(run)))
    return {z: found[z] for z in best}


def reduced(plane: NDArray[np.floating], grid: Grid) -> tuple[NDArray[np.float64], Grid]:
    """A slice averaged in blocks down to a size that is quick to search, with its grid."""
    factor = max(1, min(grid.shape[1:]) // _SEARCH_SIDE)
    rows, columns = (n // factor for n in plane.shape)
    blocks = plane[: rows * factor, : columns * factor].reshape(rows, factor, columns, factor)
    covered = grid.window((0, 0, 0), (1, rows * factor, columns * factor))
    return blocks.mean(axis=(1, 3), dtype=np.float64), covered.coarsened((1, factor, factor))


def facing_air(plane: NDArray[np.floating], grid: Grid, outline: Disc, pockets: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Return the sectors in which the filled phantom borders on air, not on a table. All of them if there are few."""
    beyond = (outline.distances(grid) - outline.radius_mm) / max(grid.voxel_mm[1:])
    shell, sectors = (beyond > 2) & (beyond < 8), outline.sectors(grid, _SECTORS)
    means = np.bincount(sectors[shell], plane[shell], _SECTORS) / np.bincount(sectors[shell], None, _SECTORS).clip(
        min=1
    )
    means[sectors[pockets]] = np.inf
    clear = ndimage.minimum_filter(means < _AIR * np.median(plane[beyond < 0]), 3, mode="wrap")
    return np.asarray((clear if clear.mean() > 1 - _VISIBLE else np.ones_like(clear))[sectors])


def air_pockets(slices: NDArray[np.floating], grid: Grid, outline: Disc) -> NDArray[np.bool_]:
    """Return where some slice has air along the wall, as at the top of a phantom that is not full, with its blur.

    Round air is a vial, and is not among it.
    """
    voxel = max(grid.voxel_mm[1:])
    distances = outline.distances(grid)
    lowest = ndimage.gaussian_filter(slices, (0, 1, 1)).min(axis=0)
    body = distances < outline.radius_mm - 2 * voxel
    labels, count = ndimage.label(body & (lowest < _POCKET * np.median(lowest[body])))
    pockets = np.zeros_like(body)
    for label in range(1, count + 1):
        places = np.argwhere(air := labels == label)
        around = np.pi * (np.hypot(*(places - places.mean(axis=0)).T).max() + 0.5) ** 2
        if distances[air].max() > _WALL_ZONE * outline.radius_mm and len(places) < _ROUND * around:
            pockets |= air
    if not 0 < pockets.sum() < _MOST_POCKETS * body.sum():
        return np.zeros_like(body)
    return np.asarray(ndimage.distance_transform_edt(~pockets) <= max(3, 0.03 * outline.radius_mm / voxel))


def _section(plane: NDArray[np.float64], grid: Grid) -> Section | None:
    smooth = ndimage.gaussian_filter(plane, 1)
    threshold = air_ceiling(smooth)
    outline = _circle(ndimage.binary_fill_holes(smooth > threshold), grid)
    if outline is None:
        return None
    inside = outline.distances(grid) < 0.8 * outline.radius_mm
    level = float(np.median(smooth[inside]))
    if not level > threshold > 0:
        return None
    coarse = ndimage.gaussian_filter(plane * inside - level * inside, outline.radius_mm / 16 / grid.voxel_mm[2])
    return Section(outline, level, float(np.abs(coarse[inside]).mean() / level))


def _circle(solid: NDArray[np.bool_], grid: Grid) -> Disc | None:
    """The circle that most of the shape's outline follows. The largest circle inside the shape is the first guess."""
    voxel = max(grid.voxel_mm[1:])
    depth = ndimage.distance_transform_edt(np.pad(solid, 1), grid.voxel_mm[1:])[1:-1, 1:-1]
    row, column = np.unravel_index(depth.argmax(), depth.shape)
    center, radius = np.array([grid.coordinates(1)[row], grid.coordinates(2)[column]]), float(depth.max())
    if radius < _SMALLEST_RADIUS * voxel:
        return None
    rows, columns = np.nonzero(solid & ~ndimage.binary_erosion(solid, border_value=1))
    points = np.stack([grid.coordinates(1)[rows], grid.coordinates(2)[columns]], axis=1)
    for share in (0.15, 0.08, 0.04, _ROUNDNESS, _ROUNDNESS):
        near = points[np.abs(np.hypot(*(points - center).T) - radius) <= max(share * radius, voxel)] - center
        if len(near) < _SECTORS:
            return None
        *shift, rest = np.linalg.lstsq(np.c_[2 * near, np.ones(len(near))], np.square(near).sum(axis=1))[0]
        center, radius = center + shift, math.sqrt(rest + np.square(shift).sum())
    seen = np.unique(np.floor(np.arctan2(*near.T) / (2 * np.pi) * _SECTORS) % _SECTORS)
    # The points are the centres of the outermost voxels, half a voxel inside the edge.
    return Disc((float(center[0]), float(center[1])), radius + voxel / 2) if len(seen) >= _VISIBLE * _SECTORS else None


def _run_around(z: int, found: dict[int, Section]) -> range:
    start, stop = z, z + 1
    while start - 1 in found and _alike(found[start - 1], found[z]):
        start -= 1
    while stop in found and _alike(found[stop], found[z]):
        stop += 1
    return range(start, stop)


def _alike(one: Section, other: Section) -> bool:
    return (
        math.isclose(one.outline.radius_mm, other.outline.radius_mm, rel_tol=_SAME_RADIUS)
        and math.isclose(one.level, other.level, rel_tol=_SAME_LEVEL)
        and math.isclose(one.structure, other.structure, rel_tol=_SAME_STRUCTURE, abs_tol=_STRUCTURE_SLACK)
    )


def _structure(run: range, found: dict[int, Section]) -> float:
    return found[run[len(run) // 2]].structure
