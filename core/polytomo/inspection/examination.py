"""Examining a scan once per job: one pass over its rays, then each correction and each check in turn."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Self

import numpy as np

from polytomo.checkpoints import Steps, pack, prefixed, under, unpack
from polytomo.corrections import Choice, Corrections
from polytomo.corrections.fitting import Fitting
from polytomo.corrections.step import ORDER, Evidence, step_class
from polytomo.errors import InputError
from polytomo.findings import Finding, warnings_of
from polytomo.geometry.field_of_view import ObjectSupport
from polytomo.inspection.alignment import axis_across_images, reversed_rotation
from polytomo.inspection.clipping import clipped_shadows, dark_too_bright
from polytomo.inspection.signal import wrong_signal
from polytomo.inspection.spectra import wrong_spectra
from polytomo.monitor import SILENT, Monitor, State
from polytomo.options import JobOptions
from polytomo.scan import Scan, ScanReport, check_scan
from polytomo.statistics.outliers import AmplitudeNoise
from polytomo.statistics.sample import Sample
from polytomo.statistics.survey import Layout, Survey, read_totals

if TYPE_CHECKING:
    from polytomo.calibration import Calibration

# The checks that run before a step. Of each group only the first finding counts, since its fault misleads the rest.
_CHECKS: dict[str, tuple[Callable[[Fitting], Finding | None], ...]] = {
    "saturation": (wrong_signal,),
    "axis": (axis_across_images, reversed_rotation),
    "rings": (dark_too_bright, clipped_shadows),
    "hardening": (wrong_spectra,),
}
_SURVEYED = 0.7  # the share of the work that is done after the pass


@dataclass(frozen=True)
class Examination:
    """The corrections that a job applies, all that was found, and where the object lies."""

    corrections: Corrections
    findings: list[Finding]
    support: ObjectSupport

    def state(self) -> State:
        plain = {"findings": self.findings, "box": self.support.box, "truncated": self.support.truncated}
        return pack(plain, prefixed("corrections/", self.corrections.state()))

    @classmethod
    def from_state(cls, state: State) -> Self:
        plain, arrays = unpack(state)
        corrections = Corrections.from_state(under("corrections/", arrays))
        findings = [Finding(*finding) for finding in plain["findings"]]
        return cls(corrections, findings, ObjectSupport(tuple(plain["box"]), plain["truncated"]))


def examine(
    sample: Sample,
    options: JobOptions,
    layout: Layout | None = None,
    calibration: "Calibration | None" = None,
    monitor: Monitor = SILENT,
) -> Examination:
    """Find the faults of the sample's scan in the rays of `layout`, which are all of the sample's views by default.

    Raises `Refusal` at the first fault that has no right answer, unless the job accepts it.
    """
    scan = sample.scan
    fitting = Fitting(scan, options, sample.views, sample, calibration)
    choice = Choice.of(scan, options.corrections, calibration is not None)
    layout = layout or Layout.of(scan, sample.views, range(scan.shape[2]))
    findings = [finding.settled(options.accept) for finding in _findings(fitting, choice, layout, monitor)]
    applied = Corrections(tuple(step for step in fitting.found.steps if choice.allows(type(step))))
    support = fitting.support()
    if any(finding.code in ("signal", "saturation") and finding.outcome == "warning" for finding in findings):
        support = replace(support, truncated=False)  # Air then reads as if it were object.
    return Examination(applied, findings, support)


def validate_scan(scan: Scan, monitor: Monitor = SILENT) -> ScanReport:
    """Check the whole scan, and say what a default job would find without its coarse image.

    Raises `InputError` with all that is wrong with the scan's format. A fault of its data is only reported, since a job
    may accept it.
    """
    report = check_scan(scan, monitor.part(0, 0.4))
    views = np.arange(scan.shape[1])
    fitting = Fitting(scan, JobOptions(), views, Sample(scan, views))
    layout = Layout.of(scan, views, range(scan.shape[2]))
    last: Evidence = "sample" if scan.is_slab_scan else "survey"  # The survey needs an object that turns in air.
    found = list(_findings(fitting, Choice.of(scan, None), layout, monitor.part(0.4, 1), last))
    warnings = [
        f"A job is refused. {finding.refusal_message}" if finding.outcome == "refused" else finding.message
        for finding in found
        if finding.outcome != "corrected"
    ]
    corrected = tuple(step.fault for step in fitting.found.steps if step.fault)
    return replace(report, warnings=tuple(dict.fromkeys([*warnings, *report.warnings])), corrected=corrected)


def _findings(
    fitting: Fitting, choice: Choice, layout: Layout, monitor: Monitor, last: Evidence = "image"
) -> Iterator[Finding]:
    """Fit the steps into `fitting.found`, up to those that take the `last` evidence, and yield each finding at once."""
    if not fitting.measured().valid.any():
        raise InputError("the scan has no usable ray: all are masked, not finite, or have a flat at or under the dark")
    yield from warnings_of("scan", fitting.scan.warnings)
    checkpoints = Steps(monitor)
    evidence = "sample"
    for done, kind in enumerate(map(step_class, ORDER)):
        if kind.evidence != evidence and evidence == last:
            return
        if kind.evidence == "survey" and evidence == "sample":
            fitting.survey = _survey(fitting, layout, checkpoints)
        if kind.evidence == "image" and evidence == "survey" and any(one.evidence == "image" for one in choice.forced):
            # A forced step must fit the data that the job reconstructs, with the faults that it leaves in them.
            fitting.found = Corrections(tuple(step for step in fitting.found.steps if choice.allows(type(step))))
        evidence = kind.evidence
        start = 0 if evidence == "sample" else _SURVEYED + (1 - _SURVEYED) * done / len(ORDER)
        fitting.monitor = monitor.part(start, start)
        fitting.monitor.progress(0, "corrections")
        known = len(fitting.findings)
        meaningless = any(finding.code == "signal" for finding in fitting.findings)
        checks = () if meaningless or fitting.scan.is_slab_scan else _CHECKS.get(kind.name, ())
        if finding := next(filter(None, (check(fitting) for check in checks)), None):
            fitting.findings.append(finding)
            meaningless = finding.code == "signal"
            yield finding
            known += 1
        if meaningless and not choice.forces(kind) and kind.name != "calibrated":
            continue
        step = kind.fit(fitting, choice.settings_of(kind), choice.forces(kind))
        if step is not None:
            fitting.found = Corrections((*fitting.found.steps, step))
            fitting.findings += [step.finding(choice.allows(kind))] if step.fault else []
        yield from fitting.findings[known:]


def _survey(fitting: Fitting, layout: Layout, checkpoints: Steps) -> Survey:
    noise = AmplitudeNoise.of(fitting.measured(), fitting.sample.block, fitting.scan.flat_field)
    read = partial(read_totals, layout, fitting.sample, fitting.convert, noise)
    totals: dict[str, np.ndarray] = checkpoints.stage("survey", (0, _SURVEYED), read, dict, dict)
    weights = np.ones(fitting.scan.bins) if fitting.open_counts is None else fitting.open_counts
    return Survey.of(layout, totals, noise, weights)
