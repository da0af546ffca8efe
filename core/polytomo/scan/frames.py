"""The mean of a flat's or a dark's frames, without the frames that disagree with the others."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from polytomo.scan.arrays import StoredArray

_BLOCK_VALUES = 1 << 23
_STRIPS = 8  # Frames are compared in strips of columns, so that an object in the beam shows too.
_STRIP_COLUMNS = 8  # at least
_SIGMAS = 6.0  # Noise alone does not reach this in the strips of a thousand frames.
_DARK_TOLERANCE = 0.005  # Of the open beam. Less changes a line integral of 3 by under 2%.
_FLAT_TOLERANCE = 0.03  # A tube wanders by less between frames.
_DRIFT_SPREADS = 7.0  # Median deviations: a steady drift, or two equal groups of frames, stays within 2.
_UNLIT = 0.5  # A flat frame with under this share of the brightest one's beam had the shutter or an object in it.


@dataclass(frozen=True)
class Frames:
    """`mean` is (bin, row, column). `left_out` numbers the frames that are not in it."""

    mean: np.ndarray
    left_out: tuple[int, ...] = ()


def mean_flat_and_dark(flat: StoredArray, dark: StoredArray | None, usable: np.ndarray) -> tuple[Frames, Frames | None]:
    """Averages the frames that agree with each other over the `usable` pixels."""
    if len(flat.shape) == 3 and (dark is None or len(dark.shape) == 3):
        return Frames(flat.read()), None if dark is None else Frames(dark.read())
    with np.errstate(invalid="ignore", over="ignore", divide="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # A strip may have no value in any frame.
        flats, darks = _Levels.of(flat, usable), None if dark is None else _Levels.of(dark, usable)
        unlit = 0.0 if darks is None else darks.lowest()
        outlying = _outlying_flats(flats, unlit)
        if darks is None:
            return flats.without(outlying), None
        open_beam = np.nanmax(flats.strips, axis=1, keepdims=True) - unlit
        return flats.without(outlying), darks.without(_outlying_darks(darks, open_beam))


@dataclass(frozen=True)
class _Levels:
    """What one pass over the frames finds."""

    array: StoredArray
    mean: np.ndarray  # (bin, row, column), of all frames
    strips: np.ndarray  # (bin, frame, strip): mean values
    noise: np.ndarray  # (bin, 1, strip): the standard deviation of such a mean

    @classmethod
    def of(cls, array: StoredArray, usable: np.ndarray) -> Self:
        columns = usable.shape[2]
        count = int(np.clip(columns // _STRIP_COLUMNS, 1, _STRIPS))
        starts, total, strips, noise = np.arange(count) * columns // count, _Total(usable.shape), [], []

        def by_strip(values: np.ndarray) -> np.ndarray:
            return np.add.reduceat(values.sum(axis=2, dtype=np.float64), starts, axis=2)

        for _, block in _blocks(array):
            total.add(block)
            known = np.isfinite(block) & usable[:, None]
            steps = np.abs(np.diff(block, axis=3, append=block[..., -1:]))
            pixels = by_strip(known)
            strips.append(by_strip(np.where(known, block, 0)) / pixels)
            # The mean step between neighbours is 1.13 standard deviations of one pixel.
            noise.append(by_strip(np.where(known & np.isfinite(steps), steps, 0)) / pixels**1.5)
        typical = np.nanmedian(np.concatenate(noise, axis=1), axis=1, keepdims=True)
        return cls(array, total.mean(), np.concatenate(strips, axis=1), typical)

    def blank(self) -> np.ndarray:
        """Marks the (frame,) that hold only zeros while most others show an offset: lost frames."""
        offset = (np.nanmedian(self.strips, axis=1, keepdims=True) > _SIGMAS * self.noise).any()
        return np.asarray(offset & ~np.nan_to_num(self.strips).any(axis=(0, 2)))

    def lowest(self) -> np.ndarray:
        return np.nanmin(self.strips[:, ~self.blank()], axis=1, keepdims=True)

    def without(self, outlying: np.ndarray) -> Frames:
        if not outlying.any() or outlying.all():
            return Frames(self.mean)
        total = _Total(self.mean.shape)
        for frames, block in _blocks(self.array):
            total.add(block[:, ~outlying[frames]])
        return Frames(total.mean(), tuple(np.flatnonzero(outlying).tolist()))


def _outlying_darks(darks: _Levels, open_beam: np.ndarray) -> np.ndarray:
    """Marks the (frame,) to leave out. Light can only add to a dark, so the lowest frame is right, however few."""
    tolerance = _DARK_TOLERANCE * np.abs(open_beam) + np.sqrt(2) * _SIGMAS * darks.noise
    return darks.blank() | (darks.strips - darks.lowest() > tolerance).any(axis=(0, 2))


def _outlying_flats(flats: _Levels, dark: np.ndarray | float) -> np.ndarray:
    """Marks the (frame,) to leave out: those without beam, and those far from the median of the rest."""
    beam = flats.strips - dark
    totals = np.nansum(beam, axis=(0, 2))
    unlit = totals + _SIGMAS * np.sqrt(np.nansum(flats.noise**2)) < _UNLIT * np.quantile(totals, 0.75)
    median = np.nanmedian(beam[:, ~unlit], axis=1, keepdims=True)
    spread = np.nanmedian(np.abs(beam[:, ~unlit] - median), axis=1, keepdims=True)
    tolerance = np.maximum(_FLAT_TOLERANCE * np.abs(median) + _SIGMAS * flats.noise, _DRIFT_SPREADS * spread)
    return unlit | (np.abs(beam - median) > tolerance).any(axis=(0, 2))


class _Total:
    """A running mean of frames, in which values that are not finite do not count."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._sum, self._count = np.zeros(shape), np.zeros(shape, np.int32)

    def add(self, block: np.ndarray) -> None:
        finite = np.isfinite(block)
        self._sum += block.sum(axis=1, dtype=np.float64, where=finite)
        self._count += finite.sum(axis=1, dtype=np.int32)

    def mean(self) -> np.ndarray:
        return np.divide(self._sum, self._count, out=self._sum).astype(np.float32)


def _blocks(array: StoredArray) -> Iterator[tuple[slice, np.ndarray]]:
    """Reads a few frames at a time, as (bin, frame, row, column)."""
    if len(array.shape) == 3:
        yield slice(0, 1), array.read()[:, None]
    else:
        bins, frames, rows, columns = array.shape
        step = max(1, _BLOCK_VALUES // (bins * rows * columns))
        for start in range(0, frames, step):
            yield slice(start, start + step), array.read(slice(None), slice(start, start + step))
    array.forget()
