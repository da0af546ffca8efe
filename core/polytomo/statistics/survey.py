"""The one pass over a job's rays. All that the corrections and the inspection judge by is gathered in it."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from polytomo.checkpoints import Steps
from polytomo.geometry import Geometry, Orbit
from polytomo.geometry.orbit import TURN, wrapped
from polytomo.imaging.means import spread
from polytomo.monitor import Monitor, State
from polytomo.runtime import MB, in_parallel
from polytomo.scan import Block, Measurement, Scan
from polytomo.statistics.binning import Binned, Cells
from polytomo.statistics.outliers import AmplitudeNoise, Frames, amplitudes
from polytomo.statistics.pixels import BAND_PIXELS, GROSS_ERROR, SECTORS, PixelStatistics
from polytomo.statistics.sample import BLOCK_VALUES, Convert, Sample
from polytomo.statistics.significance import cutoff

COARSE_COLUMNS = 128  # about so many cells across show an object's outline, its materials and its motion
_HELD_VALUES = 1 << 22  # Each kind of binned rays is made coarser until it has no more values.
_MOST_SPOTS = 1 << 23  # 64 MB of them, which every task is handed
_PROFILE_ROWS = 8  # They cut the noise to a third.
_FINE_VIEWS = 512
_MOST_SECTORS = 4 * SECTORS  # More tell a passing edge from an error of gain no better.
# What is held for each value of a block, of a band of pixels and of the binned rays, with the fits that use them.
_BYTES_PER_BLOCK_VALUE = 28
_BYTES_PER_BAND_PIXEL = 1200
_BYTES_PER_CELL = 28
_BYTES_PER_PIXEL = 40


@dataclass(frozen=True, eq=False)
class Layout:
    """Which rays a survey reads, and how it bins them."""

    scan: Scan
    views: np.ndarray  # in an order in which neighbours look alike
    rows: range
    sector: np.ndarray  # of each of `views`
    cells: dict[str, Cells]

    @classmethod
    def of(cls, scan: Scan, views: np.ndarray, rows: range) -> "Layout":
        orbit = Orbit.of(scan.geometry[views])
        stored_steps = np.abs(wrapped(np.diff(orbit.angle)))
        if len(views) > 1 and np.median(stored_steps) > 2 * orbit.step:
            order = np.argsort(orbit.order)
            views = views[order]
            orbit = orbit[order]
        pixels = scan.bins * len(rows) * scan.shape[3]
        sectors = SECTORS * max(1, min(_MOST_SECTORS, len(views) // 2, 2 * _HELD_VALUES // pixels) // SECTORS)
        start = orbit.gaps[orbit.gaps[:, 1].argmax()].sum() if len(orbit.gaps) else 0
        rank = np.argsort(np.argsort((orbit.angle - start) % TURN, kind="stable"))
        cells = _cells(scan.geometry, scan.bins, views, orbit, rows)
        return cls(scan, views, rows, rank * sectors // len(views), cells)

    def memory_mb(self) -> float:
        """Return the most memory that the survey and the fits to it take, beside the open scan."""
        bins, views, rows, columns = self.scan.shape
        pixels = bins * len(self.rows) * columns
        held = (8 * self._sectors + _BYTES_PER_PIXEL) * pixels
        held += 8 * bins * sum(cells.size for cells in self.cells.values())
        reading = _BYTES_PER_BLOCK_VALUE * min(max(BLOCK_VALUES, bins * columns), bins * views * rows * columns)
        judging = _BYTES_PER_BAND_PIXEL * min(BAND_PIXELS, pixels // bins)
        fitting = _BYTES_PER_CELL * bins * max(cells.size for cells in self.cells.values())
        return (held + max(reading, judging, fitting)) / MB

    def empty(self) -> dict[str, np.ndarray]:
        """Return the totals of a survey that has read nothing yet."""
        frame = self.scan.bins, len(self.rows), self.scan.shape[3]
        tally = np.min_scalar_type(len(self.views))
        return {
            "sums": np.zeros((self._sectors, *frame), np.float32),
            "counts": np.zeros((self._sectors, *frame), tally),
            **{name: np.zeros(frame, np.int32) for name in ("bright", "dark", "lost")},
            "spots": np.empty(0, np.int64),
            **{name: np.zeros((2, self.scan.bins, *cells.shape), np.float32) for name, cells in self.cells.items()},
        }

    def blocks(self) -> list[tuple[np.ndarray, Block]]:
        """Return blocks that cover the survey, each with its places in `views`. They follow the stored chunks."""
        return [
            (places, Block(self.views[places], np.full(len(places), first_row), rows))
            for places, first_row, rows in self.scan.blocks(np.arange(len(self.views)), BLOCK_VALUES, self.rows)
        ]

    @property
    def _sectors(self) -> int:
        return SECTORS * (int(self.sector.max()) // SECTORS + 1)


@dataclass(frozen=True, eq=False)
class Survey:
    """The line integrals are plain logarithms, of counts from which a calibration has taken the pixels' differences."""

    pixels: PixelStatistics
    spots: np.ndarray  # gamma spots, which nothing else here holds: sorted flat indices into (view, bin, row, column)
    profiles: Binned  # every view, in up to three bands of rows
    fine: Binned  # the middle turns, with the columns as fine as memory allows
    coarse: Binned  # the whole scan, in cells that are about square
    weights: np.ndarray  # (bin,): each bin's open-beam count, or ones where the signal is not counts

    @classmethod
    def of(cls, layout: Layout, totals: State, noise: AmplitudeNoise, weights: np.ndarray) -> "Survey":
        """Make the survey from what `read_totals` gave. No pixel with a gross error has a say in air or the axis."""
        tallies = {name: totals[name] for name in ("sums", "counts", "bright", "dark", "lost")}
        pixels = PixelStatistics(len(layout.views), slice(layout.rows.start, layout.rows.stop), noise=noise, **tallies)
        suspect = pixels.on_detector(np.abs(pixels.errors) > GROSS_ERROR)
        profiles, fine, coarse = (Binned.of(cells, totals[name]) for name, cells in layout.cells.items())
        return cls(pixels, totals["spots"], profiles.without(suspect), fine.without(suspect), coarse, weights)

    @property
    def views(self) -> np.ndarray:
        """The views that were read, in an order in which neighbours look alike."""
        return self.profiles.cells.views


def read_totals(
    layout: Layout, sample: Sample, convert: Convert, noise: AmplitudeNoise, monitor: Monitor
) -> dict[str, np.ndarray]:
    """Read each ray of the layout once, and return the totals that `Survey.of` takes."""
    blocks = layout.blocks()
    steps = Steps(monitor)
    totals = steps.state
    if not steps.done:
        totals.update(layout.empty())
    reader = _Reader(blocks, sample, convert)
    for number in steps.each(range(len(blocks)), "corrections"):
        places, block = blocks[number]
        measured, before, after = reader.with_neighbours(number)
        rows = slice(block.first_row[0] - layout.rows.start, block.first_row[0] - layout.rows.start + block.rows)
        totals["lost"][:, rows] += len(places) - measured.valid.sum(axis=1, dtype=np.int32)
        search = partial(_search, measured, before, after, block, layout, noise, totals)
        spots = np.concatenate(in_parallel(search, range(layout.scan.bins)))
        totals["spots"] = np.union1d(totals["spots"], spots[: _MOST_SPOTS - len(totals["spots"])])
        sectors = layout.sector[places]
        edges = np.flatnonzero(np.diff(sectors, prepend=-1, append=-1))
        for start, stop in itertools.pairwise(edges):
            totals["sums"][sectors[start], :, rows] += measured.values[:, start:stop].sum(axis=1)
            totals["counts"][sectors[start], :, rows] += measured.valid[:, start:stop].sum(1, totals["counts"].dtype)
        for name, cells in layout.cells.items():
            cells.add(measured, block, totals[name])
    return totals


def _search(
    measured: Measurement,
    before: np.ndarray,
    after: np.ndarray,
    block: Block,
    layout: Layout,
    noise: AmplitudeNoise,
    totals: State,
    index: int,
) -> np.ndarray:
    """Tally one bin's outlying rays, and take its gamma spots out of `measured`. Return the spots' flat indices."""
    first_row = int(block.first_row[0])
    amplitude = amplitudes(measured.values[index], measured.valid[index])
    with np.errstate(invalid="ignore", over="ignore"):
        found = Frames(amplitude, index, first_row, noise).outliers(cutoff(len(layout.views)))
        for name, chosen in (("bright", found.scores > 0), ("dark", found.scores < 0)):
            np.add.at(
                totals[name][index], (found.rows[chosen] + first_row - layout.rows.start, found.columns[chosen]), 1
            )
        bright = found.where(found.scores > cutoff(math.prod(layout.scan.shape)))
        if not len(bright.views) or len(layout.views) < 3:
            return np.empty(0, np.int64)
        frames = Frames(np.concatenate([before[index], amplitude, after[index]]), index, first_row, noise)
        views, rows, columns = frames.spots(bright._replace(views=bright.views + before.shape[1]))
    views = views - before.shape[1]
    measured.valid[index, views, rows, columns] = False
    measured.values[index, views, rows, columns] = 0
    bins, count, *frame = layout.scan.shape
    return np.ravel_multi_index((block.views[views], index, first_row + rows, columns), (count, bins, *frame))


class _Reader:
    """Reads blocks in turn, one ahead, so that the first and last view of each can be compared with the next one."""

    def __init__(self, blocks: list[tuple[np.ndarray, Block]], sample: Sample, convert: Convert) -> None:
        self._blocks = [block for _, block in blocks]
        self._sample = sample
        self._convert = convert
        self._ahead: dict[int, Measurement] = {}
        self._last_views: dict[int, np.ndarray] = {}

    def with_neighbours(self, number: int) -> tuple[Measurement, np.ndarray, np.ndarray]:
        """Return a block's rays, and the amplitudes of the view before it and the view after it, where there is one."""
        measured = self._ahead.pop(number, None) or self._read(number)
        before = after = measured.values[:, :0]
        if self._continues(number - 1):
            before = (
                self._last_views[number - 1] if number - 1 in self._last_views else _view(self._read(number - 1), -1)
            )
        if self._continues(number):
            self._ahead = {number + 1: self._read(number + 1)}
            after = _view(self._ahead[number + 1], 0)
        self._last_views = {number: _view(measured, -1)}
        return measured, before, after

    def _continues(self, number: int) -> bool:
        pair = self._blocks[number : number + 2] if number >= 0 else []
        return len(pair) == 2 and pair[0].first_row[0] == pair[1].first_row[0]

    def _read(self, number: int) -> Measurement:
        return self._convert(self._sample.read(self._blocks[number]), self._blocks[number])


def _view(measured: Measurement, place: int) -> np.ndarray:
    return amplitudes(measured.values[:, [place]], measured.valid[:, [place]])


def _cells(geometry: Geometry, bins: int, views: np.ndarray, orbit: Orbit, rows: range) -> dict[str, Cells]:
    """Lay out the profiles, the fine cells and the coarse cells, in that order."""
    columns = geometry.detector.columns
    row_mm, column_mm = geometry.pixel_at_axis_mm
    coarse_width = max(1, round(columns / COARSE_COLUMNS))

    def profiles(width: int) -> Cells:
        height = min(len(rows), _PROFILE_ROWS)
        middles = np.array([1 / 2] if len(rows) < 3 * height else [1 / 2, 1 / 6, 5 / 6])
        starts = rows.start + np.rint(middles * len(rows) - height / 2).astype(int)
        return Cells.of(geometry, views, starts, height, width)

    def fine(width: int) -> Cells:
        along = np.argsort(orbit.order)
        from_middle = np.abs(np.cumsum(orbit.spacing[along]) - orbit.spacing.sum() / 2)
        some = views[np.sort(spread(along[from_middle <= max(TURN, from_middle.min())], _FINE_VIEWS))]
        bands = max(4, _HELD_VALUES * width // (bins * len(some) * columns))
        return Cells.filling(geometry, some, rows, -(-len(rows) // bands), width)

    def coarse(width: int) -> Cells:
        some = views[orbit.spread(max(columns // width, COARSE_COLUMNS // 2))]
        return Cells.filling(geometry, some, rows, max(1, round(width * column_mm / row_mm)), width)

    def fitting(cells: Iterator[Cells]) -> Cells:
        return next(one for one in cells if bins * one.size <= _HELD_VALUES or one.shape[2] <= COARSE_COLUMNS // 2)

    return {
        "profiles": fitting(map(profiles, itertools.count(1))),
        "fine": fitting(map(fine, itertools.count(1))),
        "coarse": fitting(map(coarse, itertools.count(coarse_width))),
    }
