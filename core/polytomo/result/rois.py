"""The voxels of a region of interest, and their statistics gathered a slice at a time."""

from collections.abc import Mapping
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

Box = tuple[slice, ...]


def check_rois(rois: Mapping[str, Any] | None, grid: Grid) -> dict[str, Roi]:
    """Parses ROIs, and refuses one that holds no voxel of the grid. An ROI may extend past the grid's faces."""
    try:
        checked: dict[str, Roi] = TypeAdapter(Rois).validate_python({} if rois is None else rois)
    except ValidationError as error:
        example = '{"tendon": {"center_mm": [z, y, x], "radius_mm": 1.5}}'
        raise InputError(f"ROIs must look like {example}: {describe(error)}.") from error
    for name, roi in checked.items():
        if sum(squares.min() for squares in _squared_distances(roi, grid)) > _SURFACE:
            spans = ", ".join("{} {:g} to {:g}".format(letter, *grid.bounds(axis)) for axis, letter in enumerate("zyx"))
            raise InputError(
                f"The ROI {name!r} holds no voxel: none has its centre in it, around [z, y, x] = "
                f"{list(roi.center_mm)}. The volume spans {spans} mm."
            )
    return checked


def roi_mask(roi: Roi, grid: Grid) -> tuple[Box, NDArray[np.bool_]]:
    """The bounding box (z, y, x) of an ROI that `check_rois` has passed, and the mask of its voxels in that box."""
    region = Region(roi, grid, 0)
    return region.box, np.stack([region.inside(z) for z in range(region.box[0].start, region.box[0].stop)])


class Region:
    """The running mean and standard deviation of each channel over the voxels whose centres lie in one ROI."""

    def __init__(self, roi: Roi, grid: Grid, channels: int) -> None:
        self._squares = _squared_distances(roi, grid)
        covered = [np.flatnonzero(squares <= _SURFACE) for squares in self._squares]
        self.box: Box = tuple(slice(int(indices[0]), int(indices[-1]) + 1) for indices in covered)
        self.voxels = 0
        self.mean, self._scatter = np.zeros(channels), np.zeros(channels)

    @property
    def std(self) -> NDArray[np.float64]:
        return np.sqrt(self._scatter / self.voxels)

    def inside(self, z: int) -> NDArray[np.bool_]:
        """The ROI's voxels in slice `z`, over the rows and columns of `box`."""
        along_z, along_y, along_x = self._squares
        return np.asarray(along_z[z] + along_y[self.box[1], None] + along_x[self.box[2]] <= _SURFACE)

    def add(self, z: int, window: NDArray[np.float32]) -> None:
        """Takes slice `z` as (channel, y, x), cut to the rows and columns of `box`."""
        if not self.box[0].start <= z < self.box[0].stop:
            return
        values = window[:, self.inside(z)].astype(float)
        if count := values.shape[1]:
            shift, total = values.mean(axis=1) - self.mean, self.voxels + count
            self._scatter += count * (values.var(axis=1) + shift**2 * self.voxels / total)
            self.mean += shift * (count / total)
            self.voxels = total


def read_regions(image: Result, rois: Mapping[str, Roi]) -> dict[str, Region]:
    """Gathers each ROI's statistics, reading only its bounding box."""
    regions = {name: Region(roi, image.grid, image.channels) for name, roi in check_rois(rois, image.grid).items()}
    for region in regions.values():
        for z, window in enumerate(image.slices(slice(None), region.box), region.box[0].start):
            region.add(z, window)
    return regions


def describe_regions(regions: Mapping[str, Region]) -> dict[str, Any]:
    """Each ROI's figures, and the CNR of each pair: the difference of the means over the RMS of the two deviations."""
    cnr: dict[str, dict[str, Any]] = {}
    with np.errstate(divide="ignore", invalid="ignore"):
        rois = {
            name: {"mean": region.mean, "std": region.std, "snr": region.mean / region.std, "voxels": region.voxels}
            for name, region in regions.items()
        }
        for (name, one), (other_name, other) in combinations(regions.items(), 2):
            noise = np.sqrt((one.std**2 + other.std**2) / 2)
            cnr.setdefault(name, {})[other_name] = np.abs(one.mean - other.mean) / noise
    return {"rois": rois, "cnr": cnr}


def _squared_distances(roi: Roi, grid: Grid) -> list[NDArray[np.float64]]:
    """One term per axis and voxel centre. A voxel is in the ROI if its three terms add up to 1 or less.

    On a round axis the term is the squared distance from the centre, in radii. On another it is 0 or infinity.
    """
    terms = []
    for axis, (center, half_width) in enumerate(zip(roi.center_mm, roi.half_widths_mm, strict=True)):
        squares = np.square((grid.coordinates(axis) - center) / half_width)
        terms.append(squares if axis in roi.round_axes else np.where(squares <= _SURFACE, 0.0, np.inf))
    return terms
