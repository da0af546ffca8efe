"""Vectors of floats for numba, with arithmetic, loads, stores and permutes.

numba's own vectoriser cannot keep sums in registers across gathered lines, so the kernels say what they mean. LLVM
lowers these to whatever the processor has. Arrays are flat, and nothing here checks bounds.
"""

import operator
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils, codegen, config
from numba.extending import intrinsic as numba_intrinsic
from numba.extending import models, overload, register_model

_CHOSEN = config.CPU_FEATURES  # type: ignore[attr-defined]
_FEATURES = (codegen.get_host_cpu_features() if _CHOSEN is None else _CHOSEN).split(",")
WIDTH = 16 if "+avx512f" in _FEATURES else 8
FLOAT, INDEX = ir.FloatType(), ir.IntType(32)
FAST = ("contract", "nsz", "arcp")

# Kernels allocate nothing, so reference counting is off: its atomic updates cost more than a short ray.
_OPTIONS: dict[str, Any] = {"fastmath": set(FAST), "error_model": "numpy", "_nrt": False}
kernel: Callable[[Callable[..., Any]], Any] = numba.njit(nogil=True, cache=True, **_OPTIONS)
inlined: Callable[[Callable[..., Any]], Any] = numba.njit(forceinline=True, **_OPTIONS)
intrinsic: Callable[[Callable[..., Any]], Any] = numba_intrinsic  # callers do not pass the first argument


class Lanes(types.Type):
    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(f"lanes{width}")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        super().__init__(manager, kind, ir.VectorType(FLOAT, kind.width))


FULL = Lanes(WIDTH)


def pointer(context: Any, builder: Any, kind: Any, array: Any, at: Any, width: int = 0) -> Any:
    """Points to `array[at]`, or to a vector of `width` floats that starts there."""
    address = builder.gep(context.make_array(kind)(context, builder, array).data, [at])
    return builder.bitcast(address, ir.VectorType(FLOAT, width).as_pointer()) if width else address


def constant(values: list[int]) -> Any:
    return ir.Constant(ir.VectorType(INDEX, len(values)), values)


def spread(builder: Any, value: Any, width: int) -> Any:
    empty = ir.Constant(ir.VectorType(value.type, width), ir.Undefined)
    return builder.shuffle_vector(builder.insert_element(empty, value, INDEX(0)), empty, constant([0] * width))


def _as_lanes(context: Any, builder: Any, signature: Any, args: Any) -> list[Any]:
    """Returns the arguments, with scalars repeated in every lane."""
    width = signature.return_type.width
    return [
        value if isinstance(kind, Lanes) else spread(builder, context.cast(builder, value, kind, types.float32), width)
        for value, kind in zip(args, signature.args, strict=True)
    ]


def _call(builder: Any, name: str, result: Any, args: list[Any]) -> Any:
    kind = ir.FunctionType(result, [value.type for value in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)


def _unary(name: str) -> Any:
    @intrinsic
    def apply(typing: Any, a: Any) -> Any:
        return a(a), lambda c, b, s, args: _call(b, f"llvm.{name}.v{a.width}f32", args[0].type, list(args))

    return apply


def _binary(emit: Callable[..., Any]) -> Any:
    @intrinsic
    def apply(typing: Any, a: Any, b: Any) -> Any:
        return (a if isinstance(a, Lanes) else b)(a, b), lambda c, to, s, args: emit(to, *_as_lanes(c, to, s, args))

    return apply


def _operator(symbols: tuple[Any, ...], instruction: str) -> None:
    apply = _binary(lambda builder, a, b: getattr(builder, instruction)(a, b, flags=FAST))

    def implement(a, b):  # type: ignore[no-untyped-def]  # numba wants this signature to equal the lambda's
        return (lambda a, b: apply(a, b)) if isinstance(a, Lanes) or isinstance(b, Lanes) else None

    for symbol in symbols:
        overload(symbol, jit_options={"forceinline": True})(implement)


_operator((operator.add, operator.iadd), "fadd")
_operator((operator.sub,), "fsub")
_operator((operator.mul,), "fmul")
_operator((operator.truediv,), "fdiv")
floor, absolute, sqrt = _unary("floor"), _unary("fabs"), _unary("sqrt")
least = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
most = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))


def clipped(value: Any, low: Any, high: Any) -> Any:
    """Holds a vector or a scalar between two bounds."""
    return min(max(value, low), high)


@overload(clipped, jit_options={"forceinline": True})
def _compiled_clipped(value, low, high):  # type: ignore[no-untyped-def]  # as for `implement`
    if isinstance(value, Lanes):
        return lambda value, low, high: least(most(value, low), high)
    return lambda value, low, high: min(max(value, low), high)


@intrinsic
def between(typing: Any, place: Any, start: Any, stop: Any, value: Any) -> Any:
    """Keeps `value` in the lanes where `start <= place < stop`, and zero in the others."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        at, low, high, kept = _as_lanes(context, builder, signature, args)
        inside = builder.and_(builder.fcmp_ordered(">=", at, low), builder.fcmp_ordered("<", at, high))
        return builder.select(inside, kept, ir.Constant(kept.type, None))

    return place(place, start, stop, value), emit


@intrinsic
def counting(typing: Any) -> Any:
    """Returns the vector 0, 1, 2, …"""
    return FULL(), lambda *_: ir.Constant(ir.VectorType(FLOAT, WIDTH), [float(lane) for lane in range(WIDTH)])


@intrinsic
def zeros(typing: Any) -> Any:
    return FULL(), lambda *_: ir.Constant(ir.VectorType(FLOAT, WIDTH), None)


@intrinsic
def load(typing: Any, array: Any, at: Any) -> Any:
    return FULL(array, types.int64), lambda c, b, s, args: b.load(
        pointer(c, b, array, args[0], args[1], WIDTH), align=4
    )


@intrinsic
def load_few(typing: Any, array: Any, at: Any, like: Any) -> Any:
    """Loads as many lanes as the tuple `like` is long, which makes the width part of a kernel's type."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(pointer(context, builder, array, args[0], args[1], len(like)), align=4)

    return Lanes(len(like))(array, types.int64, like), emit


@intrinsic
def store(typing: Any, array: Any, at: Any, value: Any) -> Any:
    """Stores a vector in an array of floats, or of 32-bit integers, for which the values are cut to whole numbers."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        lanes = args[2] if array.dtype == types.float32 else builder.fptosi(args[2], ir.VectorType(INDEX, value.width))
        address = pointer(context, builder, array, args[0], args[1])
        builder.store(lanes, builder.bitcast(address, lanes.type.as_pointer()), align=4)

    return types.void(array, types.int64, value), emit


@intrinsic
def prefetch(typing: Any, array: Any, at: Any) -> Any:
    """Starts fetching the cache line of `array[at]`. It is only a hint, so it may lie anywhere."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = builder.bitcast(pointer(context, builder, array, *args), ir.IntType(8).as_pointer())
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), [address, INDEX(0), INDEX(3), INDEX(1)])

    return types.void(array, types.int64), emit


@inlined
def window_start(first: int, stop: int) -> int:
    """Says where to load the two vectors that `pick` takes, so that they hold these entries, aligned if possible."""
    aligned = first & -WIDTH
    return aligned if stop - aligned <= 2 * WIDTH else first


@intrinsic
def pick(typing: Any, low: Any, high: Any, index: Any) -> Any:
    """Lane i gets entry `index[i]`, modulo 2·WIDTH, of `low` and `high` laid end to end."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first, second, kind = args[0], args[1], args[0].type
        at = builder.fptosi(args[2], ir.VectorType(INDEX, WIDTH))
        if WIDTH == 16:
            return _call(builder, "llvm.x86.avx512.vpermi2var.ps.512", kind, [first, at, second])
        upper = builder.icmp_signed("!=", builder.and_(at, constant([WIDTH] * WIDTH)), constant([0] * WIDTH))
        return builder.select(upper, _permute(builder, second, at), _permute(builder, first, at))

    return FULL(FULL, FULL, FULL), emit


def _permute(builder: Any, source: Any, index: Any) -> Any:
    if "+avx2" in _FEATURES:
        return _call(builder, "llvm.x86.avx2.permps", source.type, [source, index])
    result, wrapped = source, builder.and_(index, constant([WIDTH - 1] * WIDTH))
    for lane in map(INDEX, range(WIDTH)):
        value = builder.extract_element(source, builder.extract_element(wrapped, lane))
        result = builder.insert_element(result, value, lane)
    return result
