"""`beam`: leaves out the views in which the beam was off. That has one right answer, so every job does it."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from polytomo.corrections.pixel_statistics import along_orbit
from polytomo.corrections.profiles import bands, ratio, view_groups
from polytomo.corrections.step import Fitting, Step
from polytomo.fields import Strict
from polytomo.scan import Block, Scan

_STRIPS = 12  # A view's brightest strip of columns stands for its beam: the air, if it shows any.
_LIT_QUANTILE = 0.9
_DARK = 0.15  # Of a lit view's brightest strip. A dark current that was not subtracted stays under it.
_JUMP = 5.0  # No object dims every strip by so much within two views.
_AMPLE_COUNTS = 50  # A lit strip must have so many for a dark one to be no chance.
_LONG_GAP = 0.05  # Of the views. A longer stretch cannot be bridged from its neighbours.
_LISTED = 32


@dataclass(frozen=True, eq=False, kw_only=True)
class Beam(Step):
    name = "beam"

    off: np.ndarray | None = None  # (bin, the scan's view)

    @classmethod
    def fit(cls, fitting: Fitting, settings: Strict) -> Self:
        scan, off = fitting.scan, _beam_off(fitting)
        report: dict[str, Any] = {f"{name}_frames_left_out": len(frames) for name, frames in scan.flat_field.left_out}
        views = np.flatnonzero(off.any(axis=0))
        if not len(views):
            return cls(report=report)
        report |= {"views_left_out": len(views), "views_left_out_at": views[:_LISTED].tolist()}
        warning = (
            f"The beam was off in {len(views)} of {len(fitting.needed)} views, first in view {views[0]}: "
            "they were left out."
        )
        if len(views) > _LONG_GAP * len(fitting.needed):
            warning += " So many missing views may streak the result, and bias its values."
        return cls(report=report, warnings=[warning], off=off)

    def mask(self, valid: np.ndarray, block: Block) -> None:
        if self.off is not None:
            valid &= ~block.per_view(self.off)


STEP = Beam


def _beam_off(fitting: Fitting) -> np.ndarray:
    """Marks (bin, the scan's view). A bin is judged alone as well as with all, since bins may be scanned in turn."""
    scan, parts = fitting.scan, []
    groups = view_groups(scan, np.sort(fitting.needed))
    for done, group in enumerate(groups):
        fitting.monitor.progress(done / len(groups), "corrections")
        parts.append(_brightest_strips(scan, group))
    order = along_orbit(scan, fitting.needed)
    brightest, counts = np.concatenate(parts, axis=2)[..., np.searchsorted(np.sort(fitting.needed), order)]
    dark = np.array([_dark_runs(*channel) for channel in zip(brightest, counts, strict=True)])
    off = np.zeros(scan.shape[:2], bool)
    off[:, order] = dark[:-1] | dark[-1]
    return off


def _brightest_strips(scan: Scan, views: np.ndarray) -> np.ndarray:
    """Gives the transmission and the counts of each view's brightest strip, as (2, each bin and then all, view)."""
    (first_row, *_), rows = bands(scan)
    measured = scan.read(views, first_row, rows, keep_counts=True)
    if measured.counts is None:
        passed, sent = np.exp(-measured.values.clip(-30, 80)) * measured.valid, measured.valid
    else:
        passed, sent = measured.counts, measured.valid * measured.open_beam
    starts = np.unique(np.arange(_STRIPS) * scan.shape[3] // _STRIPS)
    sums = np.add.reduceat([part.sum(axis=2, dtype=np.float64) for part in (passed, sent)], starts, axis=3)
    sums = np.concatenate([sums, sums.sum(axis=1, keepdims=True)], axis=1)
    # The second brightest, so that one hot pixel does not pass for the beam.
    brightest = np.sort(np.nan_to_num(ratio(*sums)), axis=2)[..., max(0, len(starts) - 2)]
    counts = brightest * sums[1].mean(axis=2) if measured.counts is not None else np.full(brightest.shape, np.inf)
    return np.stack([brightest, counts])


def _dark_runs(brightest: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Marks the runs of dark views that begin and end with a jump. A wide, dense object darkens views gradually."""
    dark = brightest < _DARK * np.quantile(brightest, _LIT_QUANTILE)
    off = np.zeros(len(dark), bool)
    if dark.all() or np.median(counts[~dark]) < _AMPLE_COUNTS:
        return off
    for start, stop in np.flatnonzero(np.diff(dark, prepend=False, append=False)).reshape(-1, 2):
        run = brightest[start:stop]
        sides = (brightest[max(0, start - 2) : start], run[:2]), (brightest[stop : stop + 2], run[-2:])
        off[start:stop] = all(outside.max() > _JUMP * inside.min() for outside, inside in sides if len(outside))
    return off
