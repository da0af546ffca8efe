"""Warnings that some of a result's values may be wrong, though they look plausible."""

from collections.abc import Iterator, Sequence

import numpy as np

from polytomo.geometry.orbit import TURN
from polytomo.pipeline.loading import Loader
from polytomo.scan import Measurement

STARVED_SHARE = 0.02
MISFIT_OVER_NOISE, MISFIT_SHARE = 2.0, 0.02
SEAM_ERROR = 0.03


def scan_warnings(loader: Loader, sample: Measurement) -> Iterator[str]:
    orbit, grid = loader.orbit, loader.grid
    if loader.domain.truncated:
        yield "The object is wider than the detector sees (truncated projections): values may be off, most at its edge."
    needed = TURN if abs(sum(orbit.reach_mm)) > 0.3 * orbit.radius_mm else np.pi + orbit.fan
    if orbit.regular and orbit.arc < needed - max(np.radians(2), 1.01 * orbit.step):
        covered, full = np.degrees([orbit.arc, needed])
        yield f"The views cover an arc of {covered:.0f}°, short of the {full:.0f}° needed: expect limited-angle smears."
    if (unseen := ~loader.reach.crossed((0, grid.shape[0]))).any():
        yield f"No ray crosses slices {_runs(unseen)}: they are left at zero."
    if (poor := _poorly_seen(loader) & ~unseen).any():
        yield f"Slices {_runs(poor)} were poorly seen, from too few directions: do not measure in them."
    if loader.noise_model.starved > STARVED_SHARE:
        yield (
            f"Photon starvation: {loader.noise_model.starved:.0%} of a bin's rays through the object are starved,"
            " with under 2 counts expected. Dense parts read low in that bin, and may streak."
        )
    if (empty := ~np.asarray(sample.valid.any(axis=(1, 2, 3)))).any():
        yield f"Bins {_runs(empty)} have no usable rays: their values were not measured."


def fit_warnings(
    residuals: Sequence[float | None], misfits: Sequence[float | None], bins: Sequence[int]
) -> Iterator[str]:
    """`misfits` are the RMS residuals over the noise's. Clean data exceed it a little, by the voxels' own error."""
    bad = {
        index: misfit
        for index, residual, misfit in zip(bins, residuals, misfits, strict=True)
        if residual and misfit and misfit > MISFIT_OVER_NOISE and residual * np.sqrt(1 - misfit**-2) > MISFIT_SHARE
    }
    if bad:
        yield (
            f"The result fits the data worse than noise explains, by {max(bad.values()):.1f} times in bins {list(bad)}."
            " Check the geometry, the axis and the flat; motion, metal, beam hardening and too few views do this too."
        )


def seam_warnings(seam_error: float | None) -> Iterator[str]:
    if seam_error and seam_error > SEAM_ERROR:
        yield f"Two segments differ by {seam_error:.1%} of the object's mean at a seam: try fewer segments."


def _poorly_seen(loader: Loader) -> np.ndarray:
    """(slice,): whether its middle misses directions that the scan has for other slices."""
    orbit, (low, high), z = loader.orbit, loader.geometry.axis_heights(), loader.grid.coordinates(0)
    sectors, slack = int(np.clip(np.pi / orbit.step / 2, 1, 12)), 0.499 * loader.grid.voxel_mm[0]
    sector = (orbit.angle % np.pi / np.pi * sectors).astype(int) % sectors
    poor = np.zeros(len(z), bool)
    for views in (sector == index for index in np.unique(sector) if orbit.regular):
        poor |= np.searchsorted(np.sort(low[views]), z + slack) <= np.searchsorted(np.sort(high[views]), z - slack)
    return poor


def _runs(marked: np.ndarray) -> str:
    """Such as "0 to 3, 9", and no more than a few."""
    edges = np.flatnonzero(np.diff(np.r_[False, marked, False])).reshape(-1, 2)
    runs = [f"{start} to {stop - 1}" if stop - start > 1 else str(start) for start, stop in edges]
    return ", ".join(runs[:6]) + (" and more" if len(runs) > 6 else "")
