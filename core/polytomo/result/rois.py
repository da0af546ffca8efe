"""Spherical regions of interest, and their statistics gathered a slice at a time."""

from collections.abc import Mapping
from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydantic import TypeAdapter, ValidationError

from polytomo.errors import InputError, describe
from polytomo.geometry import Grid
from polytomo.roi import Roi, Rois

_ROUNDING = 1 + 1e-9  # a voxel centre exactly on the sphere is inside, whatever the last bit says


def check_rois(rois: Mapping[str, Any] | None, grid: Grid) -> dict[str, Roi]:
    """The ROIs as models. Each must hold a voxel of the grid; it may reach past the grid's faces."""
    try:
        checked: dict[str, Roi] = TypeAdapter(Rois).validate_python({} if rois is None else rois)
    except ValidationError as error:
        example = '{"tendon": {"center_mm": [z, y, x], "radius_mm": 1.5}}'
        raise InputError(f"ROIs must look like {example}: {describe(error)}.") from error
    for name, roi in checked.items():
        if sum(squares.min() for squares in _squared_distances(roi, grid)) > _ROUNDING:
            spans = ", ".join("{} {:g} to {:g}".format(letter, *grid.bounds(axis)) for axis, letter in enumerate("zyx"))
            raise InputError(
                f"The ROI {name!r} holds no voxel: none has its centre within {roi.radius_mm:g} mm of "
                f"[z, y, x] = {list(roi.center_mm)}. The volume spans {spans} mm."
            )
    return checked


class Region:
    """The running mean and spread of each channel over the voxels whose centres lie in one ROI."""

    def __init__(self, roi: Roi, grid: Grid, channels: int) -> None:
        self._squares = _squared_distances(roi, grid)
        reached = [np.flatnonzero(squares <= _ROUNDING) for squares in self._squares]
        self.box = tuple(slice(int(indices[0]), int(indices[-1]) + 1) for indices in reached)
        self.voxels = 0
        self.mean, self._scatter = np.zeros(channels), np.zeros(channels)

    @property
    def std(self) -> NDArray[np.float64]:
        return np.sqrt(self._scatter / self.voxels)

    def add(self, z: int, window: NDArray[np.float32]) -> None:
        """Take slice `z` as (channel, y, x), cut to the rows and columns of `box`."""
        along_z, along_y, along_x = self._squares
        if along_z[z] > _ROUNDING:
            return
        values = window[:, along_z[z] + along_y[self.box[1], None] + along_x[self.box[2]] <= _ROUNDING].astype(float)
        if count := values.shape[1]:
            shift, total = values.mean(axis=1) - self.mean, self.voxels + count
            self._scatter += count * (values.var(axis=1) + shift**2 * self.voxels / total)
            self.mean += shift * (count / total)
            self.voxels = total


def describe_regions(regions: Mapping[str, Region]) -> dict[str, Any]:
    """`rois`, and `cnr` with each pair once: the difference of the means over the RMS of the two deviations."""
    contrasts: dict[str, dict[str, Any]] = {}
    with np.errstate(divide="ignore", invalid="ignore"):
        rois = {
            name: {"mean": region.mean, "std": region.std, "snr": region.mean / region.std, "voxels": region.voxels}
            for name, region in regions.items()
        }
        for (name, one), (other_name, other) in combinations(regions.items(), 2):
            noise = np.sqrt((one.std**2 + other.std**2) / 2)
            contrasts.setdefault(name, {})[other_name] = np.abs(one.mean - other.mean) / noise
    return {"rois": rois, "cnr": contrasts}


def _squared_distances(roi: Roi, grid: Grid) -> list[NDArray[np.float64]]:
    """From the ROI's centre to the voxel centres along each axis, in units of its radius."""
    return [np.square((grid.coordinates(axis) - center) / roi.radius_mm) for axis, center in enumerate(roi.center_mm)]
