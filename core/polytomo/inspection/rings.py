"""Ripples and spikes that stay on their pixels all along the orbit, and so draw rings.

An error of gain is the same at any depth of shadow, and `rings` corrects it. Pixels whose thresholds differ see
different spectra: their error is nil in air and grows with the shadow, and only a calibration corrects it.
"""

import numpy as np

from polytomo.corrections import symmetry
from polytomo.corrections.faulty_pixels import widened
from polytomo.corrections.pixel_statistics import LEAST_COLUMNS, SECTORS, SectorMeans
from polytomo.corrections.profiles import weighted_mean
from polytomo.corrections.rings import Rings
from polytomo.geometry import Orbit
from polytomo.inspection.finding import Finding
from polytomo.inspection.sample import Sample
from polytomo.noise.robust import robust_sigma
from polytomo.scan import Scan

_VIEWS, _PIXELS = 384, 8192
_VISIBLE_GAIN = 0.008  # Smaller errors of gain hide in the noise of a usual scan.
_VISIBLE_SPECTRAL = 0.003  # The rings that errors of this size draw in narrow bins reach tens of HU.
# Undoing beam hardening triples the lowest bin's ripple, so a good calibration leaves up to 1% there.
_VISIBLE_CALIBRATED = 0.015
_MISFITTING_GAIN = 0.02  # Larger errors alone set off the warning of a poor fit.
_LEFT_BY_RINGS = 0.3  # the share of an error in all pixels that `rings` leaves
_MANY_SPIKES = 0.004  # Of the pixels. A wire or a tube gives fewer.
_SPIKE_SIGMAS = 3.5
_EDGE_SIGMAS = 3.5  # Roughness beyond this is an edge of the object, or a lone spike.
_NEAR_AXIS = 3  # pixels
_EVEN_SPACING = 0.02  # Columns whose spacing changes by more lie at a gap between chips, which bends a row too.
_FOURTH_DIFFERENCE_GAIN = np.sqrt(70)  # by which it multiplies independent errors


def rings(sample: Sample) -> Finding | None:
    scan, corrections = sample.scan, sample.corrections
    if len(sample.views) < 4 * SECTORS or scan.shape[3] < 4 * LEAST_COLUMNS:
        return None
    means, distances = _sector_means(sample)
    with np.errstate(invalid="ignore", over="ignore"):
        spectral = _spectral_ripple(means)
        rows = means.reshape(SECTORS, -1, scan.shape[3])
        ripple = _ripple(rows)
        size = ripple if ripple > _VISIBLE_GAIN else _spikes(rows, distances, _flat_noise(scan))
    remedy = "Calibrate the detector with `polytomo calibrate`, and give the job that calibration."
    if any(step.name == "calibrated" for step in corrections.steps):
        spectral, size, ripple = (error * (error > _VISIBLE_CALIBRATED) for error in (spectral, size, ripple))
        remedy = "Run `polytomo calibrate` again, with slabs or a phantom that fills the field."
    if spectral > _VISIBLE_SPECTRAL:
        return Finding(
            f"Pixels differ by about {spectral:.1%} behind the object, but far less in air, as if their thresholds "
            f"differed. That draws rings, which the correction `rings` removes only in part. {remedy}",
            ("misfit",) if spectral > _MISFITTING_GAIN else (),
        )
    if corrections.step(Rings) is None and size:
        return Finding(
            f"Pixels differ from the flat by about {size:.1%} in gain, which draws rings. Add the correction `rings`.",
            ("misfit",) if size > _MISFITTING_GAIN else (),
        )
    if ripple * _LEFT_BY_RINGS > _VISIBLE_GAIN:
        return Finding(
            f"Pixels differ from the flat by about {ripple:.1%}, and the correction `rings` leaves about a third of "
            f"that. Take a new flat. If rings remain, the pixels' thresholds differ. {remedy}"
        )
    return None


def _sector_means(sample: Sample) -> tuple[np.ndarray, np.ndarray]:
    """Gives the middle rows' means as (sector, bin, row, column), without `rings`, and the columns' axis distances."""
    scan, views = sample.scan, symmetry.spread(sample.order, _VIEWS)
    rows = int(np.clip(_PIXELS // (scan.bins * scan.shape[3]), 1, scan.shape[2]))
    views = views[np.argsort(Orbit.of(scan.geometry[views]).angle)]  # so that a helix's sectors differ in direction
    sectors = SectorMeans(views, SECTORS, (scan.bins, rows, scan.shape[3]))
    sectors.add(sample.corrections.without(Rings).read(scan, views, (scan.shape[2] - rows) // 2, rows), views, 0)
    means, distances = sectors.means(), symmetry.from_axis(sample.corrections.geometry(scan)[views])
    steps = np.abs(np.diff(distances))
    means[..., 1:-1][..., np.abs(np.diff(steps)) > _EVEN_SPACING * steps[1:]] = np.nan
    return means, distances


def _ripple(means: np.ndarray, where: np.ndarray | bool = True) -> float:
    """Measures the errors that all pixels of (sector, row, column) have, or gives 0 if chance could explain them.

    Errors of pixels add up over the sectors, and cancel under alternating signs. Noise and the object do neither.
    """
    shared, chance = _roughness(means, where)
    if np.isfinite(shared).any(axis=0).sum() < 3 * LEAST_COLUMNS:  # In so few, most may lie at an edge of the object.
        return 0.0
    size, by_chance = robust_sigma(shared), robust_sigma(chance)
    # The robust scatter of n overlapping differences is uncertain by about 2/√n of itself: this is four times that.
    significant = size > by_chance * 1.1 * np.exp(8 / np.sqrt(_independent_places(shared)))
    return float(np.sqrt(size**2 - by_chance**2)) if significant else 0.0


def _roughness(means: np.ndarray, where: np.ndarray | bool) -> tuple[np.ndarray, np.ndarray]:
    """Gives the fourth differences that the sectors share, and as many by chance. Both are NaN about centred edges."""
    rough = np.where(where, np.diff(means, 4) / _FOURTH_DIFFERENCE_GAIN, np.nan)
    shared, chance = rough.mean(axis=0), (rough[::2] - rough[1::2]).mean(axis=0) / 2
    for _ in range(2):
        edges = widened(np.fmax(np.abs(shared), np.abs(chance)) > _EDGE_SIGMAS * robust_sigma(shared), 2)
        shared[edges] = chance[edges] = np.nan
    return shared, chance


def _independent_places(shared: np.ndarray) -> float:
    """Counts the places of (row, column), as fewer where rows or bins repeat each other, as an object's do."""
    known, signs = np.isfinite(shared), np.sign(np.nan_to_num(shared))
    return float(
        known.sum()
        / np.average(signs.sum(axis=0) ** 2 / np.maximum(known.sum(axis=0), 1), weights=known.any(axis=0)).clip(1)
    )


def _spectral_ripple(means: np.ndarray) -> float:
    """Measures the ripple in deep shadow, in the bin that has most, if the shallowest pixels have under half of it."""
    depth = weighted_mean(means, 1.0, axis=(0, 1))[:, 2:-2]
    if not np.isfinite(depth).any():
        return 0.0
    deepest = np.nanquantile(depth, 0.75)
    deep, shallow = depth > deepest / 2, depth < deepest / 4
    if shallow.sum() < LEAST_COLUMNS:
        return 0.0
    sizes = []
    for part in (means.reshape(SECTORS, -1, means.shape[3]), *means.transpose(1, 0, 2, 3)):
        copies = part.shape[1] // len(depth), 1
        if size := _ripple(part, np.tile(deep, copies)):
            shared, chance = map(robust_sigma, _roughness(part, np.tile(shallow, copies)))
            sizes.append(size if shared**2 - chance**2 < (size / 2) ** 2 else 0.0)
    return max(sizes, default=0.0)


def _flat_noise(scan: Scan) -> float:
    """Gives the largest ripple that the flat's own photon noise explains, which is any if there is no flat."""
    if scan.signal != "counts":
        return np.inf
    shape = scan.arrays["flat"].shape
    frames = shape[1] if len(shape) == 4 else 1
    return float(frames * scan.flat_field.typical_open_beam.min() / scan.attributes.median_flat_scale) ** -0.5


def _spikes(means: np.ndarray, distances: np.ndarray, flat_noise: float) -> float:
    """Measures spikes that stand out from all noise, or gives 0 if they are few enough for a wire or a tube."""
    bends = np.diff(means, 2)
    shapes = np.stack([bends[..., :-2], -bends[..., 1:-1] / 2, bends[..., 2:]])
    middle = np.sort(shapes, axis=1)[:, SECTORS // 2 - 1 : SECTORS // 2 + 1]
    heights = np.nan_to_num(np.maximum(middle.min(axis=(0, 1)), -middle.max(axis=(0, 1)))).clip(0)
    shared, by_chance = map(robust_sigma, _roughness(means, True))
    ripple = min(np.sqrt(max(shared**2 - by_chance**2, 0)), flat_noise)
    chance = np.hypot(robust_sigma(np.diff(shapes[1], axis=0)) / np.sqrt(2 * SECTORS), np.sqrt(1.5) * ripple)
    steady = (np.sign(shapes[1]) == np.sign(shapes[1, 0])).all(axis=0)
    steady &= heights > max(_VISIBLE_GAIN, _SPIKE_SIGMAS * chance)
    # A centred edge has a mirror image. Noise may hide that in one row, but not in the mean of all.
    in_all_rows = np.abs(np.nan_to_num(weighted_mean(shapes[1], 1.0, axis=(0, 1))))
    mirrored = symmetry.at_mirror(np.maximum(heights, in_all_rows), distances[2:-2]) > heights / 2
    steady &= (np.abs(distances[2:-2]) > _NEAR_AXIS) & ~mirrored
    return float(np.median(heights[steady])) if steady.sum() > max(2, _MANY_SPIKES * steady.size) else 0.0
