"""Read ROIs from a finished result."""

from collections.abc import Mapping
from typing import Any

from polytomo.result.figures import plain_json
from polytomo.result.hounsfield import hounsfield_doubts, to_hounsfield, water_per_mm
from polytomo.result.reader import Result
from polytomo.result.rois import Region, check_rois, describe_regions
from polytomo.roi import Roi


def measure(result: Result, rois: Mapping[str, Any]) -> dict[str, Any]:
    """`rois` and `cnr` as in the metrics. Each ROI gains `hu` and `materials` where the result allows."""
    checked = check_rois(rois, result.grid)
    figures: dict[str, Any] = describe_regions(read_regions(result, checked)) | {"warnings": hounsfield_doubts(result)}
    if result.energies.known:
        water = figures["water_per_mm"] = water_per_mm(result)
        for roi in figures["rois"].values():
            roi["hu"] = {"mean": to_hounsfield(roi["mean"], water), "std": 1000 * roi["std"] / water}
    if maps := result.image("materials"):
        for name, region in read_regions(maps, checked).items():
            spreads = zip(maps.channel_names, region.mean, region.std, strict=True)
            figures["rois"][name]["materials"] = {one: {"mean": mean, "std": std} for one, mean, std in spreads}
    return dict(plain_json(figures))


def read_regions(image: Result, rois: Mapping[str, Roi]) -> dict[str, Region]:
    """Each ROI's statistics, reading only the box around it."""
    regions = {name: Region(roi, image.grid, image.channels) for name, roi in check_rois(rois, image.grid).items()}
    for region in regions.values():
        for z, window in enumerate(image.slices(slice(None), region.box), region.box[0].start):
            region.add(z, window)
    return regions
