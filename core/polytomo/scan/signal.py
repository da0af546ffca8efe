"""From stored values to line integrals: dark, flat, threshold counters, and counts at or under zero."""

from dataclasses import dataclass, replace

import numpy as np

from polytomo.runtime import in_parallel
from polytomo.scan.arrays import StoredArray
from polytomo.scan.attributes import Attributes

BLOCK_VALUES = 1 << 18  # A block's passes stay in the processor's cache.
_MANY = 50  # Times the floor: 25 photons, at which an honest zero has a chance of 1e-11.
_FRAME_BLOCK_VALUES = 1 << 23


@dataclass(frozen=True)
class Measurement:
    """Rays as (bin, view, row, column). `values` are float32 line integrals, 0 where not `valid`.

    `open_beam` broadcasts to them: the counts expected with no object, or None unless the signal is counts.
    """

    values: np.ndarray
    valid: np.ndarray
    open_beam: np.ndarray | None


@dataclass(frozen=True)
class FlatField:
    """What a scan's values are measured against. The arrays are (bin, row, column), after threshold subtraction.

    A value at or under zero is read as `floor`. Whole counts get half a count added, which removes the bias of the
    logarithm; under electronic noise (`noisy_floor`) tiny positive values are raised to the floor as well.
    """

    attributes: Attributes
    usable: np.ndarray
    open_beam: np.ndarray | None = None
    dark: np.ndarray | None = None
    whole: bool = False
    floor: float = 1e-4
    noisy_floor: bool = False

    @classmethod
    def load(cls, attributes: Attributes, arrays: dict[str, StoredArray]) -> "FlatField":
        bins, _, rows, columns = arrays["projections"].shape
        usable = np.ones((bins, rows, columns), bool)
        if "mask" in arrays:
            usable &= ~arrays["mask"].read(dtype=bool)
        if attributes.signal != "counts":
            return cls(attributes, usable)
        dark = _mean_frame(arrays["dark"]) if "dark" in arrays else None
        with np.errstate(invalid="ignore", over="ignore"):
            open_beam = _mean_frame(arrays["flat"]) - (0 if dark is None else dark)
            if attributes.counters == "thresholds":
                usable &= open_beam > 0
                usable[:-1] &= usable[1:].copy()
                subtract_counters(open_beam)
                dark = None if dark is None else subtract_counters(dark)
            open_beam *= np.float32(attributes.flat_scale)
        usable &= (open_beam > 0) & (open_beam < 1e30)
        dark = None if dark is None or not dark.any() else np.where(usable, dark, np.float32(0))
        return cls(attributes, usable, np.where(usable, open_beam, np.float32(1)), dark)

    def with_floor_from(self, sample: np.ndarray, first_row: int) -> "FlatField":
        """Decide once, from a fixed sample of stored values, so that a ray reads the same in any read."""
        if self.attributes.signal == "line_integrals":
            return self
        rows = slice(first_row, first_row + sample.shape[2])
        finite = sample[np.isfinite(sample)]
        level = 1.0
        if self.open_beam is not None and self.usable.any():
            level = float(np.median(self.open_beam[self.usable][:: 1 + self.usable.size // 10_000]))
            if level > 2 and (finite == np.rint(finite)).all():
                return replace(self, whole=True, floor=0.5)
        with np.errstate(invalid="ignore", over="ignore"):
            net = self._net(sample.copy(), (slice(None), None, rows))
        net = net[self.usable[:, None, rows] & np.isfinite(net)]
        floor = min(0.5, 0.005 * level)
        if (net < 0).sum() > 20:
            return replace(self, floor=min(max(floor, 1e-3 * level), -float(np.median(net[net < 0]))), noisy_floor=True)
        return replace(self, floor=max(min(floor, 0.5 * float(net[net > 0].min(initial=np.inf))), 1e-9 * level))

    def readings(self, stored: np.ndarray, first_row: np.ndarray, ceiling: float | None = None) -> Measurement:
        """Convert stored values in place. Values at or over `ceiling` are saturated, and left out."""
        rows = stored.shape[2]
        valid = np.empty(stored.shape, bool)

        def convert(block: slice) -> None:
            window = row_window(first_row[block], rows)
            valid[:, block] = self.usable[window]
            with np.errstate(invalid="ignore", over="ignore", divide="ignore"):
                self._convert(stored[:, block], valid[:, block], window, ceiling)

        in_parallel(convert, view_blocks(stored.shape))
        open_beam = None if self.open_beam is None else self.open_beam[row_window(first_row, rows)]
        return Measurement(stored, valid, open_beam)

    def _convert(self, values: np.ndarray, valid: np.ndarray, window: tuple, ceiling: float | None) -> None:
        if ceiling is not None and not values.max() < ceiling:
            values[values >= ceiling] = np.nan
        if self.attributes.signal != "line_integrals":
            self._net(values, window)
            open_beam = np.float32(1) if self.open_beam is None else self.open_beam[window]
            if not values.min() > 0:
                self._settle_zeros(values, valid, np.broadcast_to(open_beam, values.shape))
            if self.whole:
                values += np.float32(0.5)
            elif self.noisy_floor:
                np.maximum(values, np.float32(self.floor), out=values)
            np.log(np.divide(open_beam, values, out=values), out=values)
        if not np.isfinite(values.sum()):
            valid &= np.isfinite(values)
        if not valid.all():
            np.copyto(values, np.float32(0), where=~valid)

    def _net(self, values: np.ndarray, window: tuple) -> np.ndarray:
        if self.attributes.counters == "thresholds":
            subtract_counters(values)
        if self.dark is not None:
            values -= self.dark[window]
        return values

    def _settle_zeros(self, net: np.ndarray, valid: np.ndarray, open_beam: np.ndarray) -> None:
        valid &= np.isfinite(net)
        zero = (net <= 0) & valid
        if zero.any():
            faulty = _faulty_zeros(net, zero, valid, open_beam, _MANY * self.floor)
            valid &= ~faulty
            if self.attributes.counters == "thresholds":  # Either counter may be at fault, and each feeds two bins.
                valid[:-1] &= ~faulty[1:]
                valid[1:] &= ~faulty[:-1]
            np.copyto(net, np.float32(0 if self.whole else self.floor), where=zero)


def row_window(first_row: np.ndarray, rows: int) -> tuple:
    """An index that takes (bin, row, column) to what broadcasts against these views' (bin, view, row, column)."""
    if (first_row == first_row[:1]).all():
        start = int(first_row[0]) if len(first_row) else 0
        return slice(None), None, slice(start, start + rows)
    return slice(None), first_row[:, None] + np.arange(rows)


def view_blocks(shape: tuple[int, ...]) -> list[slice]:
    bins, views, rows, columns = shape
    step = max(1, BLOCK_VALUES // (bins * rows * columns))
    return [slice(start, start + step) for start in range(0, views, step)]


def subtract_counters(counts: np.ndarray) -> np.ndarray:
    """Threshold counters to bins, in place."""
    for index in range(len(counts) - 1):
        counts[index] -= counts[index + 1]
    return counts


def _mean_frame(array: StoredArray) -> np.ndarray:
    """(bin, row, column): the mean over the frames that have a value, read a few at a time."""
    if len(array.shape) == 3:
        return array.read()
    bins, frames, rows, columns = array.shape
    total, count = np.zeros((bins, rows, columns)), np.zeros((bins, rows, columns), np.int32)
    step = max(1, _FRAME_BLOCK_VALUES // total.size)
    for start in range(0, frames, step):
        block = array.read(slice(None), slice(start, start + step))
        finite = np.isfinite(block)
        total += block.sum(axis=1, dtype=np.float64, where=finite)
        count += finite.sum(axis=1)
    array.forget()
    with np.errstate(invalid="ignore", over="ignore"):
        return (total / count).astype(np.float32)


def _faulty_zeros(
    net: np.ndarray, zero: np.ndarray, valid: np.ndarray, open_beam: np.ndarray, many: float
) -> np.ndarray:
    """Zeros where many photons are expected. Only a ray's own row is asked, so the verdict is the same in any read.

    One or two zeros between bright neighbours are a fault, unless another bin shows a shadow there too. A longer run
    may be metal. A row with no count in any bin is a lost frame.
    """
    faulty = np.zeros(net.shape, bool)
    blank = (zero | ~valid).all(axis=(0, 3))
    if blank.any():
        faulty |= zero & blank[None, :, :, None] & (open_beam > many)
    last = net.shape[3] - 1
    lit = net > many / 2
    beside_light = np.zeros_like(zero)
    beside_light[..., 1:] = lit[..., :-1]
    beside_light[..., :-1] |= lit[..., 1:]
    bins, views, rows, columns = np.nonzero(zero & beside_light)
    if not len(bins):
        return faulty

    def passed(at: np.ndarray) -> np.ndarray:
        """(bin, suspect): the share of the beam that passes at a column, NaN where nothing is known."""
        ray = slice(None), views, rows, at.clip(0, last)
        return np.where(valid[ray] & (at >= 0) & (at <= last), net[ray] / open_beam[ray], np.nan)

    own = bins, np.arange(len(bins))
    left, right = (columns + step * (1 + ~(passed(columns + step)[own] > 0)) for step in (-1, 1))
    around = np.fmin(passed(left), passed(right))
    here, expected = passed(columns), around * open_beam[:, views, rows, columns]
    shadowed = ((here > 0) & (here < 0.5 * around) & (expected > many)).any(axis=0)
    faulty[bins, views, rows, columns] |= (expected[own] > many) & (right - left <= 3) & ~shadowed
    return faulty
