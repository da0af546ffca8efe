"""Threshold counters that the scan takes for bins. That has one meaning, so every job subtracts them.

A counter holds every photon of the next one. So it never reads less, it shares all of the next one's noise, and what
it holds beyond has the noise of just that many photons. Bins share no photons, and charge sharing only a few.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np

from polytomo.corrections.fitting import Fitting
from polytomo.corrections.step import Step
from polytomo.fields import Strict
from polytomo.noise.robust import robust_sigma
from polytomo.physics import Energies
from polytomo.scan import Block, PhotonCounts
from polytomo.scan.flat_field import subtract_counters
from polytomo.statistics.significance import FALSE_ALARMS, LEAST_COLUMNS, cutoff

_TOLERANCE = 1.6  # the factor within which the noise must be that of counters. Bins miss it by over 3.
_NOISELESS = 0.2  # as variance over mean. Photons give 1, and rounding a few counts under 0.1.
_CLOSE_FLATS = 0.1  # as an RMS of logarithms: the model of the tube gives each bin's share so closely


@dataclass(frozen=True, eq=False, kw_only=True)
class Counters(Step):
    name = "counters"
    evidence = "sample"

    @classmethod
    def fit(cls, fitting: Fitting, settings: Strict, forced: bool) -> Self | None:
        if not _are_counters(fitting):
            return None
        fault = (
            "The bins are threshold counters, each of which holds all the photons of the next, though the scan lacks "
            'the attribute "counters": "thresholds".'
        )
        return cls(report={"subtracted": True}, fault=fault)

    def mask(self, valid: np.ndarray, block: Block) -> None:
        valid[:-1] &= valid[1:].copy()

    def apply_to_counts(self, measured: PhotonCounts, block: Block) -> None:
        subtract_counters(measured.counts)
        flat = subtract_counters(measured.flat.copy())
        measured.valid &= flat > 0
        measured.flat = np.where(flat > 0, flat, np.float32(1))


STEP = Counters


def _are_counters(fitting: Fitting) -> bool:
    scan = fitting.scan
    if scan.signal != "counts" or scan.bins < 2 or scan.attributes.counters == "thresholds":
        return False
    flats = scan.flat_field.typical_open_beam
    stated_so = any(below[1] >= above[1] for below, above in pairwise(scan.energies.bins_kev or ()))
    if stated_so or not (np.diff(flats) < 0).all():
        return False
    measured = fitting.measured(keep_counts=True)
    assert measured.counts is not None
    counts = np.where(measured.valid.all(axis=0), measured.counts, np.nan)
    if measured.whole and scan.flat_field.dark is None and (np.diff(counts, axis=0) > 0).mean() > 10 * FALSE_ALARMS:
        return False
    open_beam = measured.open_beam / flats[:, None, None, None]
    noise, level = _noise(counts / open_beam)
    if noise.shape[1] < (cutoff() / np.log(_TOLERANCE)) ** 2 * 2:
        return False
    if robust_sigma(noise[0]) ** 2 < _NOISELESS * np.median(level[0]):
        return _flats_are_cumulative(flats, scan.energies)
    return _share_noise(noise, level)


def _noise(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the noise and the counts as (bin, ray), at the detector's ends, where the object has the least detail.

    Second differences across the detector remove the object and the beam's flicker. They are taken in the direction
    in which it has less detail. Differences between views remove the pixels' own gains.
    """
    width = min(2 * LEAST_COLUMNS, counts.shape[3])
    ends = np.concatenate([counts[..., :width], counts[..., -width:]], axis=1)
    directions = [ends, ends.swapaxes(2, 3)] if counts.shape[2] >= 3 else [ends]
    ends = min(directions, key=lambda along: robust_sigma(np.diff(along[0], 2)))
    ends = ends.reshape(len(ends), 2, -1, *ends.shape[2:])
    noise = (np.diff(np.diff(ends, axis=2), 2) / np.sqrt(12)).reshape(len(counts), -1)
    level = ((ends[:, :, 1:] + ends[:, :, :-1])[..., 1:-1] / 2).reshape(len(counts), -1)
    known = np.isfinite(noise).all(axis=0)
    return noise[:, known], level[:, known]


def _share_noise(noise: np.ndarray, level: np.ndarray) -> bool:
    """Tell whether each bin holds all of the next one's noise, and beyond it the noise of its further photons."""
    calm = np.abs(noise[0]) <= cutoff() * robust_sigma(noise[0])  # Larger differences are edges of the object.
    noise = noise[:, calm]
    level = level[:, calm].mean(axis=1)
    variance = (noise**2).mean(axis=1)
    if not ((variance > 0).all() and (np.diff(level) < 0).all() and level[-1] > 0):
        return False
    shared = (noise[:-1] * noise[1:]).mean(axis=1) / variance[1:]
    further = (np.diff(noise, axis=0) ** 2).mean(axis=1) / -np.diff(level) / (variance / level)[1:]
    return all(1 / _TOLERANCE < np.median(found) < _TOLERANCE for found in (shared, further))


def _flats_are_cumulative(flats: np.ndarray, energies: Energies) -> bool:
    """Tell whether the flats are what the stated tube gives to counters, and not what it gives to bins."""
    if energies.spectrum is None or energies.bins_kev is None:
        return False
    shares = energies.flux()
    as_bins = np.std(np.log(flats / shares))
    as_counters = np.std(np.log(flats / shares[::-1].cumsum()[::-1]))
    return bool(as_counters < min(_CLOSE_FLATS, as_bins / 3))
