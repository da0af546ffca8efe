"""`pixels`: dead, hot, flickering and saturated pixels, and gamma spots. Their rays are left out, never filled in."""

from dataclasses import dataclass
from itertools import islice, product
from typing import Self

import numpy as np
from pydantic import Field

from polytomo.corrections.faulty_pixels import find_faulty_pixels
from polytomo.corrections.pixel_statistics import MOST_SPOTS, along_orbit, pixel_statistics
from polytomo.corrections.row_bands import MOST_VIEWS, row_bands
from polytomo.corrections.step import Corrections, Fitting, Step
from polytomo.corrections.symmetry import spread
from polytomo.errors import InputError
from polytomo.fields import Strict
from polytomo.noise.amplitudes import AmplitudeNoise
from polytomo.scan import Block, Scan

_MANY_FAULTS = 0.05  # Of the pixels. A sound detector has well under 1%.
_LISTED = 32  # Masked pixels that the report names.
_SMALLEST_REGISTER = 255
_PILE_UP = 4  # A clipped value is this many times as common as the one below it, and more.
_SATURATED_FLAT_SHARE = 0.25


class PixelsSettings(Strict):
    saturation: float | None = Field(None, gt=0, description="The stored count at which a pixel saturates")


@dataclass(frozen=True, eq=False, kw_only=True)
class Pixels(Step):
    name = "pixels"
    Settings = PixelsSettings

    frame: list[int]  # the detector's (bin, row, column)
    saturation: float | None = None  # the stored count at which pixels saturate
    faulty: np.ndarray | None = None  # (bin, row, column): pixels to leave out in every view
    spots: np.ndarray | None = None  # single rays to leave out: sorted flat indices into (view, bin, row, column)

    @classmethod
    def check(cls, scan: Scan, settings: PixelsSettings) -> None:
        if settings.saturation and scan.signal != "counts":
            raise InputError(f"corrections: pixels.saturation needs a signal of counts, not {scan.signal}")

    @classmethod
    def fit(cls, fitting: Fitting, settings: PixelsSettings) -> Self:
        scan, usable = fitting.scan, fitting.scan.flat_field.usable
        saturation, warnings = settings.saturation or _saturation(scan), []
        unsaturated = Corrections((*fitting.found.steps, cls(frame=list(usable.shape), saturation=saturation)))
        faulty, spots, left_out, rays = _search(fitting, unsaturated)
        masked = (faulty | _without_flat(scan)).any(axis=0)
        if faulty.mean() > _MANY_FAULTS:
            warnings.append(f"{faulty.mean():.0%} of the detector's pixels seem faulty, and were left out.")
        return cls(
            report={
                "masked": int(masked.sum()),
                "masked_at": np.argwhere(masked)[:_LISTED].tolist(),
                "spots": len(spots),
                "rays_left_out": left_out,
                "share_left_out": left_out / rays,
            },
            warnings=warnings,
            frame=list(usable.shape),
            saturation=saturation,
            faulty=faulty if faulty.any() else None,
            spots=spots if len(spots) else None,
        )

    @property
    def ceiling(self) -> float | None:
        return self.saturation

    def mask(self, valid: np.ndarray, block: Block) -> None:
        if self.faulty is not None:
            valid &= ~block.per_pixel(self.faulty)
        if self.spots is None:
            return
        size = int(np.prod(self.frame))
        starts, stops = np.searchsorted(self.spots, [block.views * size, (block.views + 1) * size])
        for at in np.flatnonzero(stops > starts):
            bins, rows, columns = np.unravel_index(self.spots[starts[at] : stops[at]] % size, self.frame)
            rows = rows - block.first_row[at]
            inside = (rows >= 0) & (rows < block.rows)
            valid[bins[inside], at, rows[inside], columns[inside]] = False


STEP = Pixels


def _search(fitting: Fitting, found: Corrections) -> tuple[np.ndarray, np.ndarray, int, int]:
    """Gives the faulty pixels, the spots, and the number of rays that are left out and that were looked at.

    Each band of rows is judged in views that are spread along the orbit. Other needed views are searched for spots.
    """
    scan, monitor, usable = fitting.scan, fitting.monitor, fitting.scan.flat_field.usable
    order, noise = (
        along_orbit(scan, fitting.views),
        AmplitudeNoise.measure(scan, fitting.found.read(scan, *scan.sample())),
    )
    judged = spread(order, MOST_VIEWS)
    others = order[np.isin(order, fitting.needed) & ~np.isin(order, judged)]
    groups = [judged, *(others[start : start + MOST_VIEWS] for start in range(0, len(others), MOST_VIEWS))]
    passes = list(product(row_bands(scan, fitting.needed_rows), groups))
    fresh = {"faulty": np.zeros(usable.shape, bool), "spots": np.empty(0, np.int64), "tally": np.zeros(3, np.int64)}
    state = {key: np.array(array) for key, array in (monitor.load() or fresh).items()}
    faulty, tally = state["faulty"], state["tally"]  # the passes done, the rays left out, and all rays
    for done, (band, views) in islice(enumerate(passes), tally[0], None):
        part = monitor.part(done / len(passes), (done + 1) / len(passes))
        seen = pixel_statistics(scan, found, views, order, band, noise, part)
        if views is judged:
            verdict = find_faulty_pixels(
                seen, scan.geometry[np.sort(views)], usable[:, band.read.start : band.read.stop]
            )
            faulty[:, band.on_detector] = verdict[:, band.inner]
        kept = np.where(faulty[:, band.on_detector], 0, seen.counts[:, band.inner])
        tally += 1, (len(views) - kept).sum(dtype=np.int64), len(views) * kept.size
        spots = seen.spots[~faulty.reshape(-1)[seen.spots % faulty.size]]
        state["spots"] = np.union1d(state["spots"], spots[: max(0, MOST_SPOTS - len(state["spots"]))])
        monitor.save(lambda: state)
        del seen
    return faulty, state["spots"], int(tally[1]) + len(state["spots"]), int(tally[2])


def _without_flat(scan: Scan) -> np.ndarray:
    """Finds the pixels that the flat shows to be dead, apart from those that the scan masks itself."""
    unusable = ~scan.flat_field.usable
    if "mask" not in scan.arrays:
        return unusable
    return np.asarray(unusable & ~scan.arrays["mask"].read(dtype=bool).reshape(-1, *unusable.shape[1:]).any(axis=0))


def _saturation(scan: Scan) -> float | None:
    """Finds the count at which the detector clips: its type's largest, or a full register that many rays read."""
    flat_field, projections = scan.flat_field, scan.arrays["projections"]
    if not flat_field.whole or flat_field.open_beam is None:
        return None
    views, first_row, rows = scan.sample()
    sample = projections.read_views(views, np.full(len(views), first_row), rows)
    top = float(np.fmax.reduce(sample, axis=None))
    full_register = top >= _SMALLEST_REGISTER and np.log2(top + 1) % 1 == 0
    piled = full_register and (sample == top).sum() > _PILE_UP * ((sample == top - 1).sum() + 1)
    if not piled and (projections.dtype.kind == "f" or projections.dtype.itemsize > 2):
        return None
    ceiling = top if piled else float(np.iinfo(projections.dtype).max)
    flat = flat_field.open_beam / scan.attributes.median_flat_scale
    flat = flat if flat_field.dark is None else flat + flat_field.dark
    flat = flat.sum(axis=0) if scan.attributes.counters == "thresholds" else flat
    if (np.abs(flat - ceiling) < 0.5).mean() > _SATURATED_FLAT_SHARE and (sample == ceiling).any():
        return None  # Leaving out the air would not mend a saturated flat. The inspection warns of it.
    return ceiling
