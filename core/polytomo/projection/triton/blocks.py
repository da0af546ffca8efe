# mypy: disable-error-code="no-untyped-def"
"""A program's share of a launch."""

import triton
import triton.language as tl


@triton.jit
def block(ITEMS: tl.constexpr, LANES: tl.constexpr):
    """Returns this program's items as (item, 1), in 64 bits, and its lanes as (1, lane)."""
    items = tl.program_id(0).to(tl.int64) * ITEMS + tl.arange(0, ITEMS)
    return items[:, None], (tl.program_id(1) * LANES + tl.arange(0, LANES))[None, :]


@triton.jit
def greatest(values):
    """Returns the greatest value in a block."""
    return tl.max(tl.max(values, 1), 0)
