"""Resampling between a ray's slices and its rows, under a tent that may have a flat top.

The rows of a tilted column are not evenly spaced: row r lies at r / (1 + r·bend). A bend of None stands for even
spacing, and compiles to nothing.
"""

from typing import Any

import numpy as np

from polytomo.projection.cpu.lanes import (
    WIDTH,
    absolute,
    between,
    clipped,
    counting,
    floor,
    inlined,
    load,
    most,
    pick,
    store,
    window_start,
)

f32 = np.float32


@inlined
def warped(index: Any, bend: Any) -> Any:
    """Returns the position of an index, or of a vector of them."""
    if bend is None:
        return index
    return index / (index * bend + f32(1))


@inlined
def _unwarped(position: Any, bend: Any, count: int) -> Any:
    """Inverts `warped`. Positions far outside the `count` entries are held, which keeps them from the pole."""
    if bend is None:
        return position
    held = clipped(position, warped(f32(-2 * WIDTH), bend), warped(f32(count + 2 * WIDTH), bend))
    return held / (f32(1) - held * bend)


@inlined
def _stretch(bend: Any, count: int) -> Any:
    """Bounds the factor by which a bend changes the spacing of `count` entries, either way."""
    if bend is None:
        return f32(1)
    nearest = f32(1) - abs(bend) * f32(count + 2 * WIDTH)
    return f32(1) / (nearest * nearest)


@inlined
def covered(start: Any, end: Any, reach: Any, limit: int, bend: Any) -> tuple[int, int]:
    """Finds the indices under `limit` whose positions lie within `reach` of the stretch from `start` to `end`."""
    low, high = _unwarped(min(start, end) - reach, bend, limit), _unwarped(max(start, end) + reach, bend, limit)
    return int(clipped(low + f32(1), f32(0), f32(limit))), int(clipped(high + f32(1), f32(0), f32(limit)))


@inlined
def resample(
    to: tuple[Any, ...],
    source: tuple[Any, ...],
    origin: Any,
    step: Any,
    scale: Any,
    reach: Any,
    bins: int,
) -> None:
    """Adds `Σⱼ clip(reach − scale·|origin + step·warped(i) − warped(j)|, 0, 1) · source[j]` to `to[i]`, in every bin.

    Each side is an array, where its first bin starts, the stride between bins, a run of indices, and their bend.
    """
    target, write, target_stride, start, stop, to_bend = to
    values, read, value_stride, low, high, bend = source
    radius = reach / scale
    extent, stretch = radius * _stretch(bend, high), _stretch(bend, high) * _stretch(to_bend, stop)
    behind = f32(WIDTH - 1) * min(min(step / stretch, step * stretch) - f32(1), f32(0))
    shifts = f32(WIDTH - 1) * max(step * stretch - f32(1), f32(0)) - behind + f32(2) * extent
    if WIDTH < 16 and shifts <= 4:  # without AVX-512, a permute costs several loads
        for i in range(start, stop, WIDTH):
            centre = _unwarped(origin + warped(f32(i), to_bend) * step, bend, high)
            j = clipped(np.floor(centre + (behind + f32(1) - extent)), f32(low - WIDTH), f32(high))
            sides = (target, write + i, target_stride), (values, read + int(j), value_stride)
            tent = warped(counting() + i, to_bend) * step + origin, scale, reach, low, high, bend
            _add_shifted(*sides, counting() + j, tent, bins, shifts > 3)
        return
    taps = int(np.ceil(f32(2) * extent))
    for i in range(start, stop, WIDTH):
        ends = origin + warped(f32(i), to_bend) * step, origin + warped(f32(i + WIDTH - 1), to_bend) * step
        begin, end = covered(*ends, radius, high, bend)
        place = warped(counting() + i, to_bend) * step + origin
        lowest = most(floor(_unwarped(place - radius, bend, high) + f32(1)), low)
        base = window_start(max(begin, low), end)
        while base < end:
            tent = place, scale, reach, base, min(end, base + 2 * WIDTH), bend
            sides = (target, write + i, target_stride), (values, read + base, value_stride)
            if taps <= 2:
                _add_taps(*sides, lowest, tent, bins, False)
            else:
                for tap in range(0, min(taps, high - low), 3):
                    _add_taps(*sides, lowest + tap, tent, bins, True)
            base += 2 * WIDTH


@inlined
def _add_taps(
    to: tuple[Any, ...], source: tuple[Any, ...], j: Any, tent: tuple[Any, ...], bins: int, three: bool
) -> None:
    """Adds taps j and j + 1, and perhaps j + 2, to one vector in every bin."""
    (target, write, target_stride), (values, read, value_stride) = to, source
    index, first, second, third = j - tent[3], _weight(j, *tent), _weight(j + 1, *tent), _weight(j + 2, *tent)
    for _ in range(bins):
        low, high = load(values, read), load(values, read + WIDTH)
        total = load(target, write) + first * pick(low, high, index) + second * pick(low, high, index + 1)
        store(target, write, total + third * pick(low, high, index + 2) if three else total)
        read, write = read + value_stride, write + target_stride


@inlined
def _add_shifted(
    to: tuple[Any, ...], source: tuple[Any, ...], j: Any, tent: tuple[Any, ...], bins: int, four: bool
) -> None:
    """Adds three or four loads, each one further on. They hold all lanes' taps where rows are about a slice apart."""
    (target, write, target_stride), (values, read, value_stride) = to, source
    first, second, third, fourth = (
        _weight(j, *tent),
        _weight(j + 1, *tent),
        _weight(j + 2, *tent),
        _weight(j + 3, *tent),
    )
    for _ in range(bins):
        total = load(target, write) + first * load(values, read) + second * load(values, read + 1)
        total = total + third * load(values, read + 2)
        store(target, write, total + fourth * load(values, read + 3) if four else total)
        read, write = read + value_stride, write + target_stride


@inlined
def _weight(j: Any, place: Any, scale: Any, reach: Any, start: int, stop: int, bend: Any) -> Any:
    return between(j, start, stop, clipped(reach - absolute(place - warped(j, bend)) * scale, 0, 1))
