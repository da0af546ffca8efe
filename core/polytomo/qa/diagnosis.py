"""From failed checks to their causes. One fault fails several checks, and is named once."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from polytomo.qa import checks as kinds
from polytomo.qa.report import STANDARD_ERRORS, Check, Finding, Rings, Vial, rounded
from polytomo.qa.slab import Slab
from polytomo.result.hounsfield import hounsfield_doubts
from polytomo.result.reader import Result

_ALIKE = 0.3  # errors that differ between the bins by less than this share of the largest have no spectral cause
_MOST_WRONG = 1 / 3  # of the vials; if more fail, the fault is the scanner's
_DRIFTING, _GROSS = 0.5, 2  # tolerances: once water is off by the first, a vial is blamed only beyond the second
_RECALIBRATE = "Calibrate the detector again, and repeat the scan."


def wrong_vials(vials: Mapping[str, Vial], checks: Sequence[Check]) -> list[str]:
    """The vials that fail while water and most other vials read right, and unlike the vials of the same material."""
    if _failed(checks, kinds.WATER, kinds.WATER_CHANGE):
        return []
    of_vials = [check for check in checks if _is_of_a_vial(check)]
    failing = list(dict.fromkeys(check.subject for check in of_vials if not check.passed))
    judged = len({check.subject for check in of_vials})
    if len(failing) > max(_MOST_WRONG * judged, 2 if judged > 4 else 1):
        return []
    drifting = any(check.tolerances_off > _DRIFTING for check in checks if check.name == kinds.WATER)
    # A material that reads in a vial which is otherwise right is cross-talk in the decomposition, not its contents.
    telling = [check for check in of_vials if check.unit == "HU" or check.aim > 0]
    blamed = {check.subject for check in telling if check.tolerances_off > (_GROSS if drifting else 1)}
    return [name for name in failing if name in blamed and not _like_its_peers(name, vials)]


def findings(
    result: Result,
    slab: Slab,
    checks: Sequence[Check],
    rings: Rings | None,
    vials: Mapping[str, Vial],
    wrong: Sequence[str],
) -> Iterator[Finding]:
    unscaled = _failed(checks, kinds.SCALE)
    water = unscaled or _failed(checks, kinds.WATER) or _failed(checks, kinds.WATER_CHANGE)
    ringed = _failed(checks, kinds.RINGS)
    unexplained = [
        check
        for check in checks
        if not check.passed and (check.name == kinds.SLOPE or (_is_of_a_vial(check) and check.subject not in wrong))
    ]
    if unscaled:
        yield Finding(
            cause="not_calibrated",
            message="The result has no HU scale, since its bins do not fit an ideal detector. Make a calibration with "
            "`polytomo calibrate`, and give it to the job.",
        )
    elif water:
        yield _water_finding(result, slab, [check for check in checks if check.name == water[0].name])
    elif unexplained:
        yield _concentration_finding(result, unexplained)
    if ringed and rings:
        where = "all slices" if rings.slice is None else f"slice {rings.slice}"
        yield Finding(
            cause="ring",
            message=f"A ring of {rings.hu:+.0f} HU lies {rings.radius_mm:.3g} mm from the axis of rotation, in "
            f"{rings.channel} and {where}. A detector pixel responds otherwise than its flat or its calibration says. "
            "Take a new flat, calibrate again, or mask the pixel.",
        )
    for name in wrong:
        yield _vial_finding(name, vials[name], [one for one in checks if _is_of_a_vial(one) and one.subject == name])
    if (uneven := _failed(checks, kinds.UNIFORMITY)) and not water and not ringed:
        yield Finding(
            cause="non_uniform",
            message=f"The phantom is not uniform: its periphery less its centre is {_worst(uneven)}. Beam hardening, "
            "scatter and a flat that no longer holds all do that.",
        )
    noisy = _failed(checks, kinds.NOISE, kinds.SCAN_NOISE_CHANGE, kinds.NOISE_CHANGE, kinds.TEXTURE_CHANGE)
    if noisy and not water and not ringed:
        yield Finding(
            cause="noise",
            message=f"The {noisy[0].name.removesuffix(' against baseline')} is {_worst(noisy[:1])}. "
            "Check the tube's output, the exposure and the number of views.",
        )
    if blurred := _failed(checks, kinds.RESOLUTION, kinds.RESOLUTION_CHANGE):
        yield Finding(
            cause="resolution",
            message=f"The resolution is off: the TTF falls to a half at {_worst(blurred)}. "
            "Check the geometry, above all the axis's offset, and the focal spot.",
        )


def _water_finding(result: Result, slab: Slab, water: Sequence[Check]) -> Finding:
    """A shift of the thresholds moves each bin's spectrum, and so its HU, by another amount. Little else does that."""
    seen = f"Water reads {_worst([check for check in water if not check.passed])}."
    if result.energies.calibrated is None and water[0].name == kinds.WATER:
        doubts = hounsfield_doubts(result) or ["The bins' spectra are not those that the scan's thresholds imply."]
        advice = "The result has no calibration: make one with `polytomo calibrate`, and give it to the job."
        return Finding(cause="not_calibrated", message=" ".join([seen, *doubts, advice]))
    errors = np.array([check.value - check.aim for check in water[: slab.bins]])
    if slab.bins > 1 and any(
        np.ptp(one) < _ALIKE * np.abs(one).max() for one in (errors, errors * slab.water_per_mm[:-1])
    ):
        return Finding(
            cause="water_offset",
            message=f"{seen} All bins are off alike, so the tube's output has changed since the flat was taken, or the "
            "phantom is not filled with water. Take a new flat.",
        )
    pattern = f" The bins are off by {', '.join(f'{error:+.0f}' for error in errors)} HU." if slab.bins > 1 else ""
    return Finding(
        cause="threshold_drift",
        message=f"{seen}{pattern} The spectrum that is counted has changed: the energy thresholds have drifted, unless "
        f"the tube's voltage or filter was changed. {_RECALIBRATE}",
    )


def _concentration_finding(result: Result, failed: Sequence[Check]) -> Finding:
    listed = "; ".join(f"{check.name}: {_worst([check])}" for check in failed[:3])
    seen = f"Water is within its tolerance, but the vials are off in a way that no wrong filling explains ({listed})."
    if result.energies.calibrated is None:
        return Finding(cause="not_calibrated", message=f"{seen} Calibrate, unless the list is wrong.")
    return Finding(
        cause="concentrations",
        message=f"{seen} Unless the list is another phantom's, the energy thresholds have drifted a little, which "
        f"shows first at a K edge. {_RECALIBRATE}",
    )


def _vial_finding(name: str, vial: Vial, checks: Sequence[Check]) -> Finding:
    failed = [check for check in checks if not check.passed]
    failed = [check for check in failed if check.name != kinds.VIAL_CHANGE] or failed
    readings = [
        f"{rounded(check.value)} mg/mL of {check.name.removesuffix(' in vial')} instead of {rounded(check.aim)}"
        if check.unit == "mg/mL"
        else f"{round(check.value)} HU instead of {round(check.aim)} in {check.channel}"
        for check in failed
    ]
    y, x = vial.center_mm
    return Finding(
        cause="wrong_vial",
        message=f"The vial {name!r} at y = {y:.1f}, x = {x:.1f} mm is wrong: it reads {', and '.join(readings)}. "
        "Water reads right, so check this vial's contents, label and place.",
    )


def _like_its_peers(name: str, vials: Mapping[str, Vial]) -> bool:
    """Whether every other vial of this one's solutes is off by the same share, and clearly so."""

    def solutes(vial: Vial) -> set[str]:
        return set(vial.stated or {}) - {"water"}

    def off(vial: Vial) -> tuple[float, float]:
        expected = (vial.expected_hu or [0])[-1] or 1.0
        return vial.hu[-1] / expected - 1, vial.standard_error[-1] / abs(expected)

    own = solutes(vials[name])
    peers = [off(vial) for other, vial in vials.items() if other != name and own and solutes(vial) == own]
    share = off(vials[name])[0]
    return bool(peers) and all(
        abs(theirs) > STANDARD_ERRORS * error and abs(theirs - share) < abs(share) / 2 for theirs, error in peers
    )


def _is_of_a_vial(check: Check) -> bool:
    return check.name in (kinds.VIAL, kinds.VIAL_CHANGE) or check.unit == "mg/mL"


def _failed(checks: Sequence[Check], *names: str) -> list[Check]:
    return [check for check in checks if check.name in names and not check.passed]


def _worst(checks: Sequence[Check]) -> str:
    check = max(checks, key=lambda one: abs(one.value - one.aim))
    return f"{rounded(check.value)} {check.unit} in {check.subject}, where {check.allowed} is allowed".replace(
        "  ", " "
    )
