"""`flux`: scales each view's flat so that its air reads zero, where the beam differed from the flat's."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from polytomo.corrections.air import Air
from polytomo.corrections.profiles import bin_weights, row_profiles, weighted_mean
from polytomo.corrections.step import Fitting, Step
from polytomo.fields import Strict
from polytomo.scan import Block, Measurement, PhotonCounts

AMPLE_COUNTS = 8  # Under so many photons in air a bin's mean logarithm is biased by over 0.1%.
_VIEWS_AT_ONCE = 256
_LEAST_VIEWS_WITH_AIR = 0.4  # An object's chance flat spots at the detector's edge are in fewer.
_NO_AIR = (
    "The flux is not corrected: that needs air at an end of the detector's rows in most views. "
    "Give the scan flat_scale, with one value per view."
)


@dataclass(frozen=True, eq=False, kw_only=True)
class Flux(Step):
    name = "flux"
    scales_flat_per_view = True

    levels: np.ndarray  # (bin, the scan's view): the line integral that air read

    @classmethod
    def fit(cls, fitting: Fitting, settings: Strict) -> Self:
        scan, views = fitting.scan, np.sort(fitting.needed)
        groups, parts = np.array_split(views, -(-len(views) // _VIEWS_AT_ONCE)), []
        for done, group in enumerate(groups):
            fitting.monitor.progress(done / len(groups), "corrections")
            air = Air.of(row_profiles(scan, fitting.found, group), bin_weights(scan))
            parts.append(np.full((scan.bins, len(group)), np.nan) if air is None else air.levels)
        found = np.concatenate(parts, axis=1)
        overall = weighted_mean(found, bin_weights(scan)[:, None], axis=0)
        seen = np.isfinite(overall)
        if seen.mean() < _LEAST_VIEWS_WITH_AIR:
            unchanged = np.zeros(scan.shape[:2], np.float32)
            return cls(report=_report(unchanged, len(views)), warnings=[_NO_AIR], levels=unchanged)
        ample = (bin_weights(scan) >= AMPLE_COUNTS) | (scan.signal != "counts")
        found = np.where(np.isfinite(found) & ample[:, None], found, overall)
        levels = np.array([np.interp(np.arange(scan.shape[1]), views[seen], row[seen]) for row in found], np.float32)
        return cls(report=_report(levels[:, views], int((~seen).sum())), levels=levels)

    def apply_to_counts(self, measured: PhotonCounts, block: Block) -> None:
        measured.flat = measured.flat * np.exp(-block.per_view(self.levels))

    def apply_to_line_integrals(self, measured: Measurement, block: Block) -> None:
        if measured.open_beam is None:
            measured.values -= block.per_view(self.levels)


STEP = Flux


def _report(levels: np.ndarray, views_without_air: int) -> dict[str, object]:
    scales = np.exp(-levels.astype(np.float64).clip(-80, 80))
    return {
        "mean_scale": scales.mean(axis=1).tolist(),
        "scale_range": [float(scales.min()), float(scales.max())],
        "views_without_air": views_without_air,
    }
