"""The way from stored values to a `Measurement`: counts, their corrections, the logarithm, and its corrections."""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from polytomo.runtime import in_parallel
from polytomo.scan.flat_field import FlatField
from polytomo.scan.measurement import Block, Measurement, PhotonCounts, view_parts


class RayCorrection:
    """What a correction may do to rays as they are read. Here each stage does nothing.

    The stages get a few views at a time, on several threads. They change counts, values and validity in place, and
    give a new flat by assigning it. What they do to a ray must not depend on the other views or rows of the block.
    """

    scales_flat_per_view: ClassVar[bool] = False  # Set it if the new flat differs from one view to the next.

    def mask(self, valid: np.ndarray, block: Block) -> None:
        """Marks rays as not valid. It runs first, for any signal."""

    def apply_to_counts(self, measured: PhotonCounts, block: Block) -> None:
        """Corrects the counts and the flat before the logarithm. It runs only if the signal is counts."""

    def apply_to_line_integrals(self, measured: Measurement, block: Block) -> None:
        """Corrects the values after the logarithm. Those that are not valid are set to 0 afterwards."""


def to_measurement(
    stored: np.ndarray,
    block: Block,
    flat_field: FlatField,
    corrections: Sequence[RayCorrection] = (),
    ceiling: float | None = None,
    keep_counts: bool = False,
) -> Measurement:
    """Converts stored values in place, a few views at a time. Only kept counts and a flat per view add memory."""
    has_flat = flat_field.open_beam is not None
    valid = np.empty(stored.shape, bool)
    counts = np.empty_like(stored) if keep_counts and has_flat else None
    scaled = flat_field.exposures is not None or any(step.scales_flat_per_view for step in corrections)
    per_view = scaled or not block.same_rows or not len(block.views)
    flat_shape = stored.shape if per_view else (len(stored), 1, *stored.shape[2:])
    open_beam = np.empty(flat_shape, np.float32) if has_flat else None

    def convert(part: slice) -> None:
        with np.errstate(invalid="ignore", over="ignore", divide="ignore"):
            measured = _corrected(stored[:, part], block[part], flat_field, corrections, ceiling, counts is not None)
        valid[:, part] = measured.valid
        if counts is not None:
            counts[:, part] = measured.counts
        if open_beam is not None and (per_view or part.start == 0):
            open_beam[:, part] = measured.open_beam

    in_parallel(convert, view_parts(stored.shape))
    return Measurement(stored, valid, open_beam, counts, flat_field.whole)


def _corrected(
    stored: np.ndarray,
    block: Block,
    flat_field: FlatField,
    corrections: Sequence[RayCorrection],
    ceiling: float | None,
    keep_counts: bool,
) -> Measurement:
    if flat_field.attributes.signal == "line_integrals":
        measured = flat_field.line_integrals(stored, block, ceiling)
        for step in corrections:
            step.mask(measured.valid, block)
    else:
        counted = flat_field.counts(stored, block, ceiling)
        for step in corrections:
            step.mask(counted.valid, block)
        for step in corrections if flat_field.open_beam is not None else ():
            step.apply_to_counts(counted, block)
        measured = flat_field.logarithm(counted, keep_counts)
    _clear_invalid(measured)
    for step in corrections:
        step.apply_to_line_integrals(measured, block)
    if corrections:
        _clear_invalid(measured)
    return measured


def _clear_invalid(measured: Measurement) -> None:
    """Marks values that are not finite as not valid, and sets all that are not valid to 0."""
    if not np.isfinite(measured.values.sum()):
        measured.valid &= np.isfinite(measured.values)
    if not measured.valid.all():
        invalid = ~measured.valid
        np.copyto(measured.values, np.float32(0), where=invalid)
        if measured.counts is not None:
            np.copyto(measured.counts, np.float32(0), where=invalid)
