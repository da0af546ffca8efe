"""`calibrated`: what a calibration corrects. A job that has one gets this step without asking for it.

The counts lose the count-rate loss and each pixel's departure from the mean pixel, so that the calibrated spectral
model holds for them. The line integrals then lose their beam hardening.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from polytomo.calibration.count_rate import CountRateLoss
from polytomo.calibration.departures import pixel_departures
from polytomo.calibration.linearising import Lineariser, choose_basis
from polytomo.calibration.suitability import drift_warnings, range_warnings, relative_rate
from polytomo.corrections.fitting import Fitting
from polytomo.corrections.step import Corrections, Step
from polytomo.fields import Strict
from polytomo.findings import warnings_of
from polytomo.physics import Energies, SpectralModel
from polytomo.scan import Block, Measurement, PhotonCounts


@dataclass(frozen=True, eq=False, kw_only=True)
class Calibrated(Step):
    name = "calibrated"
    evidence = "sample"

    energies: dict[str, Any]
    basis: list[str]  # the materials that rays are decomposed into, to undo their hardening
    count_rate: np.ndarray
    reference_counts: float  # over all bins, in a pixel of this scan that counts at the rate of the calibration's flat
    flat_gains: np.ndarray  # (bin, row, column): the flat at a vanishing rate over the measured one
    open_counts: np.ndarray  # (bin,): in a usual pixel
    pixel_terms: np.ndarray
    masked: np.ndarray
    half_count: float  # 0.5 for whole counts, or else the floor of the logarithm

    @classmethod
    def fit(cls, fitting: Fitting, settings: Strict, forced: bool) -> Self | None:
        scan = fitting.scan
        calibration = fitting.calibration
        if calibration is None:
            return None
        flat = fitting.open_beam
        assert flat is not None
        usable = scan.flat_field.usable.all(axis=0) & ~calibration.masked
        usable = usable if usable.any() else np.ones_like(usable)
        usual = np.median(flat[:, usable], axis=1).astype(float)
        total = float(np.median(flat.sum(axis=0)[usable]))
        rate, doubts = relative_rate(calibration, usual, total)
        step = cls(
            energies=calibration.energies.to_json(),
            basis=list(
                choose_basis(calibration.energies, [*fitting.options.materials, *calibration.description.materials])
            ),
            count_rate=calibration.count_rate,
            reference_counts=total / rate,
            flat_gains=(calibration.loss.corrected(flat, total / rate) / flat).clip(min=1e-3),
            open_counts=usual,
            pixel_terms=calibration.pixel_terms,
            masked=calibration.masked,
            half_count=scan.flat_field.floor,
        )
        sample = replace(fitting, found=Corrections((*fitting.found.steps, step))).measured()
        thickest_mm, too_thick = range_warnings(calibration, sample)
        report = {
            "thickest_mm": thickest_mm,
            "relative_rate": rate,
            "basis": step.basis,
            "masked": int(step.masked.sum()),
        }
        drift = drift_warnings(calibration, usual, total / rate)
        fitting.findings += warnings_of("calibration", [*doubts, *drift, *too_thick])
        return replace(step, report=report)

    def mask(self, valid: np.ndarray, block: Block) -> None:
        valid &= ~block.per_pixel(self.masked)

    def apply_to_counts(self, measured: PhotonCounts, block: Block) -> None:
        counts = measured.counts
        flat = measured.flat * block.per_pixel(self.flat_gains)
        valid = measured.valid
        if not valid.all():  # A bin that was not measured still adds to the pixel's rate, about as the others do.
            passed = (counts * valid).sum(axis=0) / np.maximum((measured.flat * valid).sum(axis=0), 1e-30)
            np.copyto(counts, measured.flat * passed, where=~valid)
        counts[...] = CountRateLoss(self.count_rate).corrected(counts, self.reference_counts).clip(min=0)
        positive = counts + self.half_count if measured.whole else np.maximum(counts, self.half_count)
        counts *= np.exp(pixel_departures(block.per_pixel(self.pixel_terms), positive, flat))
        measured.flat = flat

    def apply_to_line_integrals(self, measured: Measurement, block: Block) -> None:
        self._lineariser.correct(measured.values, measured.valid)

    @cached_property
    def _lineariser(self) -> Lineariser:
        return Lineariser(SpectralModel.of(Energies.from_json(self.energies), self.basis), self.open_counts)


STEP = Calibrated
