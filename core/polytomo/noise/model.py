"""What all tasks of a job must agree on about its data: noise, scale and spectral basis."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from polytomo.geometry import Geometry, Grid
from polytomo.runtime import in_parallel
from polytomo.scan import Measurement

# Of a voxel (or a pixel, if wider) of tissue: what voxels cannot render of an edge, and so the least noise of a ray.
MODEL_ERROR = 0.15
STARVED_COUNTS, AMPLE_COUNTS = 2.0, 6.0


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
    contrast: np.ndarray  # (component,): its strongest signal in a ray, over the noise
    starved: float  # the largest share, in any bin, of the shadow's rays with too few counts for their logarithm
    few_counts: bool = False  # whether many rays hold a few whole counts, to which half a count was added

    @classmethod
    def of(cls, sample: Measurement, geometry: Geometry, grid: Grid) -> "NoiseModel":
        """From some rows of some views, spread over the scan."""
        values, valid = sample.values, sample.valid
        open_beam = np.broadcast_to(np.float32(1) if sample.open_beam is None else sample.open_beam, values.shape)
        smooth = _local_mean(values, valid)
        overall = smooth.sum(axis=0) / np.maximum(valid.sum(axis=0), 1) * valid.any(axis=0)
        shadow = overall >= 0.15 * max(np.quantile(overall, 0.995), 0)
        shadow = valid & (shadow if shadow.any() else True)
        level = _level(smooth, shadow, geometry.pixel_at_axis_mm[1])
        power = 1.0 if sample.open_beam is not None else _power(values, valid, smooth)
        shape = np.exp(power * np.clip(smooth, -1, 30)) / np.maximum(open_beam, 1e-30)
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
        few = sample.open_beam is not None and _has_few_counts(open_beam * np.exp(-values), shadow)
        return cls(gain, power, floor, sigma, level, share / share.sum(), basis, contrast, starved, few)

    def weights(self, values: np.ndarray, open_beam: np.ndarray | None) -> np.ndarray:
        """The inverse variances of (bin, view, row, column), which has no gaps.

        They come from a ray's neighbours, since weights that follow its own noise would bias the fit. Rays through
        air are capped, or they would dwarf those through the object and slow the solvers.
        """
        weights, (bins, views, rows, columns) = np.empty_like(values), values.shape
        exponent = np.float32(self.power) / np.maximum(_box_sum(np.ones((rows, columns), np.float32)) - 1, 1)
        inverse = np.float32(1) if open_beam is None else 1 / np.where(open_beam > 0, open_beam, np.float32(1e-20))
        scale, step = np.broadcast_to(inverse, values.shape), max(1, 2**16 // (rows * columns))

        def weigh(b: int) -> None:
            gain, floor, least = np.array([self.gain[b], self.floor[b], self.sigma[b] ** 2 / 4], np.float32)
            for block in (slice(start, start + step) for start in range(0, views, step)):
                around = _box_sum(values[b, block]) - values[b, block]
                variance = np.exp(np.clip(around * exponent, -1, 30)) * scale[b, block]
                weights[b, block] = 1 / np.maximum(variance * gain + floor, least)

        in_parallel(weigh, range(bins))
        return weights

    def to_json(self) -> dict[str, Any]:
        return {key: np.asarray(value).tolist() for key, value in asdict(self).items()}

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "NoiseModel":
        arrays: dict[str, Any] = {key: np.array(v) if isinstance(v, list) else v for key, v in fields.items()}
        return cls(**arrays)


def _local_mean(values: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """Of the valid values among 3 rows by 5 columns. `values` is zero where it is not valid."""
    counted = valid[(0,) * (valid.ndim - 2)] if valid.all() else valid
    return _box_sum(values) / np.maximum(_box_sum(counted.astype(np.float32)), 1)


def _box_sum(values: np.ndarray) -> np.ndarray:
    rows = values.copy()
    rows[..., 1:, :] += values[..., :-1, :]
    rows[..., :-1, :] += values[..., 1:, :]
    box = rows.copy()
    for shift in (1, 2):
        box[..., shift:] += rows[..., :-shift]
        box[..., :-shift] += rows[..., shift:]
    return box


def _mean(values: np.ndarray, where: np.ndarray) -> np.ndarray:
    return (values * where).sum(axis=(1, 2, 3), dtype=np.float64) / np.maximum(where.sum(axis=(1, 2, 3)), 1)


def _level(smooth: np.ndarray, shadow: np.ndarray, pixel_mm: float) -> np.ndarray:
    """The attenuation of the disc that would cast a row's shadow."""
    widths = shadow.any(axis=0).sum(axis=-1).astype(np.float64)
    level = np.abs(_mean(smooth, shadow)) / (np.pi / 4 * pixel_mm * max((widths**2).sum() / max(widths.sum(), 1), 1))
    return np.maximum(level, max(1e-3 * level.max(), 1e-9))


def _differences(values: np.ndarray, valid: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray, tuple[slice, ...]]:
    """Second differences scaled to the noise's size, where they are valid, and the place of their middles."""
    before, middle, after = (
        (slice(None),) * (axis % values.ndim) + (slice(*ends),) for ends in ((0, -2), (1, -1), (2, None))
    )
    difference = (values[before] - 2 * values[middle] + values[after]) / np.float32(np.sqrt(6))
    return difference, valid[before] & valid[middle] & valid[after], middle


def _robust_variance(noise: np.ndarray) -> float:
    """Edges are rare and large, so what lies past 3.5 deviations is left out."""
    squares = noise[:: len(noise) // 50_000 + 1].astype(np.float64) ** 2
    variance = float(np.quantile(squares, 0.683))
    for _ in range(2):
        variance = float(squares[squares <= 12.25 * variance].mean()) / 0.994
    return variance


def _variance(values: np.ndarray, valid: np.ndarray, shape: np.ndarray) -> float:
    """The factor on `shape`. Structure only adds to it, so the smaller of along rows and along columns holds."""
    found = []
    for axis in (-1, -2):
        difference, usable, middle = _differences(values, valid, axis)
        if usable.sum() > 30:
            found.append(_robust_variance(difference[usable] / np.sqrt(shape[middle][usable])))
    return min((variance for variance in found if variance > 0), default=0.0)  # rows may be copies of each other


def _gain_of_counts(values: np.ndarray, valid: np.ndarray, shadow: np.ndarray, shape: np.ndarray) -> float:
    """From rays with ample counts. Where nearly all are zero, a bin looks free of noise and would lead the others."""
    ample = shape < 1 / AMPLE_COUNTS
    for rays in (shadow, valid):
        if (rays & ample).sum() > 0.2 * rays.sum():
            return _variance(values, rays & ample, shape)
    return max(1.0, _variance(values, shadow, shape))


def _has_few_counts(counts: np.ndarray, shadow: np.ndarray) -> bool:
    few = shadow & (counts < AMPLE_COUNTS)
    return bool(_mean(few, shadow).max() > 0.02 and (np.abs(counts[few] % 1 - 0.5) < 0.02).mean() > 0.9)


def _power(values: np.ndarray, valid: np.ndarray, smooth: np.ndarray) -> float:
    """1 where noise grows with attenuation as that of counts does, 0 where it is the same in every ray."""
    difference, usable, middle = _differences(values, valid, -1)
    slopes = []
    for noise, level in ((d[u], s[u]) for d, u, s in zip(difference, usable, smooth[middle], strict=True)):
        if len(noise) > 200:
            low, high = level <= np.quantile(level, 0.3), level >= np.quantile(level, 0.7)
            ratio = (_robust_variance(noise[high]) + 1e-30) / (_robust_variance(noise[low]) + 1e-30)
            slopes.append(np.log(ratio) / max(float(level[high].mean() - level[low].mean()), 1e-3))
    return float(np.clip(np.median(slopes), 0, 1)) if slopes else 0.0


def _components(rays: np.ndarray, level: np.ndarray, sigma: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Whitened noise adds the same to every direction, so it leaves the axes as they are.

    The first points towards more of everything, and the others as bone does: more in the bins that attenuate most.
    """
    if rays.shape[1] == 0:
        return np.eye(len(rays)), np.zeros(len(rays))
    rays = rays[:, :: rays.shape[1] // 100_000 + 1].astype(np.float64)
    basis = np.linalg.eigh(rays @ rays.T)[1].T[::-1]
    towards = np.r_[basis[0].sum(), basis[1:] @ (level / sigma * (np.log(level) - np.log(level).mean()))]
    basis = basis * np.where(towards < 0, -1, 1)[:, None]
    return basis.copy(), np.quantile(np.abs(basis @ rays), 0.995, axis=1)
