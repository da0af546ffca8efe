"""Views in which the beam was off, and outlying frames of the flat and the dark. Every job leaves them out."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from polytomo.corrections.fitting import Fitting
from polytomo.corrections.step import Step
from polytomo.fields import Strict
from polytomo.findings import Finding
from polytomo.imaging.means import block_means, ratio
from polytomo.scan import Block
from polytomo.statistics.significance import cutoff

LISTED = 32  # views or pixels that a report names
_STRIPS = 12  # A view's brightest strip of columns stands for its beam: the air, if it shows any.
_DARK = 0.15  # of a lit view's brightest strip. No object dims every strip so much within two views.
_LONG_GAP = 0.05  # of the views. A longer stretch cannot be bridged from its neighbours.


@dataclass(frozen=True, eq=False, kw_only=True)
class Beam(Step):
    name = "beam"
    evidence = "survey"

    off: np.ndarray  # (bin, the scan's view)

    @classmethod
    def fit(cls, fitting: Fitting, settings: Strict, forced: bool) -> Self | None:
        off = _beam_off(fitting)
        left_out = fitting.scan.flat_field.left_out
        report: dict[str, Any] = {f"{name}_frames_left_out": len(frames) for name, frames in left_out}
        faults = [
            f"{len(frames)} {name} frames disagree with the others, first frame {frames[0]}."
            for name, frames in left_out
        ]
        views = np.flatnonzero(off.any(axis=0))
        if len(views):
            report |= {"views_left_out": len(views), "views_left_out_at": views[:LISTED].tolist()}
            faults.append(
                f"The beam was off in {len(views)} of {len(fitting.survey.views)} views, first in view {views[0]}."
            )
        if (off.any(axis=0) & ~off.all(axis=0)).sum() > _LONG_GAP * len(fitting.survey.views):
            message = "The beam was off in many views of some bins. That may streak those bins, and bias their values."
            fitting.findings.append(Finding.warning("missing_directions", message))
        return cls(report=report, fault=" ".join(faults), off=off) if faults else None

    def mask(self, valid: np.ndarray, block: Block) -> None:
        valid &= ~block.per_view(self.off)

    def apply_to_views(self, views: np.ndarray) -> np.ndarray:
        """Drop the views that no bin has, so that opposite rays stand in for them with their full weight."""
        lit = ~self.off[:, views].all(axis=0)
        return views[lit] if lit.sum() > 1 else views


STEP = Beam


def _beam_off(fitting: Fitting) -> np.ndarray:
    """Mark (bin, the scan's view). A bin is judged alone as well as with all, since bins may be scanned in turn."""
    survey = fitting.survey
    profiles = survey.profiles.values
    width = -(-profiles.shape[3] // _STRIPS)
    passed = block_means(np.nan_to_num(np.exp(-profiles.clip(-30, 80))).sum(axis=2), (width,))
    measured = block_means(np.isfinite(profiles).sum(axis=2, dtype=np.float32), (width,))
    counts = np.r_[survey.weights, survey.weights.sum()]
    passed, measured = (np.r_[part, np.tensordot(survey.weights, part, 1)[None]] for part in (passed, measured))
    # The second brightest strip counts, so that one hot pixel does not pass for the beam.
    brightest = np.sort(np.nan_to_num(ratio(passed, measured)), axis=2)[..., max(0, passed.shape[2] - 2)]
    cells = survey.profiles.cells
    rays = np.inf if fitting.open_counts is None else width * cells.width * cells.height * cells.rows
    dark = np.array(
        [_dark_runs(own, count * rays) for own, count in zip(brightest, counts.clip(min=1e-9), strict=True)]
    )
    off = np.zeros(fitting.scan.shape[:2], bool)
    off[:, survey.views] = dark[:-1] | dark[-1]
    return off


def _dark_runs(brightest: np.ndarray, open_counts: float) -> np.ndarray:
    """Mark the runs of dark views that begin and end with a jump. A wide, dense object darkens views gradually."""
    lit = np.quantile(brightest, 0.9)
    dark = brightest < _DARK * lit
    off = np.zeros(len(dark), bool)
    if dark.all() or not lit > 0 or np.median(brightest[~dark]) * open_counts < (2 * cutoff()) ** 2:
        return off
    for start, stop in np.flatnonzero(np.diff(dark, prepend=False, append=False)).reshape(-1, 2):
        run = brightest[start:stop]
        sides = (brightest[max(0, start - 2) : start], run[:2]), (brightest[stop : stop + 2], run[-2:])
        off[start:stop] = all(inside.min() < _DARK * outside.max() for outside, inside in sides if len(outside))
    return off
