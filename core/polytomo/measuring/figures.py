"""The figures of ROIs: attenuation, HU, contrast-to-noise ratios and concentrations."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from polytomo.errors import InputError
from polytomo.materials.error_bars import roi_estimates
from polytomo.measuring.findings import job_findings, job_warnings
from polytomo.result.figures import plain_json
from polytomo.result.hounsfield import has_hounsfield, hounsfield_doubts, to_hounsfield, water_per_mm
from polytomo.result.images import BINS, MATERIALS, choose_image, find_image, sum_weights
from polytomo.result.reader import Result
from polytomo.result.rois import Voxels, check_rois, describe_regions, read_regions, voxels_of

if TYPE_CHECKING:
    from polytomo.measuring.segmentations import Segmentation


def measure(
    result: Result, rois: Mapping[str, Any] | None, image: str | None = None, mask: "Segmentation | None" = None
) -> dict[str, Any]:
    """Measure the ROIs and the labels of a mask in each channel of one of the result's images, by default the bins.

    Each ROI gains `hu` where that image has an HU scale, and `materials` where the result has material maps.
    """
    chosen = choose_image(result, image)
    maps = find_image(result, MATERIALS)
    regions, mask_warnings = _regions(result, rois, mask)
    warnings = [
        *job_warnings(result),
        *hounsfield_doubts(chosen),
        *(warning for one in (chosen, maps) if one for warning in one.attributes.get("warnings", [])),
        *mask_warnings,
    ]
    figures: dict[str, Any] = {
        "image": image or BINS,
        "channels": chosen.channel_names,
        "unit": chosen.unit,
        **describe_regions(read_regions(chosen, regions)),
        "warnings": list(dict.fromkeys(warnings)),
        "findings": job_findings(result),
        "sum_weights": sum_weights(result),
    }
    if has_hounsfield(chosen):
        water = figures["water_per_mm"] = water_per_mm(chosen)
        for roi in figures["rois"].values():
            roi["hu"] = {"mean": to_hounsfield(roi["mean"], water), "std": 1000 * roi["std"] / water}
    if maps:
        for name, found in _concentrations(maps, regions).items():
            figures["rois"][name]["materials"] = found
    return dict(plain_json(figures))


def _regions(
    result: Result, rois: Mapping[str, Any] | None, mask: "Segmentation | None"
) -> tuple[dict[str, Voxels], list[str]]:
    """Return the voxels of each ROI and each label, and the mask's warnings."""
    shapes = {name: voxels_of(roi, result.grid) for name, roi in check_rois(rois, result.grid).items()}
    if mask is None:
        return shapes, []
    from polytomo.measuring.masks import lay_over

    labels, warnings = lay_over(mask, result)
    if twice := shapes.keys() & labels.keys():
        raise InputError(f"Both an ROI and a label of the mask are named {min(twice)!r}: rename one of them.")
    return {**shapes, **labels}, warnings


def _concentrations(maps: Result, rois: Mapping[str, Voxels]) -> dict[str, dict[str, dict[str, float]]]:
    """Return the figures in mg/mL, by ROI and material."""
    estimates = roi_estimates(maps, rois)
    return {
        name: {
            material: {"mean": mean, "std": std, **estimates.get(name, {}).get(material, {})}
            for material, mean, std in zip(maps.channel_names, region.mean, region.std, strict=True)
        }
        for name, region in read_regions(maps, rois).items()
    }
