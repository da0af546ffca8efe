"""Running the inspection's checks, so that one cause gives one warning."""

from dataclasses import dataclass, replace

import numpy as np

from polytomo.corrections import Corrections, find_corrections
from polytomo.inspection.air import air_not_zero
from polytomo.inspection.alignment import misaligned
from polytomo.inspection.clipping import clipped_shadows, dark_too_bright, saturated
from polytomo.inspection.counters import counters_taken_for_bins
from polytomo.inspection.finding import Finding, Symptom
from polytomo.inspection.response import wrong_spectra
from polytomo.inspection.rings import rings
from polytomo.inspection.sample import Sample
from polytomo.inspection.signal import wrong_signal
from polytomo.monitor import SILENT, Monitor
from polytomo.options import JobOptions
from polytomo.scan import Scan, ScanReport, check_scan

# Each line gives one warning at most, since the fault that one check finds would mislead those after it.
_CHECKS = (
    (saturated, air_not_zero),
    (dark_too_bright, clipped_shadows, counters_taken_for_bins, wrong_spectra),
    (misaligned,),
    (rings,),
)
_SLAB_CHECKS = ((saturated,), (counters_taken_for_bins,))  # The others need an object that turns in air.


@dataclass(frozen=True)
class Inspection:
    warnings: list[str]  # the scan's own, the corrections' and the inspection's
    explains: frozenset[Symptom] = frozenset()  # A warning names the cause of these, so they need none of their own.


def inspect_scan(scan: Scan, views: np.ndarray, corrections: Corrections, monitor: Monitor = SILENT) -> Inspection:
    """Inspects `views`, the ones that the job uses, as its corrections leave them."""
    sample = Sample(scan, np.asarray(views, np.int64), corrections)
    if not scan.is_slab_scan and (finding := wrong_signal(sample)):
        return Inspection([*scan.warnings, finding.message], frozenset(finding.explains))
    lines = _SLAB_CHECKS if scan.is_slab_scan else _CHECKS
    findings: list[Finding] = []
    for done, line in enumerate(lines):
        monitor.progress(done / len(lines), "inspection")
        if finding := next(filter(None, (check(sample) for check in line)), None):
            findings.append(finding)
    return Inspection(
        [*scan.warnings, *corrections.warnings, *(finding.message for finding in findings)],
        frozenset(symptom for finding in findings for symptom in finding.explains),
    )


def validate_scan(scan: Scan, monitor: Monitor = SILENT) -> ScanReport:
    """Checks the whole scan, and inspects it as a default job would. Raises `InputError` with all that is wrong."""
    report, views = check_scan(scan, monitor.part(0, 0.4)), np.arange(scan.shape[1])
    corrections = Corrections()
    if not scan.is_slab_scan:
        corrections = find_corrections(scan, JobOptions().corrections, views, monitor.part(0.4, 0.9))
    inspection = inspect_scan(scan, views, corrections, monitor.part(0.9, 1))
    return replace(report, warnings=tuple(dict.fromkeys([*inspection.warnings, *report.warnings])))
