"""`rings`: errors of gain that the flat missed. Each adds a constant to its pixel's line integrals."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from polytomo.corrections import symmetry
from polytomo.corrections.noise import robust_sigma
from polytomo.corrections.pixel_statistics import LEAST_COLUMNS, SECTORS, SectorMeans, along_orbit
from polytomo.corrections.step import Corrections, Fitting, Step
from polytomo.fields import Strict
from polytomo.scan import Block, Measurement, PhotonCounts, Scan

_MOST_SECTORS, _SECTOR_VALUES = 24, 1 << 23
_VISIBLE_GAIN = 0.008
_MANY_SPIKES = 0.004
_ADVICE_PIXELS = 4096


@dataclass(frozen=True, eq=False, kw_only=True)
class Rings(Step):
    """The errors correct the flat if they were fitted to plain logarithms of counts, and else the line integrals."""

    name = "rings"

    gains: np.ndarray  # (bin, row, column): what each pixel's gain error adds to a line integral
    corrects_flat: bool

    @classmethod
    def fit(cls, fitting: Fitting, settings: Strict) -> Self:
        gains = _gain_errors(fitting)
        return cls(
            report={
                "rms_gain_error": float(np.sqrt(np.mean(gains**2))),
                "largest_gain_error": float(np.abs(gains).max()),
            },
            gains=gains,
            corrects_flat=fitting.scan.signal == "counts" and fitting.calibration is None,
        )

    def apply_to_counts(self, measured: PhotonCounts, block: Block) -> None:
        if self.corrects_flat:
            measured.flat = measured.flat * np.exp(-block.per_pixel(self.gains))

    def apply_to_line_integrals(self, measured: Measurement, block: Block) -> None:
        if self.corrects_flat:
            return
        measured.values -= block.per_pixel(self.gains)
        if measured.open_beam is not None:  # So that a method that fits the counts loses the rings too.
            measured.open_beam = measured.open_beam * np.exp(-block.per_pixel(self.gains))


STEP = Rings


def _gain_errors(fitting: Fitting) -> np.ndarray:
    from polytomo.corrections.gains import estimate_gains  # It loads scipy, which most jobs can do without.

    scan, found, views, monitor = fitting.scan, fitting.found, fitting.views, fitting.monitor
    frame = scan.flat_field.usable.shape
    count = int(np.clip(_SECTOR_VALUES // np.prod(frame), SECTORS, _MOST_SECTORS))
    sectors = SectorMeans(along_orbit(scan, views), count, frame)
    blocks = list(scan.blocks(views))
    for done, (block, first_row, rows) in enumerate(blocks):
        monitor.progress(done / len(blocks), "corrections")
        sectors.add(found.read(scan, block, first_row, rows), block, first_row)
    means, distances = sectors.means(), symmetry.from_axis(found.geometry(scan)[views])
    gains = np.zeros(frame, np.float32)
    for index in range(scan.bins if frame[2] >= 2 * LEAST_COLUMNS else 0):
        monitor.progress(1, "corrections")
        gains[index] = estimate_gains(means[:, index], distances)
    return gains


def rings_advice(scan: Scan, found: Corrections, views: np.ndarray) -> str | None:
    """A warning, if the middle rows have ripples or spikes that stay on their pixels all along the orbit."""
    if len(views) < 4 * SECTORS or scan.shape[3] < 4 * LEAST_COLUMNS:
        return None
    rows = int(np.clip(_ADVICE_PIXELS // (scan.bins * scan.shape[3]), 1, scan.shape[2]))
    sectors = SectorMeans(along_orbit(scan, views), SECTORS, (scan.bins, rows, scan.shape[3]))
    sectors.add(found.read(scan, views, (scan.shape[2] - rows) // 2, rows), views, 0)
    means = sectors.means().reshape(SECTORS, -1, scan.shape[3])
    distances = symmetry.from_axis(found.geometry(scan)[views])
    steps = np.abs(np.diff(distances))
    means[..., 1:-1][..., np.abs(np.diff(steps)) > 0.02 * steps[1:]] = np.nan  # A gap between chips bends a row too.
    with np.errstate(invalid="ignore", over="ignore"):
        size = _ripple(means) or _spikes(means, distances)
    if not size:
        return None
    return f"Pixels differ from the flat by about {size:.1%} in gain, which draws rings. Add the correction `rings`."


def _ripple(means: np.ndarray) -> float:
    """Gains add up over the sectors, and cancel under alternating signs; noise and the object do neither."""
    rough = np.diff(means, 4) / np.sqrt(70)
    shared, chance = robust_sigma(rough.mean(axis=0)), robust_sigma((rough[::2] - rough[1::2]).mean(axis=0) / 2)
    size = float(np.sqrt(max(shared**2 - chance**2, 0)))
    places = np.isfinite(rough).all(axis=0)
    if places.any(axis=0).sum() < 4 * LEAST_COLUMNS:  # In so few columns, most may lie at an edge of the object.
        return 0.0
    return size if size > _VISIBLE_GAIN and shared > chance * (1.1 + 8 / np.sqrt(places.sum())) else 0.0


def _spikes(means: np.ndarray, distances: np.ndarray) -> float:
    """The size of lone spikes, if they are too many for a wire or a tube."""
    bends = np.diff(means, 2)
    shapes = np.stack([bends[..., :-2], -bends[..., 1:-1] / 2, bends[..., 2:]])
    middle = np.sort(shapes, axis=1)[:, SECTORS // 2 - 1 : SECTORS // 2 + 1]
    heights = np.nan_to_num(np.maximum(middle.min(axis=(0, 1)), -middle.max(axis=(0, 1)))).clip(0)
    chance = robust_sigma(np.diff(shapes[1], axis=0)) / np.sqrt(2 * SECTORS)
    steady = (np.sign(shapes[1]) == np.sign(shapes[1, 0])).all(axis=0) & (heights > max(_VISIBLE_GAIN, 3.5 * chance))
    steady &= (np.abs(distances[2:-2]) > 3) & (symmetry.at_mirror(heights, distances[2:-2]) < heights / 2)
    return float(np.median(heights[steady])) if steady.sum() > max(2, _MANY_SPIKES * steady.size) else 0.0
