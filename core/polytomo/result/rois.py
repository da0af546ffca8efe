"""The voxels of a region of interest, and their statistics gathered a slice at a time."""

import math
from collections.abc import Collection, Iterable, Iterator, Mapping
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydantic import TypeAdapter, ValidationError

from polytomo.errors import InputError, describe
from polytomo.geometry import Grid
from polytomo.result.reader import Result
from polytomo.roi import Roi, Rois

_SURFACE = 1 + 1e-9  # a voxel centre exactly on the surface is inside, whatever rounding makes of it
_MOST_CNR_VALUES = 200_000  # enough for every pair of 256 ROIs in six bins

Box = tuple[slice, ...]
Plane = NDArray[np.bool_]


class Voxels:
    """Some voxels of a grid. `box` is the smallest box (z, y, x) that holds them."""

    box: Box

    def inside(self, z: int) -> Plane:
        """Return the voxels in slice `z`, over the rows and columns of `box`."""
        raise NotImplementedError

    def planes(self) -> Iterator[Plane]:
        """Yield the voxels in each slice of `box`."""
        return map(self.inside, range(self.box[0].start, self.box[0].stop))

    @cached_property
    def count(self) -> int:
        return int(sum(map(np.count_nonzero, self.planes())))


class Shape(Voxels):
    """The voxels whose centres lie in a ball, a cylinder or a box that `check_rois` has passed."""

    def __init__(self, roi: Roi, grid: Grid) -> None:
        self._squares = _squared_distances(roi, grid)
        nearest = sum(squares.min() for squares in self._squares)
        self.box = tuple(_span(squares - squares.min() + nearest <= _SURFACE) for squares in self._squares)

    def inside(self, z: int) -> Plane:
        along_z, along_y, along_x = self._squares
        return np.asarray(along_z[z] + along_y[self.box[1], None] + along_x[self.box[2]] <= _SURFACE)


class Mask(Voxels):
    """Any voxels, given as the slices of the box `within`. It keeps one bit for each, and may be empty."""

    def __init__(self, planes: Iterable[Plane], within: Box) -> None:
        rows, columns = (np.zeros(part.stop - part.start, bool) for part in within[1:])
        filled = []
        self._bits = {}
        for z, plane in enumerate(planes, within[0].start):
            self._bits[z] = np.packbits(plane, axis=1)
            rows |= plane.any(axis=1)
            columns |= plane.any(axis=0)
            filled.append(plane.any())
        self._window = _span(rows), _span(columns)
        spans = zip(within, (_span(np.array(filled)), *self._window), strict=True)
        self.box = tuple(slice(part.start + span.start, part.start + span.stop) for part, span in spans)

    def inside(self, z: int) -> Plane:
        return np.unpackbits(self._bits[z], axis=1)[self._window].view(bool)


class Region:
    """The running mean and standard deviation of each channel over one ROI."""

    def __init__(self, roi: Roi | Voxels, grid: Grid, channels: int) -> None:
        self._roi = voxels_of(roi, grid)
        self.box = self._roi.box
        self.voxels = 0
        self.mean = np.zeros(channels)
        self._scatter = np.zeros(channels)

    @property
    def std(self) -> NDArray[np.float64]:
        return np.sqrt(self._scatter / self.voxels)

    def add(self, z: int, window: NDArray[np.float32]) -> None:
        """Take slice `z` as (channel, y, x), cut to the rows and columns of `box`."""
        if not self.box[0].start <= z < self.box[0].stop:
            return
        values = window[:, self._roi.inside(z)].astype(float)
        if count := values.shape[1]:
            shift = values.mean(axis=1) - self.mean
            total = self.voxels + count
            self._scatter += count * (values.var(axis=1) + shift**2 * self.voxels / total)
            self.mean += shift * (count / total)
            self.voxels = total


def check_rois(rois: Mapping[str, Any] | None, grid: Grid) -> dict[str, Roi]:
    """Parse ROIs, and refuse one that holds no voxel of the grid. An ROI may extend past the grid's faces."""
    try:
        checked: dict[str, Roi] = TypeAdapter(Rois).validate_python({} if rois is None else rois)
    except ValidationError as error:
        example = '{"tendon": {"center_mm": [z, y, x], "radius_mm": 1.5}}'
        raise InputError(f"ROIs must look like {example}: {describe(error)}.") from error
    for name, roi in checked.items():
        if sum(squares.min() for squares in _squared_distances(roi, grid)) > _SURFACE:
            raise InputError(
                f"The ROI {name!r} holds no voxel: none has its centre in it, around [z, y, x] = "
                f"{list(roi.center_mm)}. The volume spans {describe_extent(grid)}."
            )
    return checked


def describe_extent(grid: Grid) -> str:
    return ", ".join("{} {:g} to {:g}".format(letter, *grid.bounds(axis)) for axis, letter in enumerate("zyx")) + " mm"


def voxels_of(roi: Roi | Voxels, grid: Grid) -> Voxels:
    return roi if isinstance(roi, Voxels) else Shape(roi, grid)


def roi_mask(roi: Roi | Voxels, grid: Grid) -> tuple[Box, NDArray[np.bool_]]:
    """Return an ROI's bounding box (z, y, x), and the mask of its voxels in that box."""
    voxels = voxels_of(roi, grid)
    return voxels.box, np.stack(list(voxels.planes()))


def read_regions(image: Result, rois: Mapping[str, Roi | Voxels]) -> dict[str, Region]:
    """Gather each ROI's statistics. The ROIs share one pass over the image where that reads fewer chunks."""
    check_rois({name: roi for name, roi in rois.items() if not isinstance(roi, Voxels)}, image.grid)
    regions = {name: Region(roi, image.grid, image.channels) for name, roi in rois.items()}
    together = list(regions.values())
    chunks_apart = sum(_chunks(region.box, image) for region in together)
    shared = together and _chunks(_box_around(together), image) <= chunks_apart
    for group in [together] if shared else [[region] for region in together]:
        box = _box_around(group)
        for z, planes in enumerate(image.slices(slice(None), box), box[0].start):
            for region in group:
                region.add(z, planes[:, *_shifted(region.box, box)[1:]])
    return regions


def describe_regions(regions: Mapping[str, Region]) -> dict[str, Any]:
    """Return each ROI's figures, and the CNR of pairs: the difference of the means over the RMS of the deviations.

    Where all pairs would be too many, only the first ROI is paired with the others.
    """
    cnr: dict[str, dict[str, Any]] = {}
    pairs = list(combinations(regions.items(), 2))
    if sum(len(one.mean) for (_, one), _ in pairs) > _MOST_CNR_VALUES:
        pairs = pairs[: len(regions) - 1]
    with np.errstate(divide="ignore", invalid="ignore"):
        rois = {
            name: {"mean": region.mean, "std": region.std, "snr": region.mean / region.std, "voxels": region.voxels}
            for name, region in regions.items()
        }
        for (name, one), (other_name, other) in pairs:
            noise = np.sqrt((one.std**2 + other.std**2) / 2)
            cnr.setdefault(name, {})[other_name] = np.abs(one.mean - other.mean) / noise
    return {"rois": rois, "cnr": cnr}


def _squared_distances(roi: Roi, grid: Grid) -> list[NDArray[np.float64]]:
    """Return one term per axis and voxel centre. A voxel is in the ROI if its three terms add up to 1 or less.

    On a round axis the term is the squared distance from the centre, in radii. On another it is 0 or infinity.
    """
    terms = []
    for axis, (center, half_width) in enumerate(zip(roi.center_mm, roi.half_widths_mm, strict=True)):
        squares = np.square((grid.coordinates(axis) - center) / half_width)
        terms.append(squares if axis in roi.round_axes else np.where(squares <= _SURFACE, 0.0, np.inf))
    return terms


def _span(marked: np.ndarray) -> slice:
    """Return the indices from the first marked one to the last."""
    indices = np.flatnonzero(marked)
    return slice(int(indices[0]), int(indices[-1]) + 1) if len(indices) else slice(0, 0)


def _box_around(regions: Collection[Region]) -> Box:
    by_axis = zip(*(region.box for region in regions), strict=True)
    return tuple(slice(min(part.start for part in parts), max(part.stop for part in parts)) for parts in by_axis)


def _shifted(box: Box, outer: Box) -> Box:
    """Return a box as counted from the corner of an outer one."""
    return tuple(slice(own.start - at.start, own.stop - at.start) for own, at in zip(box, outer, strict=True))


def _chunks(box: Box, image: Result) -> int:
    """Count the chunks of one channel that a box touches."""
    sides = image.array.chunks[1:]
    return math.prod((part.stop - 1) // side - part.start // side + 1 for part, side in zip(box, sides, strict=True))
