"""What the corrections and the inspection judge a scan by: a sample, the survey and one coarse image."""

from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np

from polytomo.corrections.coarse_image import CoarseImage
from polytomo.corrections.step import Corrections
from polytomo.findings import Finding
from polytomo.geometry import Geometry, Orbit
from polytomo.geometry.field_of_view import ObjectSupport
from polytomo.monitor import SILENT, Monitor
from polytomo.options import JobOptions
from polytomo.physics import Energies
from polytomo.scan import Block, Measurement, PhotonCounts, Scan
from polytomo.scan.reading import RayCorrection, to_measurement
from polytomo.statistics.air import Air, typical_shadow
from polytomo.statistics.binning import Binned
from polytomo.statistics.planes import Plane, planes
from polytomo.statistics.sample import Sample
from polytomo.statistics.support import estimate_support
from polytomo.statistics.survey import COARSE_COLUMNS, Survey

if TYPE_CHECKING:
    from polytomo.calibration import Calibration


@dataclass(eq=False)
class Fitting:
    """It grows as the steps are fitted. Each figure is worked out once, when a step first asks for it."""

    scan: Scan
    options: JobOptions
    views: np.ndarray  # those that the job uses
    sample: Sample
    calibration: "Calibration | None" = None
    monitor: Monitor = SILENT
    # The steps that found a fault or were forced, even those that the job leaves out. So one fault gives one finding.
    found: Corrections = field(default_factory=Corrections)
    findings: list[Finding] = field(default_factory=list)
    survey: Survey = field(init=False)

    @property
    def energies(self) -> Energies:
        """The bins' energies, as calibrated if the job has a calibration."""
        return self.calibration.energies if self.calibration else self.scan.energies

    @property
    def geometry(self) -> Geometry:
        """All of the scan's views, as corrected so far."""
        return self.found.geometry(self.scan)

    @property
    def orbit(self) -> Orbit:
        return Orbit.of(self.geometry[self.found.views(self.views)])

    @property
    def open_beam(self) -> np.ndarray | None:
        """The flat (bin, row, column), as corrected so far. It is None unless the signal is counts."""
        flat = self.scan.flat_field.open_beam
        if flat is None:
            return None
        counted = PhotonCounts(flat[:, None].copy(), flat[:, None], np.ones(flat[:, None].shape, bool), False)
        for step in self._fitted_to("sample"):
            step.apply_to_counts(counted, Block(self.views[:1], np.zeros(1, np.int64), flat.shape[1]))
        return counted.flat[:, 0]

    @cached_property
    def open_counts(self) -> np.ndarray | None:
        """Each bin's open-beam count in a usual pixel."""
        flat = self.open_beam
        usable = self.scan.flat_field.usable
        return (
            None
            if flat is None
            else np.array([np.median(f[u]) if u.any() else 0 for f, u in zip(flat, usable, strict=True)])
        )

    def convert(self, stored: np.ndarray, block: Block, keep_counts: bool = False) -> Measurement:
        """Turn stored values into plain logarithms of the counts, as corrected so far, in place."""
        steps = [_CountsOnly(step) for step in self.found.steps]
        return to_measurement(stored, block, self.scan.flat_field, steps, self.found.ceiling, keep_counts)

    def measured(self, keep_counts: bool = False) -> Measurement:
        """Return the sample as `convert` gives it."""
        return self.sample.measured(partial(self.convert, keep_counts=keep_counts))

    def corrected(self, rays: Binned) -> Binned:
        """Return binned rays of the survey, as corrected so far. They keep their beam hardening."""
        return rays.corrected(self._fitted_to("survey"))

    @cached_property
    def air(self) -> Air | None:
        """What air reads in each of the survey's views, before the flux is corrected."""
        return Air.of(self.corrected(self.survey.profiles).values, self.survey.weights)

    @cached_property
    def air_level(self) -> np.ndarray:
        """What air usually reads in each bin, before the flux is corrected. It is zero where none is seen."""
        if self.air is None:
            return np.zeros(self.scan.bins)
        return np.median(np.nan_to_num(self.air.levels[:, self.air.seen]), axis=1)

    @cached_property
    def shadow(self) -> np.ndarray:
        """The object's typical line integral in each bin."""
        values = self.survey.profiles.values[:, :: 1 + len(self.survey.views) // 256]
        return typical_shadow(values - self.air_level[:, None, None, None], self.survey.weights)

    @cached_property
    def planes(self) -> list[Plane]:
        """The planes in which opposite rays are compared, in the stated geometry. A circle's cone has one exact one."""
        geometry = self.survey.fine.cells.geometry(self.scan.geometry)
        found = planes(self.corrected(self.survey.fine), geometry)
        count = 1 if geometry.beam == "cone" and not self.orbit.helical else 3
        return [plane for _, plane in zip(range(count), found, strict=False)]

    def support(self) -> ObjectSupport:
        """Return where the object lies."""
        rays = self.corrected(self.survey.coarse)
        return estimate_support(rays, rays.cells.geometry(self.geometry), self.orbit)

    @cached_property
    def finer_image(self) -> CoarseImage | None:
        """The coarse image at the survey's full resolution, for the fits that `image` calls for."""
        return CoarseImage.of(self.corrected(self.survey.coarse), self.geometry, self.support().truncated)

    @cached_property
    def image(self) -> CoarseImage | None:
        """The coarse image, which costs little beside the job even on a small detector. None if FBP cannot make it."""
        finer = self.finer_image
        columns = self.scan.shape[3]
        if finer is None or self.survey.coarse.cells.width > 1 or 2 * columns < COARSE_COLUMNS:
            return finer
        return finer.binned(2, columns // 2)

    def forget_air(self) -> None:
        """Have air judged anew, once a step that changes what it reads has been found."""
        for name in ("air", "air_level", "shadow"):
            vars(self).pop(name, None)

    def use_image(self, finer: CoarseImage) -> None:
        """Let the later steps judge by other rays of the coarse image, such as those without the metal's streaks."""
        self.finer_image = finer
        del self.image

    def _fitted_to(self, evidence: str) -> list[RayCorrection]:
        return [step for step in self.found.steps if step.evidence == evidence]


@dataclass(frozen=True)
class _CountsOnly(RayCorrection):
    """A step without its work after the logarithm."""

    step: RayCorrection

    @property
    def scales_flat_per_view(self) -> bool:  # type: ignore[override]
        return self.step.scales_flat_per_view

    def mask(self, valid: np.ndarray, block: Block) -> None:
        self.step.mask(valid, block)

    def apply_to_counts(self, measured: PhotonCounts, block: Block) -> None:
        self.step.apply_to_counts(measured, block)
