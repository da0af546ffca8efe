"""Resampling between a ray's slices and its rows, under a tent that may have a flat top."""

from typing import Any

import numpy as np

from polytomo.projection.cpu.lanes import (
    WIDTH,
    absolute,
    between,
    counting,
    floor,
    inlined,
    least,
    load,
    most,
    pick,
    store,
    window_start,
)

f32 = np.float32


@inlined
def covered(start: Any, step: Any, count: int, reach: Any, limit: int) -> tuple[int, int]:
    """The indices under `limit` that lie within `reach` of the stretch from `start` on over `count` steps."""
    end = start + step * f32(count - 1)
    low, high = max(min(start, end) - reach + f32(1), f32(0)), min(max(start, end) + reach + f32(1), f32(limit))
    return int(min(low, f32(limit))), int(max(high, f32(0)))


@inlined
def resample(
    to: tuple[Any, ...],
    start: int,
    stop: int,
    source: tuple[Any, ...],
    low: int,
    high: int,
    origin: Any,
    step: Any,
    scale: Any,
    reach: Any,
    bins: int,
) -> None:
    """In every bin, `to[i] += Σⱼ clip(reach − scale·|origin + i·step − j|, 0, 1) · source[j]` for `low <= j < high`.

    Each side is an array, where the first bin starts in it, and the stride between bins.
    """
    (target, write, target_stride), (values, read, value_stride) = to, source
    radius = reach / scale
    shifts = f32(WIDTH - 1) * abs(step - f32(1)) + f32(2) * radius
    if WIDTH < 16 and shifts <= 4:  # without AVX-512, a permute costs several loads
        lead = min(f32(WIDTH - 1) * (step - f32(1)), f32(0)) + f32(1) - radius
        for i in range(start, stop, WIDTH):
            j = min(max(np.floor(origin + f32(i) * step + lead), f32(low - WIDTH)), f32(high))
            sides = (target, write + i, target_stride), (values, read + int(j), value_stride)
            tent = (counting() + i) * step + origin, scale, reach, low, high
            _add_shifted(*sides, counting() + j, tent, bins, shifts > 3)
        return
    taps = int(np.ceil(f32(2) * radius))
    for i in range(start, stop, WIDTH):
        begin, end = covered(origin + f32(i) * step, step, WIDTH, radius, high)
        place = (counting() + i) * step + origin
        lowest = most(floor(place + (f32(1) - radius)), low)
        base = window_start(max(begin, low), end)
        while base < end:
            tent = place, scale, reach, base, min(end, base + 2 * WIDTH)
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
    """Taps j and j + 1, and perhaps j + 2, of one vector in every bin."""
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
    """Where rows are about a slice apart, three or four loads, each one further on, hold the taps of all lanes."""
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
def _weight(j: Any, place: Any, scale: Any, reach: Any, start: int, stop: int) -> Any:
    return between(j, start, stop, least(most(reach - absolute(place - j) * scale, 0), 1))
