"""The noise of a ray, and the object's scale and spectral basis: what all tasks of a job must agree on."""

from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from polytomo.geometry import Geometry, Grid
from polytomo.noise.aliasing import detail_spectrum
from polytomo.noise.neighbours import box_sum
from polytomo.noise.robust import clipped_variance, robust_sigma, second_differences
from polytomo.scan import Measurement

# Of a voxel (or a pixel, if wider) of tissue: what voxels cannot render of an edge, and so the least noise of a ray.
MODEL_ERROR = 0.15
STARVED_COUNTS = 2.0  # under this many, the logarithm of a ray's count is mostly bias
AMPLE_COUNTS = 6.0  # from this many, its variance is near 1/count
LINE_INTEGRAL_RANGE = (-1, 30)  # keeps the exponential of a faulty value within float32
_PEAK = 0.995  # the quantile that stands for the largest value, since that is mostly noise
_SHADOW, _AIR = 0.15, 0.05  # of the peak line integral: a ray over the one crosses the object, and under the other air
_FEW_COUNTS_SHARE = 0.02  # of the shadow's rays, from which the logarithm's bias is worth taking out
_NEGATIVE = 0.1  # of the peak: a line integral further under zero than this and the noise is no fault of the flat


@dataclass(frozen=True)
class NoiseModel:
    """Arrays are (bin,). A ray of value y has variance `gain`·exp(`power`·y)/open beam + `floor`."""

    gain: np.ndarray
    power: float
    floor: np.ndarray
    sigma: np.ndarray  # a usual ray's standard deviation, in the object's shadow
    level: np.ndarray  # the object's usual attenuation, in 1/mm
    share: np.ndarray  # of each bin in the sum of all counts
    basis: np.ndarray  # (component, bin), orthonormal: the principal axes of the bins over `sigma`, strongest first
    contrast: np.ndarray  # (component,): its peak SNR in a ray
    starved: float  # the largest share, in any bin, of the shadow's rays with too few counts for their logarithm
    few_counts: bool = False  # whether many rays hold so few whole counts that their logarithm is biased
    detail: np.ndarray = field(default_factory=lambda: np.zeros((2, 1)))  # see `aliasing.detail_spectrum`
    both_signs: bool = False  # whether some line integrals are clearly negative, as in a difference image

    @classmethod
    def of(cls, sample: Measurement, geometry: Geometry, grid: Grid) -> "NoiseModel":
        """Fit the model to a sample: some rows of some views, spread over the scan."""
        values, valid = sample.values, sample.valid
        open_beam = np.broadcast_to(np.float32(1) if sample.open_beam is None else sample.open_beam, values.shape)
        smooth = _local_mean(values, valid)
        overall = smooth.sum(axis=0) / np.maximum(valid.sum(axis=0), 1) * valid.any(axis=0)
        shadow = overall >= _SHADOW * max(np.quantile(overall, _PEAK), 0)
        shadow = valid & (shadow if shadow.any() else True)
        level = _level(smooth, shadow, geometry.pixel_at_axis_mm[1])
        power = 1.0 if sample.open_beam is not None else _power(values, valid, smooth)
        shape = np.exp(power * np.clip(smooth, *LINE_INTEGRAL_RANGE)) / np.maximum(open_beam, 1e-30)
        if sample.open_beam is None:
            gain = np.array([_variance(*parts) for parts in zip(values, shadow, shape, strict=True)])
        else:
            gain = np.array([_gain_of_counts(*parts) for parts in zip(values, valid, shadow, shape, strict=True)])
        floor = (MODEL_ERROR * level * max(min(grid.voxel_mm[1:]), geometry.pixel_at_axis_mm[1])) ** 2
        sigma = np.sqrt(gain * np.exp(_mean(np.log(shape), shadow)) + floor)
        flux = _mean(open_beam, valid) if sample.open_beam is not None else 1 / (gain + floor)
        share = (flux + 1e-30) * valid.any(axis=(1, 2, 3)) + 1e-60
        basis, contrast = _components((smooth / sigma[:, None, None, None])[:, valid.all(axis=0)], level, sigma)
        starved = 0.0 if sample.open_beam is None else float(_mean(1 / shape < STARVED_COUNTS, shadow).max())
        few = sample.whole and bool(_mean(1 / shape < AMPLE_COUNTS, shadow).max() > _FEW_COUNTS_SHARE)
        structure = np.tensordot(basis[0] / sigma, values, axes=1)
        detail = detail_spectrum(structure, np.asarray(valid.all(axis=0)), geometry.pixel_at_axis_mm[1])
        findings = starved, few, detail, _has_both_signs(smooth, valid, sigma)
        return cls(gain, power, floor, sigma, level, share / share.sum(), basis, contrast, *findings)

    def excess_variance(self, values: np.ndarray, valid: np.ndarray) -> np.ndarray:
        """Return each bin's modelled variance in the object's shadow, over what the noise in air implies for it.

        At a high dose the object's fine detail passes for noise, and a penalty sized for that would erase it. Where
        there is no air, or air was set to a constant, nothing is known and the answer is 1.
        """
        differences, usable, _ = second_differences(values, valid)
        smooth, excess = (values[..., :-2] + values[..., 1:-1] + values[..., 2:]) / 3, np.ones(len(values))
        if not usable.any():
            return excess
        depth = smooth.mean(axis=0)
        peak = np.quantile(depth, _PEAK)
        for b, known in enumerate(usable):
            air, shadow = differences[b][known & (depth < _AIR * peak)], smooth[b][known & (depth > _SHADOW * peak)]
            if min(air.size, shadow.size) > 100 and (noise := robust_sigma(air)) > 0:
                implied = noise**2 * np.exp(self.power * min(float(shadow.mean()), LINE_INTEGRAL_RANGE[1]))
                excess[b] = self.sigma[b] ** 2 / (implied + self.floor[b])
        return excess

    def to_json(self) -> dict[str, Any]:
        return {key: np.asarray(value).tolist() for key, value in asdict(self).items()}

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "NoiseModel":
        arrays: dict[str, Any] = {key: np.array(v) if isinstance(v, list) else v for key, v in fields.items()}
        return cls(**arrays)


def _local_mean(values: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """Return the mean of the valid values among 3 rows by 5 columns. `values` is zero where it is not valid."""
    counted = valid[(0,) * (valid.ndim - 2)] if valid.all() else valid
    return box_sum(values) / np.maximum(box_sum(counted.astype(np.float32)), 1)


def _mean(values: np.ndarray, where: np.ndarray) -> np.ndarray:
    return (values * where).sum(axis=(1, 2, 3), dtype=np.float64) / np.maximum(where.sum(axis=(1, 2, 3)), 1)


def _level(smooth: np.ndarray, shadow: np.ndarray, pixel_mm: float) -> np.ndarray:
    """Return the attenuation of the disc that would cast a row's shadow."""
    widths = shadow.any(axis=0).sum(axis=-1).astype(np.float64)
    level = np.abs(_mean(smooth, shadow)) / (np.pi / 4 * pixel_mm * max((widths**2).sum() / max(widths.sum(), 1), 1))
    return np.maximum(level, max(1e-3 * level.max(), 1e-9))


def _variance(values: np.ndarray, valid: np.ndarray, shape: np.ndarray) -> float:
    """Return the variance over `shape`. Structure only adds to it, so the smaller of the two axes' values holds."""
    found = []
    for axis in (-1, -2):
        difference, usable, middle = second_differences(values, valid, axis)
        if usable.sum() > 30:
            found.append(clipped_variance(difference[usable] / np.sqrt(shape[middle][usable])))
    return min((variance for variance in found if variance > 0), default=0.0)  # rows may be copies of each other


def _gain_of_counts(values: np.ndarray, valid: np.ndarray, shadow: np.ndarray, shape: np.ndarray) -> float:
    """Return the gain from rays with ample counts. A bin whose counts are nearly all zero would look free of noise."""
    ample = shape < 1 / AMPLE_COUNTS
    for rays in (shadow, valid):
        if (rays & ample).sum() > 0.2 * rays.sum():
            return _variance(values, rays & ample, shape)
    return max(1.0, _variance(values, shadow, shape))


def _has_both_signs(smooth: np.ndarray, valid: np.ndarray, sigma: np.ndarray) -> bool:
    """Return whether any bin has line integrals that lie clearly under zero."""
    for rays, known, noise in zip(smooth, valid, sigma, strict=True):
        low, high = np.quantile(rays[known], [1 - _PEAK, _PEAK]) if known.any() else (0, 0)
        if -low > _NEGATIVE * abs(high) + 2 * noise:
            return True
    return False


def _power(values: np.ndarray, valid: np.ndarray, smooth: np.ndarray) -> float:
    """Return 1 where noise grows with attenuation as that of counts does, 0 where it is the same in every ray."""
    difference, usable, middle = second_differences(values, valid, -1)
    slopes = []
    for noise, level in ((d[u], s[u]) for d, u, s in zip(difference, usable, smooth[middle], strict=True)):
        if len(noise) > 200:
            low, high = level <= np.quantile(level, 0.3), level >= np.quantile(level, 0.7)
            ratio = (clipped_variance(noise[high]) + 1e-30) / (clipped_variance(noise[low]) + 1e-30)
            slopes.append(np.log(ratio) / max(float(level[high].mean() - level[low].mean()), 1e-3))
    return float(np.clip(np.median(slopes), 0, 1)) if slopes else 0.0


def _components(rays: np.ndarray, level: np.ndarray, sigma: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the principal axes of whitened rays (bin, ray), and the peak along each.

    The noise adds the same to every direction, so it leaves the axes as they are.
    The first points towards more of everything, and the others as bone does: more in the bins that attenuate most.
    """
    if rays.shape[1] == 0:
        return np.eye(len(rays)), np.zeros(len(rays))
    rays = rays[:, :: rays.shape[1] // 100_000 + 1].astype(np.float64)
    basis = np.linalg.eigh(rays @ rays.T)[1].T[::-1]
    towards = np.r_[basis[0].sum(), basis[1:] @ (level / sigma * (np.log(level) - np.log(level).mean()))]
    basis = basis * np.where(towards < 0, -1, 1)[:, None]
    return basis.copy(), np.quantile(np.abs(basis @ rays), _PEAK, axis=1)
