"""Counts that the detector clipped, and the marks that it writes where it has no pixel. They are part of `pixels`."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from polytomo.corrections.fitting import Fitting
from polytomo.corrections.pixels import PixelsSettings
from polytomo.corrections.step import Step
from polytomo.findings import Finding
from polytomo.scan import Scan
from polytomo.statistics.significance import cutoff

_PILE_UP = 3.0  # times the rays within two standard deviations under it: clipping at the mean count gives 1
_LEAST_ROUGHNESS = 0.2  # The lower quartile of the size of standard noise is 0.32.
_SATURATED_FLAT_SHARE = 0.25  # of the pixels; gaps between chips take fewer


@dataclass(frozen=True, eq=False, kw_only=True)
class Saturation(Step):
    name = "saturation"
    evidence = "sample"
    option = "pixels"
    Settings = PixelsSettings

    count: float  # the stored value from which on rays are left out

    @classmethod
    def fit(cls, fitting: Fitting, settings: PixelsSettings, forced: bool) -> Self | None:
        """Leave out the rays at the limit. Where the flat is at it too, nothing tells what the open beam was."""
        scan = fitting.scan
        if settings.saturation:
            return cls(count=settings.saturation)
        if scan.signal != "counts":
            return None
        usable = fitting.sample.block.per_pixel(scan.flat_field.usable)
        stored = np.where(usable, fitting.sample.stored, np.nan)
        dtype = scan.arrays["projections"].dtype
        # Detectors mark gaps and known faults with the largest two values of a wide type.
        limit = float(np.iinfo(dtype).max - (dtype.itemsize > 2)) if dtype.kind in "iu" else np.inf
        for values in stored if scan.flat_field.whole else ():
            for top in dict.fromkeys(
                float(np.fmax.reduce(part, None, initial=0)) for part in (values, values[values < limit])
            ):
                if _piles_up(values, top) and _flat_is_at(scan, top):
                    fitting.findings.append(_refusal(top, float((values == top).mean())))
                    return None
                if _piles_up(values, top) and not (stored[stored < limit] > top).any():
                    limit = min(limit, top)
        if not np.isfinite(limit) or _flat_is_at(scan, limit):
            return None
        share = float((stored >= np.float32(limit)).mean())
        fault = f"{share:.1%} of the rays read {limit:.10g} or more, where the detector saturates or has no pixel."
        return cls(count=limit, fault=fault if share else "")

    @property
    def ceiling(self) -> float | None:
        return self.count


STEP = Saturation


def _refusal(top: float, share: float) -> Finding:
    return Finding.refusal(
        "saturation",
        f"The counts are clipped at {top:g}, where the detector seems to saturate, and so is the flat: {share:.1%} of "
        "the rays read exactly that, which biases all values. Lower the exposure, or take the flat at a lower one and "
        "give the scan its flat_scale.",
    )


def _piles_up(counts: np.ndarray, top: float) -> bool:
    """Tell whether far more rays (view, row, column) read `top` than photon noise would put there."""
    piled = counts == top
    just_under = (counts < top) & (counts >= top - 2 * np.sqrt(top))
    return bool(piled.sum() > _PILE_UP * just_under.sum() + cutoff() ** 2) and _has_photon_noise(counts, piled)


def _has_photon_noise(counts: np.ndarray, piled: np.ndarray) -> bool:
    """Tell counts without noise, whose air also reads one value, by their being smooth along some axis."""
    amplitudes = 2 * np.sqrt(np.where(piled, np.nan, counts).clip(0))  # Photon noise gives them a deviation of 1.
    roughness = [np.abs(np.diff(amplitudes, 4, axis=axis)) / np.sqrt(70) for axis in (1, 2)]
    known = [part[np.isfinite(part)] for part in roughness]
    return all(np.quantile(part, 0.25) > _LEAST_ROUGHNESS for part in known if len(part))


def _flat_is_at(scan: Scan, count: float) -> bool:
    flat_field = scan.flat_field
    assert flat_field.open_beam is not None
    flat = flat_field.open_beam / scan.attributes.median_flat_scale
    flat = flat if flat_field.dark is None else flat + flat_field.dark
    flat = flat.sum(axis=0, keepdims=True) if scan.attributes.counters == "thresholds" else flat
    return bool((np.abs(flat - count) < np.sqrt(count)).mean(axis=(1, 2)).max() > _SATURATED_FLAT_SHARE)
