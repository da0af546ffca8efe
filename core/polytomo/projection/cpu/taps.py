"""The inner loops of the upright kernel: weighted sums of z-lines, held in registers, and their transpose.

A step of a ray has two taps: the z-line at `offsets[i]` with `1 − shares[i]`, and its neighbour with `shares[i]`.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from polytomo.projection.cpu.lanes import FAST, FLOAT, WIDTH, inlined, pointer, spread

VECTOR = ir.VectorType(FLOAT, WIDTH)


def _over_taps(vectors: int, back: bool) -> Any:
    """Code for `vectors` vectors of a line: `total = Σ weight · line`, or, if `back`, `line += weight · total`."""

    @intrinsic
    def apply(typing: Any, volume: Any, at: Any, walk: Any, total: Any, into: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
            def line(kind: Any, array: Any, start: Any) -> list[Any]:
                first = pointer(context, builder, kind, array, start, WIDTH)
                return [builder.gep(first, [ir.IntType(64)(k)]) for k in range(vectors)]

            def taps() -> Iterator[tuple[Any, list[Any]]]:
                offsets, shares, first, steps, length, neighbour = cgutils.unpack_tuple(builder, args[2])
                with cgutils.for_range(builder, steps) as loop:
                    step = builder.add(first, loop.index)
                    offset = builder.load(pointer(context, builder, walk[0], offsets, step))
                    share = spread(builder, builder.load(pointer(context, builder, walk[1], shares, step)), WIDTH)
                    start = builder.add(args[1], builder.mul(builder.sext(offset, length.type), length))
                    yield builder.fsub(ir.Constant(VECTOR, [1.0] * WIDTH), share), line(volume, args[0], start)
                    yield share, line(volume, args[0], builder.add(start, neighbour))

            (_scatter if back else _gather)(builder, taps, line(total, args[3], args[4]))

        return types.void(volume, types.int64, walk, total, types.int64), emit

    return apply


def _add_product(builder: Any, address: Any, a: Any, b: Any) -> None:
    builder.store(builder.fadd(builder.load(address, align=4), builder.fmul(a, b, flags=FAST), flags=FAST), address, 4)


def _gather(builder: Any, taps: Callable[[], Iterator[tuple[Any, list[Any]]]], total: list[Any]) -> None:
    """Each of a step's two taps has sums of its own, so that twice as many multiply-adds are in flight."""
    sums = [[cgutils.alloca_once_value(builder, ir.Constant(VECTOR, None)) for _ in total] for _ in range(2)]
    for tap, (weight, line) in enumerate(taps()):
        for running, address in zip(sums[tap], line, strict=True):
            _add_product(builder, running, weight, builder.load(address, align=4))
    for address, lower, upper in zip(total, *sums, strict=True):
        builder.store(builder.fadd(builder.load(lower), builder.load(upper)), address, align=4)


def _scatter(builder: Any, taps: Callable[[], Iterator[tuple[Any, list[Any]]]], total: list[Any]) -> None:
    values = [builder.load(address, align=4) for address in total]
    for weight, line in taps():
        for address, value in zip(line, values, strict=True):
            _add_product(builder, address, weight, value)


def _along_line(back: bool) -> Any:
    one, two, three, four, five = (_over_taps(vectors, back) for vectors in range(1, 6))

    @inlined
    def run(volume: np.ndarray, at: int, walk: tuple[Any, ...], total: np.ndarray, into: int, vectors: int) -> None:
        while vectors > 5:
            five(volume, at, walk, total, into)
            at, into, vectors = at + 5 * WIDTH, into + 5 * WIDTH, vectors - 5
        if vectors == 1:
            one(volume, at, walk, total, into)
        elif vectors == 2:
            two(volume, at, walk, total, into)
        elif vectors == 3:
            three(volume, at, walk, total, into)
        elif vectors == 4:
            four(volume, at, walk, total, into)
        else:
            five(volume, at, walk, total, into)

    return run


gather_lines, scatter_lines = _along_line(back=False), _along_line(back=True)
