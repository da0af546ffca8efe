"""Values that were cut off at a limit: many rays then hold exactly the same value, at one end of the range."""

import numpy as np

from polytomo.inspection.finding import Finding
from polytomo.inspection.sample import Sample
from polytomo.noise.robust import robust_sigma

_LEAST_SHARE, _LEAST_RAYS = 0.001, 12  # Fewer clipped rays change no region's mean by 1%.
_PILE_UP = 5.0  # Rounding the smooth top of a profile makes its last value at most 3.2 times as common as the next.
_NEXT_VALUES = 4
_SATURATED_PILE_UP = 3.0  # Over the rays within two standard deviations under it: clipping at the mean gives 1.
_LEAST_ROUGHNESS = 0.2  # The lower quartile of the size of standard noise is 0.32.
_DARK_SIGMAS, _DARK_SHARE = 5.0, 0.01  # A strip lies under the dark if by so much of its noise and of the open beam.
_STRIP_COLUMNS = 4


def clipped_shadows(sample: Sample) -> Finding | None:
    """Finds a limit on the deepest shadows. Counts of zero are no such limit: they are photon starvation."""
    scan, sign = sample.scan, 1 if sample.scan.signal == "line_integrals" else -1
    counts = scan.measure(*sample.window).counts if scan.signal == "counts" else None
    for index, stored in enumerate(sample.stored):
        limit, piled = _pile(sign * stored)
        if piled.any() and (counts is None or np.median(counts[index][piled]) > scan.flat_field.floor):
            return Finding(
                f"The projections are clipped at {sign * limit + 0:.4g}{_where(sample, index)}"
                f": {piled.mean():.1%} of the rays read exactly that, so dense parts read too low. "
                "Export the projections without a limit. If no photon passed there, raise the dose or the voltage.",
                ("misfit",),
            )
    return None


def saturated(sample: Sample) -> Finding | None:
    """Finds noisy counts whose brightest rays all read the same, and were not left out by `pixels`."""
    for index, stored in enumerate(sample.stored if sample.scan.flat_field.whole else ()):
        limit, piled = _pile(stored)
        just_under = (stored < limit) & (stored >= limit - 2 * np.sqrt(abs(limit)))
        if piled.sum() > _SATURATED_PILE_UP * just_under.sum() and _has_photon_noise(np.where(piled, np.nan, stored)):
            return Finding(
                f"The counts are clipped at {limit:g}{_where(sample, index)}, where the detector seems to saturate: "
                f"{piled.mean():.1%} of the rays read exactly that, which biases all values. Lower the exposure. "
                f'If the flat is not saturated, give the correction `pixels` the setting "saturation": {limit:g}.',
                ("truncation", "misfit"),
            )
    return None


def dark_too_bright(sample: Sample) -> Finding | None:
    """Finds shadows that read less than the dark, which then cannot have been taken without the beam."""
    scan = sample.scan
    if scan.flat_field.dark is None or scan.shape[3] < _STRIP_COLUMNS:
        return None
    counted = scan.measure(*sample.window)
    _, first_row, rows = sample.window
    usable = scan.flat_field.usable[:, None, first_row : first_row + rows]
    shares = np.where(usable, counted.counts / counted.flat, 1)[..., : scan.shape[3] // _STRIP_COLUMNS * _STRIP_COLUMNS]
    for index, share in enumerate(shares):
        strips = share.reshape(*share.shape[:2], -1, _STRIP_COLUMNS)
        means = np.median(strips, axis=3).mean(axis=1)
        lit_views = np.quantile(means, 0.9, axis=1, keepdims=True) > 0
        noise = robust_sigma(np.diff(share)[share[..., 1:] + share[..., :-1] < 0]) / np.sqrt(rows * _STRIP_COLUMNS)
        under = lit_views & (means < -_DARK_SHARE - _DARK_SIGMAS * noise)
        if under.sum() >= _LEAST_RAYS and (under.mean(axis=0) > 0).sum() > 1:
            return Finding(
                f"The deepest shadows read less than the dark{_where(sample, index)}, by {-np.median(means[under]):.1%}"
                " of the open beam, so all values read too high. Was the dark taken with the beam on, or was it "
                "subtracted already?",
                ("starvation", "misfit"),
            )
    return None


def _pile(values: np.ndarray) -> tuple[float, np.ndarray]:
    """Gives the largest of (view, row, column), and marks the rays that pile up at it, if any do.

    Clipped rays form plateaus, and outnumber those at the next values. Data without noise may do either, but not both.
    """
    top = float(np.fmax.reduce(values, axis=None))
    piled = values == top
    on_plateau = piled[..., :-2] & piled[..., 1:-1] & piled[..., 2:]
    if on_plateau.sum() < max(_LEAST_RAYS, _LEAST_SHARE * values.size):
        return top, np.zeros_like(piled)
    next_counts = np.unique(values[values < top], return_counts=True)[1][-_NEXT_VALUES:]
    return top, piled & (len(next_counts) == _NEXT_VALUES and piled.sum() > _PILE_UP * next_counts.mean())


def _has_photon_noise(counts: np.ndarray) -> bool:
    """Tells simulated counts without noise, whose air also reads one value: they are smooth along some axis."""
    amplitudes = 2 * np.sqrt(counts.clip(0))  # Photon noise gives them a standard deviation of 1.
    roughness = [np.abs(np.diff(amplitudes, 4, axis=axis)) / np.sqrt(70) for axis in range(3)]
    known = [part[np.isfinite(part)] for part in roughness]
    return all(np.quantile(part, 0.25) > _LEAST_ROUGHNESS for part in known if len(part))


def _where(sample: Sample, index: int) -> str:
    return f" in bin {index}" * (sample.scan.bins > 1)
