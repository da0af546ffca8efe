"""Whether a scan lies within what its calibration measured: the count rate, the flat's spectrum and the thickness."""

from collections.abc import Iterator

import numpy as np

from polytomo.calibration.file import Calibration
from polytomo.physics.spectral import water_equivalent_mm
from polytomo.scan import Measurement

_SAME_EXPOSURE = 0.1  # flats that differ by less were taken at the same tube current and frame time
_TELLING_SHIFT = (
    0.004  # of the bins' shares of the flat: a smaller effect of the rate on them cannot be told from drift
)
_NEGLIGIBLE_LOSS = 0.005  # of the counts: it moves water by a few HU
_DRIFTED_SHARE = 0.02  # of a bin's counts: a threshold has then moved by about 0.3 keV
_FASTER = 1.2  # times the calibration's rate, beyond which its loss is an extrapolation
# a job warns if over this share of its shadow is so many times thicker
_THICKER = 1.1
_THICKEST_SHARE = 0.02
_SMOOTHED_COLUMNS = 5  # so that noise alone makes no ray too thick


def relative_rate(calibration: Calibration, flat: np.ndarray, total: float) -> tuple[float, list[str]]:
    """The open beam's count rate over the calibration's, and any doubt of it, for a usual pixel's `flat` (bin,).

    A scan does not state its frame time, so a flat of another level may mean either another frame time or another tube
    current. Pile-up tells which, if it moves enough counts between the bins. Otherwise the current is taken as the
    same.
    """
    level = total / calibration.description.flat_counts
    loss = calibration.description.count_rate_loss
    if abs(np.log(level)) < _SAME_EXPOSURE:
        return level, []
    same_current, same_frame_time = (_share_changes(calibration, flat, total / rate) for rate in (1, level))
    if np.linalg.norm(same_current - same_frame_time) > _TELLING_SHIFT * np.sqrt(len(flat)):
        if np.linalg.norm(same_current) < np.linalg.norm(same_frame_time):
            return 1.0, []
        too_fast = (
            f"The count rate is {level:.2g} times the calibration's, so its loss is extrapolated: calibrate again."
        )
        return level, [too_fast] if level > _FASTER else []
    if abs(loss * (level - 1)) < _NEGLIGIBLE_LOSS:
        return 1.0, []
    return 1.0, [
        f"The flat has {level:.2g} times the calibration's counts. That is taken as another frame time at the same "
        "tube "
        f"current. If the current changed, the count-rate loss of {loss:.1%} did too: calibrate at that current."
    ]


def drift_warnings(calibration: Calibration, flat: np.ndarray, reference: float) -> Iterator[str]:
    changes = _share_changes(calibration, flat, reference)
    worst = int(np.abs(changes).argmax())
    # The median of whole counts is only good to half a count.
    if (np.abs(changes) > _DRIFTED_SHARE + 0.5 / flat).any():
        yield (
            f"The flat's spectrum is not the calibration's: bin {worst} has {changes[worst]:+.1%} of its share of the "
            "counts. The thresholds or the tube have drifted, so HU and mg/mL may be off. Run `polytomo calibrate` "
            "again."
        )


def range_warnings(calibration: Calibration, sample: Measurement) -> tuple[float, list[str]]:
    """The object's thickness as mm of water, from line integrals that are still hardened, and a warning if it is more
    than the calibration covers.
    """
    bins = len(sample.values)
    columns = sample.values.shape[-1]
    run = min(_SMOOTHED_COLUMNS, columns)
    values, valid = (
        array[..., : columns // run * run].reshape(bins, -1, run) for array in (sample.values, sample.valid)
    )
    thickness = water_equivalent_mm(calibration.energies, values.mean(axis=2)[:, valid.all(axis=(0, 2))])
    covered = calibration.description.thickest_mm
    shadow = thickness[thickness > 0.05 * covered]
    thickest = round(float(np.quantile(shadow, 1 - _THICKEST_SHARE)), 1) if len(shadow) else 0.0
    if thickest <= _THICKER * covered:
        return thickest, []
    return thickest, [
        "The object goes beyond the calibration's range of thicknesses: its densest rays attenuate like "
        f"{thickest:.0f} mm "
        f"of water, and the calibration covers {covered:.0f} mm. Values are extrapolated: calibrate with thicker "
        "stacks "
        "or a larger phantom."
    ]


def _share_changes(calibration: Calibration, flat: np.ndarray, reference: float) -> np.ndarray:
    """(bin,): how far each bin's share of the flat is from the calibration's, both at a vanishing rate."""
    now = calibration.loss.corrected(flat, reference)
    then = calibration.loss.corrected(calibration.flat_shares, 1.0)
    return np.asarray(now / now.sum() / (then / then.sum()) - 1)
