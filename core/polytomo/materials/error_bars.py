"""An ROI's unbiased estimate of each material, and its standard error.

The estimate is the ROI's mean in the image `unbiased`, which is neither smoothed nor kept from being negative. The
variance of that mean is Σ_f |W(f)|² · NPS(f), where W is the Fourier transform of the ROI's mask. The noise power
spectrum comes from the image `noise`, a draw of the estimate's noise. Maps without that image get a ramp's spectrum,
scaled to their `uncertainty`.
"""

from collections.abc import Mapping
from functools import reduce

import numpy as np

from polytomo.noise.roi_mean import RADIUS
from polytomo.result.images import UNBIASED
from polytomo.result.reader import Result
from polytomo.result.rois import Voxels, read_regions, voxels_of
from polytomo.roi import Roi

NOISE = "noise"
_MARGIN = 24  # voxels around an ROI whose noise also counts towards the spectrum's shape
_LEVEL_MARGIN = 4  # the same for its level, which changes within millimetres behind bone
_MOST_SLICES = 12  # that the noise is read from


def roi_estimates(maps: Result, rois: Mapping[str, Roi | Voxels]) -> dict[str, dict[str, dict[str, float]]]:
    """`estimate` and `standard_error` in mg/mL, by ROI and material. Maps from before they were stored have neither."""
    unbiased = maps.image(UNBIASED)
    noise = maps.image(NOISE)
    if unbiased is None:
        return {}
    found = {}
    for name, region in read_regions(unbiased, rois).items():
        roi = voxels_of(rois[name], maps.grid)
        errors = _from_draw(noise, roi) if noise else _from_uncertainty(maps, roi)
        figures = zip(maps.channel_names, region.mean, errors, strict=True)
        found[name] = {material: {"estimate": mean, "standard_error": error} for material, mean, error in figures}
    return found


def _from_draw(noise: Result, roi: Voxels) -> np.ndarray:
    from scipy.ndimage import maximum_filter, uniform_filter

    box = roi.box
    middle = (box[0].start + box[0].stop) // 2
    depth = slice(max(0, middle - _MOST_SLICES // 2), middle + _MOST_SLICES // 2)
    around = [slice(max(0, part.start - _MARGIN), part.stop + _MARGIN) for part in box[1:]]
    draw = noise.read(slice(None), depth, *around)
    # A slice that no ray crossed, or a voxel outside the field of view, holds no noise and has no say.
    seen = draw.any(axis=0)
    footprint = np.zeros(seen.shape[1:], bool)
    own = [slice(part.start - at.start, part.stop - at.start) for part, at in zip(box[1:], around, strict=True)]
    footprint[*own] = reduce(np.logical_or, roi.planes())
    near = maximum_filter(footprint, 2 * _LEVEL_MARGIN + 1)
    if not (near & seen).any():
        return np.full(noise.channels, np.nan)
    level = np.square(draw[:, near & seen]).mean(axis=1, dtype=float)
    local = uniform_filter(np.square(draw).mean(axis=1, keepdims=True), (1, 1, _MARGIN // 2, _MARGIN // 2))
    return np.sqrt(level * _variance_of_mean(draw / np.sqrt(local.clip(min=1e-30)), roi))


def _variance_of_mean(noise: np.ndarray, roi: Voxels) -> float:
    """Over the variance of a voxel, for `noise` (draw, z, y, x) of an even level. Only adjacent slices correlate."""
    height, width = noise.shape[2:]
    taper = np.outer(np.hanning(height + 2)[1:-1], np.hanning(width + 2)[1:-1])  # or the box's edges would add noise
    spectra = np.fft.fft2(noise * taper)
    within = np.square(np.abs(spectra)).mean(axis=(0, 1))
    across = (spectra[:, 1:] * spectra[:, :-1].conj()).real.mean(axis=(0, 1)) if noise.shape[1] > 1 else 0
    variance = 0.0
    before = np.zeros((height, width), complex)
    for plane in roi.planes():
        weights = np.fft.fft2(plane, (height, width))
        variance += float(np.sum(within * np.abs(weights) ** 2 + 2 * across * (weights * before.conj()).real))
        before = weights
    return max(variance, 0) / float(within.sum()) / roi.count**2


def _from_uncertainty(maps: Result, roi: Voxels) -> np.ndarray:
    """`uncertainty` is that of a ball of `RADIUS` voxels in the middle of the volume."""
    grid = maps.grid
    centre = tuple(float(grid.coordinates(axis)[grid.shape[axis] // 2]) for axis in range(3))
    ball = Roi.model_validate({"center_mm": centre, "radius_mm": RADIUS * min(grid.voxel_mm[1:])})
    uncertainty = np.array(maps.attributes["uncertainty"], float)
    return np.asarray(uncertainty * np.sqrt(_ramp_variance(roi) / _ramp_variance(voxels_of(ball, grid))))


def _ramp_variance(roi: Voxels) -> float:
    """Of the ROI's mean, up to a factor, for the noise of a filtered back-projection with linear interpolation."""
    shape = [2 * (part.stop - part.start) + 8 for part in roi.box[1:]]
    frequency = np.hypot(np.fft.fftfreq(shape[0])[:, None], np.fft.fftfreq(shape[1]))
    power = frequency * np.sinc(frequency) ** 4
    return float(sum(np.mean(power * np.abs(np.fft.fft2(plane, shape)) ** 2) for plane in roi.planes()) / roi.count**2)
