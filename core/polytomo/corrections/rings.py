"""`rings`: errors of gain that the flat missed. Each adds a constant to its pixel's line integrals."""

from dataclasses import dataclass
from itertools import islice
from typing import Self

import numpy as np

from polytomo.corrections import symmetry
from polytomo.corrections.pixel_statistics import LEAST_COLUMNS, SECTORS, SectorMeans, along_orbit
from polytomo.corrections.row_bands import MOST_VIEWS, RowBand, row_bands
from polytomo.corrections.step import Fitting, Step
from polytomo.fields import Strict
from polytomo.scan import Block, Measurement, PhotonCounts

_MOST_SECTORS = 24  # More tell a passing edge from a gain error no better.
_SECTOR_VALUES = 1 << 23  # A large band gets fewer sectors, to bound the memory.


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

    scan, found, monitor = fitting.scan, fitting.found, fitting.monitor
    views = symmetry.spread(along_orbit(scan, fitting.views), MOST_VIEWS)
    distances = symmetry.from_axis(found.geometry(scan)[np.sort(views)])
    fresh = {"gains": np.zeros(scan.flat_field.usable.shape, np.float32), "bands": np.zeros(1, np.int64)}
    state = {key: np.array(array) for key, array in (monitor.load() or fresh).items()}
    bands = row_bands(scan, fitting.needed_rows) if scan.shape[3] >= 2 * LEAST_COLUMNS else []
    for done, band in islice(enumerate(bands), state["bands"][0], None):
        means = _sector_means(fitting, views, band, done / len(bands))
        for index in range(scan.bins):
            monitor.progress((done + index / scan.bins) / len(bands), "corrections")
            state["gains"][index, band.on_detector] = estimate_gains(means[:, index], distances)[band.inner]
        state["bands"] += 1
        monitor.save(lambda: state)
        del means
    return state["gains"]


def _sector_means(fitting: Fitting, views: np.ndarray, band: RowBand, progress: float) -> np.ndarray:
    frame = fitting.scan.bins, len(band.read), fitting.scan.shape[3]
    sectors = SectorMeans(views, int(np.clip(_SECTOR_VALUES // np.prod(frame), SECTORS, _MOST_SECTORS)), frame)
    for block, first_row, rows in band.blocks(fitting.scan, views):
        fitting.monitor.progress(progress, "corrections")
        sectors.add(fitting.found.read(fitting.scan, block, first_row, rows), block, first_row - band.read.start)
    return sectors.means()
