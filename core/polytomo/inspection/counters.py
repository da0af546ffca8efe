"""Threshold counters that the scan takes for bins.

A counter holds every photon of the next one. So it never reads less, it shares all of the next one's noise, and what
it holds beyond has the noise of just that many photons. Bins share no photons, and charge sharing only a few.
"""

import numpy as np

from polytomo.inspection.finding import Finding
from polytomo.inspection.sample import Sample
from polytomo.noise.robust import robust_sigma
from polytomo.physics import Energies

_NESTED_RAYS = 0.99  # the share of the rays in which each counter reads at least as much as the next
_END_COLUMNS = 12  # Noise is measured at the detector's ends, where the object has the least detail.
_LEAST_RAYS = 200  # They give the regression to about 0.1.
_EDGE_SIGMAS = 4.0  # Larger differences are edges of the object.
_SHARED_NOISE = 0.65, 1.35  # The regression of a counter's noise on the next one's is 1. For bins it is under 0.3.
_SAME_GAIN = 0.55, 1.8  # Variance over mean, in the difference of two counters against the upper one.
_NOISELESS = 0.2  # Variance over mean. Photons give 1, and rounding a few counts under 0.1.
_CLOSE_FLATS = 0.1  # as an RMS of logarithms


def counters_taken_for_bins(sample: Sample) -> Finding | None:
    scan = sample.scan
    if scan.signal != "counts" or scan.bins < 2 or scan.attributes.counters == "thresholds":
        return None
    flats = scan.flat_field.typical_open_beam
    if (np.diff(flats) >= 0).any():
        return None
    counted = scan.measure(*sample.window)
    counts = np.where(sample.measured.valid.all(axis=0), counted.counts, np.nan)
    if (
        scan.flat_field.whole
        and scan.flat_field.dark is None
        and (np.diff(counts, axis=0) > 0).mean() > 1 - _NESTED_RAYS
    ):
        return None
    noise, level = _noise(counts)
    if noise.shape[1] < _LEAST_RAYS:
        return None
    noiseless = robust_sigma(noise[0]) ** 2 < _NOISELESS * np.median(level[0])
    if not (_flats_are_cumulative(flats, scan.energies) if noiseless else _share_noise(noise, level)):
        return None
    return Finding(
        "The bins look like threshold counters: each holds all the photons of the next. Taken as bins, they have the "
        'wrong energies, so HU and materials are wrong. Give the scan the attribute "counters": "thresholds".'
    )


def _noise(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Gives the noise at the detector's ends and the counts there, each as (bin, ray).

    Second differences across the detector remove the object and the beam's flicker; they are taken in the direction
    in which it has less detail. Differences between views remove the pixels' own gains.
    """
    width = min(_END_COLUMNS, counts.shape[3])
    ends = np.concatenate([counts[..., :width], counts[..., -width:]], axis=1)
    directions = [ends, ends.swapaxes(2, 3)] if counts.shape[2] >= 3 else [ends]
    ends = min(directions, key=lambda along: robust_sigma(np.diff(along[0], 2)))
    earlier, later = (ends.reshape(len(ends), 2, -1, *ends.shape[2:])[:, :, part] for part in (np.s_[:-1], np.s_[1:]))
    noise = (np.diff(later - earlier, 2) / np.sqrt(12)).reshape(len(counts), -1)
    level = ((later + earlier)[..., 1:-1] / 2).reshape(len(counts), -1)
    known = np.isfinite(noise).all(axis=0)
    return noise[:, known], level[:, known]


def _share_noise(noise: np.ndarray, level: np.ndarray) -> bool:
    calm = np.abs(noise[0]) <= _EDGE_SIGMAS * robust_sigma(noise[0])
    noise, level = noise[:, calm], level[:, calm].mean(axis=1)
    variance = (noise**2).mean(axis=1)
    if not ((variance > 0).all() and (np.diff(level) < 0).all() and level[-1] > 0):
        return False
    shared = (noise[:-1] * noise[1:]).mean(axis=1) / variance[1:]
    gain = (np.diff(noise, axis=0) ** 2).mean(axis=1) / -np.diff(level) / (variance / level)[1:]
    return all(low < np.median(found) < high for found, (low, high) in ((shared, _SHARED_NOISE), (gain, _SAME_GAIN)))


def _flats_are_cumulative(flats: np.ndarray, energies: Energies) -> bool:
    """Tells whether the flats are what the stated tube gives to counters, and not what it gives to bins."""
    if energies.spectrum is None or energies.bins_kev is None:
        return False
    shares = energies.flux()
    as_bins, as_counters = (np.std(np.log(flats / model)) for model in (shares, shares[::-1].cumsum()[::-1]))
    return bool(as_counters < min(_CLOSE_FLATS, as_bins / 3))
