"""`drift`: follows thresholds that move away from those of the flat, as a detector's do while it warms up.

Air shows in each view how many counts have crossed each threshold. Behind the object those photons pass about as the
bins on either side of that threshold do, and they are put back. What all bins share is left to `flux`.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np

from polytomo.corrections.fitting import Fitting
from polytomo.corrections.flux import air_levels
from polytomo.corrections.step import Step
from polytomo.fields import Strict
from polytomo.findings import Finding
from polytomo.scan import Block, Measurement, PhotonCounts
from polytomo.statistics.significance import LEAST_EFFECT, cutoff

_LEAST_BINS = 3  # In fewer, any change is a mixture of a drift and a flux.
_UNEXPLAINED = 0.5  # of the differences between the bins. If a drift leaves more, they have another cause.
_LARGEST = 0.15  # Beyond such a drift the first order does not hold.
_UNKNOWN = "Drift is not corrected: that needs counts in three or more adjacent bins, and air beside the object."


@dataclass(frozen=True, eq=False, kw_only=True)
class Drift(Step):
    name = option = "drift"
    evidence = "survey"

    gained: np.ndarray  # (lower | upper threshold, bin, the scan's view): in air, as shares of the bin's counts there
    below: np.ndarray  # (bin,): how far the photons at a bin's lower threshold pass as those of the bin below do

    @classmethod
    def fit(cls, fitting: Fitting, settings: Strict, forced: bool) -> Self | None:
        edges = fitting.energies.bins_kev or ()
        counts = fitting.open_counts
        adjacent = len(edges) >= _LEAST_BINS and all(low[1] == high[0] for low, high in pairwise(edges))
        if not adjacent or counts is None or not counts.all() or fitting.air is None:
            fitting.findings += [Finding.warning("drift", _UNKNOWN)] * forced
            return None
        thresholds, tops = np.transpose(edges)
        widths = np.minimum(tops - thresholds, thresholds / 2)  # A wide bin's counts lie mostly at its lower end.
        below = np.r_[0, widths[1:] / (widths[1:] + widths[:-1])]
        per_kev = counts / (tops - thresholds)
        crossing = -thresholds * _at_thresholds(per_kev, below)  # as all thresholds rise by their own value
        rise = -np.diff(crossing, append=0) / counts

        levels = air_levels(fitting, fitting.air)
        (flux, drift), *_ = np.linalg.lstsq(np.c_[np.ones(len(rise)), rise], -levels, rcond=None)
        own = levels - levels.mean(axis=0)
        left = levels + flux + np.outer(rise, drift)
        least = LEAST_EFFECT + cutoff() * np.nan_to_num(fitting.air.pattern_errors).max()
        found = np.abs(own).max() > least and np.std(left) < _UNEXPLAINED * np.std(own)
        if not (found or forced) or np.abs(drift).max() > _LARGEST:
            return None
        above = np.cumsum((counts[:, None] * np.expm1(-levels - flux))[::-1], axis=0)[::-1]
        gained = np.stack([above, -np.roll(above, -1, axis=0)]) / counts[:, None]
        gained[1, -1] = 0
        views = fitting.survey.views
        order = np.argsort(views)
        every = np.arange(fitting.scan.shape[1])
        gained = np.apply_along_axis(lambda series: np.interp(every, views[order], series[order]), 2, gained)
        fitting.forget_air()
        span = [float(drift.min()), float(drift.max())]
        fault = f"The thresholds drifted from the flat's, by about {span[0]:+.1%} to {span[1]:+.1%}." * bool(found)
        return cls(report={"threshold_range": span}, fault=fault, gained=gained.astype(np.float32), below=below)

    def apply_to_counts(self, measured: PhotonCounts, block: Block) -> None:
        passed = (measured.counts.clip(min=0) + 0.5) / measured.flat
        measured.counts *= self._factors(passed, measured.valid, block)

    def apply_to_line_integrals(self, measured: Measurement, block: Block) -> None:
        if measured.open_beam is None:  # the survey's cells
            measured.values -= np.log(self._factors(np.exp(-measured.values), measured.valid, block))

    def _factors(self, passed: np.ndarray, valid: np.ndarray, block: Block) -> np.ndarray:
        """Return what the counts would have been at the flat's thresholds, over what they were."""
        lower, upper = block.per_view(self.gained)
        in_air = 1 + lower + upper
        passed = passed / in_air
        at_lower = _at_thresholds(passed, self.below[:, None, None, None].astype(np.float32))
        behind = 1 + (lower * at_lower + upper * np.roll(at_lower, -1, axis=0)) / passed
        return np.asarray(1 / np.where(valid.all(axis=0), behind.clip(in_air / 2, 2 * in_air), in_air))


STEP = Drift


def _at_thresholds(values: np.ndarray, below: np.ndarray) -> np.ndarray:
    """Interpolate the bins' values (bin, …) to their lower thresholds, on a logarithmic scale."""
    return np.asarray(values * (np.roll(values, 1, axis=0) / values) ** below)
