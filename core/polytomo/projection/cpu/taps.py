"""The inner loops of the strip kernel: weighted sums of z-lines, held in registers, and their transpose."""

from collections.abc import Callable, Iterator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from polytomo.projection.cpu.lanes import FAST, FLOAT, WIDTH, inlined, pointer, spread

VECTOR = ir.VectorType(FLOAT, WIDTH)
ZEROS, ONES = ir.Constant(VECTOR, None), ir.Constant(VECTOR, [1.0] * WIDTH)

Taps = Iterator[tuple[Any, Any]]  # each tap's weight, and its offset in the volume


def upright_taps(builder: Any, read: Callable[[int, Any], Any], walk: list[Any]) -> Taps:
    """Emits the two taps of each step: the z-line at `offsets[i]` with `1 − shares[i]`, and its neighbour.

    The walk is: offsets, shares, where they start, the count of steps, a z-line's length, the neighbour's offset.
    """
    first, steps, length, neighbour = walk[2:]
    with cgutils.for_range(builder, steps) as loop:
        step = builder.add(first, loop.index)
        start, share = builder.mul(builder.sext(read(0, step), length.type), length), read(1, step)
        share = spread(builder, share, WIDTH)
        yield builder.fsub(ONES, share), start
        yield share, builder.add(start, neighbour)


def leaning_taps(builder: Any, read: Callable[[int, Any], Any], walk: list[Any]) -> Taps:
    """Emits the taps of each step on a few z-lines from `cells[i]` on. Lane l lies at `shares[i] + drift[l]` in them.

    The walk is: cells, shares, the count of steps, the count of z-lines, the offsets to the next step and to the next
    z-line, and the drift. What lies beyond the first or last z-line falls on that one.
    """
    steps, count, advance, neighbour, drift = walk[2:]
    one, passed = count.type(1), cgutils.alloca_once(builder, VECTOR)
    with cgutils.for_range(builder, steps) as loop:
        cell = builder.sext(read(0, loop.index), count.type)
        start = builder.add(builder.mul(cell, neighbour), builder.mul(loop.index, advance))
        place = builder.fadd(spread(builder, read(1, loop.index), WIDTH), drift)
        first, second = _unit(builder, place), _unit(builder, builder.fsub(place, ONES))
        yield builder.fsub(ONES, first), start
        yield builder.fsub(first, second), builder.add(start, neighbour)
        builder.store(second, passed)
        last = builder.sub(count, one)
        with cgutils.for_range(builder, last, start=count.type(2)) as line:
            beyond = _unit(builder, builder.fsub(place, spread(builder, builder.sitofp(line.index, FLOAT), WIDTH)))
            yield builder.fsub(builder.load(passed), beyond), builder.add(start, builder.mul(line.index, neighbour))
            builder.store(beyond, passed)
        yield builder.load(passed), builder.add(start, builder.mul(last, neighbour))


def _unit(builder: Any, value: Any) -> Any:
    """Clips to the range from 0 to 1."""
    value = builder.select(builder.fcmp_ordered(">", value, ZEROS), value, ZEROS)
    return builder.select(builder.fcmp_ordered("<", value, ONES), value, ONES)


def _over_taps(taps_of: Callable[..., Taps], vectors: int, back: bool) -> Any:
    """Builds `total = Σ weight · volume` for so many vectors at once or, if `back`, `volume += weight · total`.

    Each side is an array, where its first vector starts, and the stride between its vectors.
    """

    @intrinsic
    def apply(typing: Any, volume: Any, walk: Any, total: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
            voxels, steps, sums = (cgutils.unpack_tuple(builder, arg) for arg in args)

            def addresses(kind: Any, side: list[Any], offset: Any) -> list[Any]:
                array, start, stride = side
                starts = [builder.add(start, builder.mul(stride, stride.type(k))) for k in range(vectors)]
                return [pointer(context, builder, kind[0], array, builder.add(at, offset), WIDTH) for at in starts]

            def read(field: int, step: Any) -> Any:
                return builder.load(pointer(context, builder, walk[field], steps[field], step))

            taps = ((weight, addresses(volume, voxels, at)) for weight, at in taps_of(builder, read, steps))
            (_scatter if back else _gather)(builder, taps, addresses(total, sums, ir.IntType(64)(0)))

        return types.void(volume, walk, total), emit

    return apply


def _add_product(builder: Any, address: Any, a: Any, b: Any) -> None:
    builder.store(builder.fadd(builder.load(address, align=4), builder.fmul(a, b, flags=FAST), flags=FAST), address, 4)


def _gather(builder: Any, taps: Iterator[tuple[Any, list[Any]]], total: list[Any]) -> None:
    """Sums alternate taps apart, so that twice as many multiply-adds are in flight."""
    sums = [[cgutils.alloca_once_value(builder, ZEROS) for _ in total] for _ in range(2)]
    for tap, (weight, line) in enumerate(taps):
        for running, address in zip(sums[tap % 2], line, strict=True):
            _add_product(builder, running, weight, builder.load(address, align=4))
    for address, lower, upper in zip(total, *sums, strict=True):
        builder.store(builder.fadd(builder.load(lower), builder.load(upper)), address, align=4)


def _scatter(builder: Any, taps: Iterator[tuple[Any, list[Any]]], total: list[Any]) -> None:
    values = [builder.load(address, align=4) for address in total]
    for weight, line in taps:
        for address, value in zip(line, values, strict=True):
            _add_product(builder, address, weight, value)


def over_vectors(taps_of: Callable[..., Taps], back: bool) -> Any:
    """Builds the loop for any count of vectors. It takes five at a time, whose sums fill the registers."""
    one, two, three, four, five = (_over_taps(taps_of, vectors, back) for vectors in range(1, 6))

    @inlined
    def run(volume: tuple[Any, ...], walk: tuple[Any, ...], total: tuple[Any, ...], vectors: int) -> None:
        while vectors > 5:
            five(volume, walk, total)
            volume = volume[0], volume[1] + 5 * volume[2], volume[2]
            total, vectors = (total[0], total[1] + 5 * total[2], total[2]), vectors - 5
        if vectors == 1:
            one(volume, walk, total)
        elif vectors == 2:
            two(volume, walk, total)
        elif vectors == 3:
            three(volume, walk, total)
        elif vectors == 4:
            four(volume, walk, total)
        else:
            five(volume, walk, total)

    return run
