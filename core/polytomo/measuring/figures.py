"""The figures of ROIs: attenuation, HU, contrast-to-noise ratios and concentrations."""

from collections.abc import Mapping
from typing import Any

from polytomo.materials.error_bars import roi_estimates
from polytomo.result.figures import plain_json
from polytomo.result.hounsfield import has_hounsfield, hounsfield_doubts, to_hounsfield, water_per_mm
from polytomo.result.images import BINS, MATERIALS, choose_image, find_image, sum_weights
from polytomo.result.reader import Result
from polytomo.result.rois import check_rois, describe_regions, read_regions
from polytomo.roi import Roi


def measure(result: Result, rois: Mapping[str, Any], image: str | None = None) -> dict[str, Any]:
    """Measures the ROIs in each channel of one of the result's images, by default the bins.

    Each ROI gains `hu` where that image's energies are known, and `materials` where the result has material maps.
    """
    chosen, checked = choose_image(result, image), check_rois(rois, result.grid)
    figures: dict[str, Any] = {
        "image": image or BINS,
        "channels": chosen.channel_names,
        "unit": chosen.unit,
        **describe_regions(read_regions(chosen, checked)),
        "warnings": [*hounsfield_doubts(chosen), *chosen.attributes.get("warnings", [])],
        "sum_weights": sum_weights(result),
    }
    if has_hounsfield(chosen):
        water = figures["water_per_mm"] = water_per_mm(chosen)
        for roi in figures["rois"].values():
            roi["hu"] = {"mean": to_hounsfield(roi["mean"], water), "std": 1000 * roi["std"] / water}
    for name, found in _concentrations(result, checked).items():
        figures["rois"][name]["materials"] = found
    return dict(plain_json(figures))


def _concentrations(result: Result, rois: Mapping[str, Roi]) -> dict[str, dict[str, dict[str, float]]]:
    """The figures in mg/mL, by ROI and material."""
    maps = find_image(result, MATERIALS)
    if maps is None:
        return {}
    estimates = roi_estimates(maps, rois)
    return {
        name: {
            material: {"mean": mean, "std": std, **estimates.get(name, {}).get(material, {})}
            for material, mean, std in zip(maps.channel_names, region.mean, region.std, strict=True)
        }
        for name, region in read_regions(maps, rois).items()
    }
