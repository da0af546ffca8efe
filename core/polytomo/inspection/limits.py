"""Warnings of what the data cannot hold, and of a result that fits them poorly. Its values may look plausible."""

from collections.abc import Iterator, Sequence

import numpy as np

from polytomo.findings import Finding
from polytomo.geometry import Orbit
from polytomo.geometry.missing_directions import MissingDirections
from polytomo.geometry.orbit import TURN
from polytomo.inspection.examination import Examination
from polytomo.noise.model import STARVED_COUNTS, NoiseModel
from polytomo.scan import Measurement

STARVED_SHARE = 0.02  # of a bin's rays through the object; fewer lie behind small dense parts, and bias little
MISFIT_OVER_NOISE = 2.0  # clean data exceed their noise a little, by the voxels' own error
MISFIT_SHARE = 0.02  # of the data's RMS: a smaller excess does no harm, however quiet the scan
SEAM_ERROR = 0.03  # of the object's mean, which is the accuracy that region means are held to
_LISTED_RUNS = 6
# One cause gives one warning. These are the codes whose fault, if it stays, would also set off a later one.
_CAUSES_OF_STARVATION = {"signal", "dark", "starvation"}
_CAUSES_OF_MISFIT = {
    "missing_directions",
    "signal",
    "saturation",
    "clipping",
    "dark",
    "flat",
    "orientation",
    "rotation",
}
_CAUSES_OF_MISFIT |= {"flux", "axis", "rings", "thresholds", "motion", "metal"}


def limits_of_scan(
    found: Examination,
    orbit: Orbit,
    missing: MissingDirections,
    unseen: np.ndarray,
    first_slice: int,
    noise_model: NoiseModel,
    sample: Measurement,
) -> Iterator[Finding]:
    """Warn of what the geometry and a sample of the data show. `unseen` marks the slices that no ray crosses."""
    if found.support.truncated:
        message = (
            "The object is wider than the detector sees (truncated projections): values may be off, most at its edge."
        )
        yield Finding.warning("truncation", message)
    if unseen.any():
        yield Finding.warning("unseen", f"No ray crosses slices {_runs(unseen, first_slice)}: they are left at zero.")
    poor, share = missing
    if (poor & ~unseen).any():
        message = (poor.all() and _short_arc(orbit, share)) or (
            f"Slices {_runs(poor & ~unseen, first_slice)} were poorly seen: up to {share:.0%} of the ray directions "
            "are missing there, as in a wide cone, a steep helix or beyond the end of a scan. Do not measure in them."
        )
        yield Finding.warning("missing_directions", message)
    if noise_model.starved > STARVED_SHARE and not _warned_of(_CAUSES_OF_STARVATION, found.findings):
        yield Finding.warning(
            "starvation",
            f"Photon starvation: {noise_model.starved:.0%} of one bin's rays through the object are starved, with "
            f"under {STARVED_COUNTS:g} counts expected. Dense parts read low in that bin, and may streak.",
        )
    if (empty := ~np.asarray(sample.valid.any(axis=(1, 2, 3)))).any():
        yield Finding.warning("unseen", f"Bins {_runs(empty)} have no usable rays: their values were not measured.")


def poor_fit(
    residuals: Sequence[float | None], misfits: Sequence[float | None], bins: Sequence[int], known: Sequence[Finding]
) -> Iterator[Finding]:
    """Warn if the result fits the data worse than noise explains, unless a `known` finding names the cause."""
    bad = {
        index: misfit
        for index, residual, misfit in zip(bins, residuals, misfits, strict=True)
        if residual and misfit and misfit > MISFIT_OVER_NOISE and residual * np.sqrt(1 - misfit**-2) > MISFIT_SHARE
    }
    if bad and not _warned_of(_CAUSES_OF_MISFIT, known):
        yield Finding.warning(
            "misfit",
            f"The result fits the data worse than noise explains, by {max(bad.values()):.1f} times in bins {list(bad)}."
            " Check the geometry, the axis and the flat; motion, metal, beam hardening and too few views do this too.",
        )


def visible_seam(seam_error: float | None) -> Iterator[Finding]:
    """Warn if two tasks disagree where they meet."""
    if seam_error and seam_error > SEAM_ERROR:
        message = f"Two segments differ by {seam_error:.1%} of the object's mean at a seam: try fewer segments."
        yield Finding.warning("seam", message)


def _warned_of(codes: set[str], findings: Sequence[Finding]) -> bool:
    return any(finding.code in codes and finding.outcome == "warning" for finding in findings)


def _short_arc(orbit: Orbit, share: float) -> str | None:
    """Return the warning of missing directions in the words that fit a short arc, or None if the arc is not short."""
    needed = TURN if orbit.displaced else np.pi + orbit.fan
    if not orbit.regular or orbit.arc >= needed - orbit.step:
        return None
    return (
        f"The views cover an arc of {np.degrees(orbit.arc):.0f}°, short of the {np.degrees(needed):.0f}° needed, so up "
        f"to {share:.0%} of the ray directions are missing: expect limited-angle smears."
    )


def _runs(marked: np.ndarray, first: int = 0) -> str:
    """List the first few runs of marked indices, counted from `first`, such as "0 to 3, 9"."""
    edges = first + np.flatnonzero(np.diff(np.r_[False, marked, False])).reshape(-1, 2)
    runs = [f"{start} to {stop - 1}" if stop - start > 1 else str(start) for start, stop in edges]
    return ", ".join(runs[:_LISTED_RUNS]) + (" and more" if len(runs) > _LISTED_RUNS else "")
