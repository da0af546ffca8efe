"""Sums over the pixels around each ray."""

from typing import Any, TypeVar

Array = TypeVar("Array", bound=Any)


def box_sum(values: Array, half_width: int = 2) -> Array:
    """Sum an array or tensor (..., row, column) over 3 rows, and `half_width` columns to each side."""
    rows = values + 0
    rows[..., 1:, :] += values[..., :-1, :]
    rows[..., :-1, :] += values[..., 1:, :]
    box: Array = rows + 0
    for shift in range(1, half_width + 1):
        box[..., shift:] += rows[..., :-shift]
        box[..., :-shift] += rows[..., shift:]
    return box
