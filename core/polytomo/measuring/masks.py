"""Lays a segmentation over a result. A voxel belongs to the label in which its centre lies, as for any ROI."""

from collections.abc import Iterator
from itertools import count, product
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from polytomo.errors import InputError
from polytomo.geometry import Grid
from polytomo.measuring.segmentations import Segmentation
from polytomo.result.exports.patient import voxels_to_patient
from polytomo.result.reader import Result
from polytomo.result.rois import Box, Mask, describe_extent
from polytomo.roi import MOST_ROIS

_TIE = 1e-3  # of a voxel: a centre on the border between two of the mask's voxels goes to the same side everywhere
_NOTABLE_SHARE = 0.01  # of a label, that lies outside the volume

Cutout = tuple[Box, NDArray[np.bool_]]  # a label's bounding box in the mask, and its voxels there


def lay_over(segmentation: Segmentation, result: Result) -> tuple[dict[str, Mask], list[str]]:
    """Return each label's voxels in the result by name, and a warning for each that is empty or partly outside."""
    to_result = _to_result(segmentation, result)
    masks: dict[str, Mask] = {}
    warnings = []
    for name, cutout in _labels(segmentation):
        if cutout is None:
            warnings.append(f"The segment {name!r} of {segmentation.file} is empty, and is not measured.")
            continue
        box, voxels = cutout
        from_cutout = to_result.copy()
        from_cutout[:3, 3] += to_result[:3, :3] @ [part.start for part in box]
        mask = _resampled(voxels, from_cutout, result.grid)
        outside = _share_outside(voxels, from_cutout, result.grid)
        if not mask.count:
            cause = "lies outside the volume" if outside == 1 else "is so small that it holds no voxel's centre"
            raise InputError(
                f"The label {name!r} of {segmentation.file} {cause}. The volume spans {describe_extent(result.grid)} "
                "in the scan's frame. Check that the mask was drawn on this result."
            )
        if outside > _NOTABLE_SHARE:
            warnings.append(f"{outside:.0%} of the label {name!r} lies outside the volume, and is not measured.")
        spellings = (name if number == 1 else f"{name} ({number})" for number in count(1))
        masks[next(spelling for spelling in spellings if spelling not in masks)] = mask
    if not masks:
        raise InputError(f"The mask {segmentation.file} holds no label: all its voxels are 0.")
    return masks, warnings


def _to_result(segmentation: Segmentation, result: Result) -> NDArray[np.float64]:
    """Return the 4 x 4 matrix from an index (k, j, i) of the mask to an index (z, y, x) of the result."""
    if not np.isfinite(segmentation.to_mm).all() or np.linalg.matrix_rank(segmentation.to_mm[:3, :3]) < 3:
        raise InputError(f"The mask {segmentation.file} does not say where it lies: its voxels have no volume.")
    if segmentation.in_patient:
        result_to_mm = voxels_to_patient(result)
    else:
        result_to_mm = np.diag([*result.grid.voxel_mm[::-1], 1])
        result_to_mm[:3, 3] = result.grid.origin_mm[::-1]
    reverse = np.ix_([2, 1, 0, 3], [2, 1, 0, 3])
    return np.asarray(np.linalg.solve(result_to_mm, segmentation.to_mm)[reverse], float)


def _labels(segmentation: Segmentation) -> Iterator[tuple[str, Cutout | None]]:
    """Yield each label with its name, which is its value unless the file names it. An empty one has no cutout."""
    present = [
        (layer, label) for layer, labels in enumerate(segmentation.labels) for label in _values(labels, segmentation)
    ]
    if len(present) > MOST_ROIS:
        raise _no_label_image(segmentation, f"it has more than {MOST_ROIS} labels")
    names = dict(segmentation.names)
    for at, value in present:
        if (at, None) not in names:
            names.setdefault((at, value), str(value))
    for (layer, label), name in names.items():
        if not any(layer == at and label in (None, value) for at, value in present):
            yield name, None
            continue
        voxels = segmentation.labels[layer] != 0 if label is None else segmentation.labels[layer] == label
        (box,) = ndimage.find_objects(voxels.view(np.uint8))
        yield name or str(label), (box, voxels[box])


def _values(labels: NDArray[Any], segmentation: Segmentation) -> list[int]:
    """Return the labels that occur in one layer, and refuse values that cannot be labels."""
    if labels.dtype.kind not in "biuf":
        raise _no_label_image(segmentation, "its voxels are not plain numbers")
    values = np.zeros(0)
    for plane in labels:
        values = np.union1d(values, plane[plane != 0])
        if not np.all(np.isfinite(values) & (values > 0) & (values == np.round(values))):
            raise _no_label_image(segmentation, "it holds negative values or fractions, as an image does")
    return [int(value) for value in values]


def _resampled(voxels: NDArray[np.bool_], to_result: NDArray[np.float64], grid: Grid) -> Mask:
    corners = np.array(list(product(*((-0.5, side - 0.5) for side in voxels.shape))))
    corners = corners @ to_result[:3, :3].T + to_result[:3, 3]
    starts = np.floor(corners.min(axis=0)).clip(0, np.subtract(grid.shape, 1)).astype(int)
    stops = np.ceil(corners.max(axis=0) + 1).clip(starts + 1, grid.shape).astype(int)
    to_mask = np.linalg.inv(to_result)

    def plane(z: int) -> NDArray[np.bool_]:
        first = to_mask[:3] @ [z, *starts[1:], 1] + _TIE
        shape = 1, *(stops - starts)[1:]
        return ndimage.affine_transform(voxels, to_mask[:3, :3], first, shape, order=0, mode="grid-constant")[0]

    return Mask(map(plane, range(starts[0], stops[0])), tuple(map(slice, starts.tolist(), stops.tolist())))


def _share_outside(voxels: NDArray[np.bool_], to_result: NDArray[np.float64], grid: Grid) -> float:
    """Return the share of a label's voxels whose centres lie beyond the volume's faces."""
    outside = 0
    for k, plane in enumerate(voxels):
        places = np.argwhere(plane) @ to_result[:3, 1:3].T + to_result[:3] @ [k, 0, 0, 1]
        beyond = (places < -0.5 - _TIE) | (places > np.add(grid.shape, _TIE - 0.5))
        outside += int(beyond.any(axis=1).sum())
    return float(outside / np.count_nonzero(voxels))


def _no_label_image(segmentation: Segmentation, cause: str) -> InputError:
    return InputError(f"The mask {segmentation.file} is no label image: {cause}. Give the segmentation.")
