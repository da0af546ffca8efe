"""Finds the phantom, measures it, checks the figures and names the causes of what fails."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from polytomo.errors import InputError
from polytomo.measuring.findings import job_findings, job_warnings
from polytomo.qa import checks, diagnosis
from polytomo.qa.image_quality import measure_noise, measure_resolution
from polytomo.qa.inserts import find_inserts
from polytomo.qa.limits import for_materials
from polytomo.qa.report import JobFinding, Phantom, Report, Source, Tolerances
from polytomo.qa.rings import measure_rings
from polytomo.qa.slab import Slab, read_slab
from polytomo.qa.vials import listed_in_file, listed_in_report, measure_vials, without_unseen_vials
from polytomo.qa.water import measure_water
from polytomo.result.checksums import digest
from polytomo.result.reader import Result

_SAME_DIAMETER = 0.05


@dataclass(frozen=True)
class Assessment:
    """The report, and what its page draws from."""

    report: Report
    slab: Slab
    baseline: Report | None


def assess(
    result: Result,
    vials: Mapping[str, Any] | None = None,
    baseline: Report | None = None,
    tolerances: Tolerances | None = None,
    slices: range | None = None,
) -> Assessment:
    """`vials` states the contents, as for `polytomo basis`. Without it they are the baseline's, if that has any.

    Raises `InputError` if the result shows no phantom.
    """
    limits, source, slab = tolerances or Tolerances(), describe_result(result), read_slab(result, slices)
    inserts = find_inserts(slab)
    if baseline:
        _check_comparable(baseline, slab)
    body_hu = slab.mean[:, inserts.background].mean(axis=1)
    listed = listed_in_report(baseline) if baseline else {}
    if vials is not None:
        listed = listed_in_file(vials, result, slab, body_hu)
    measured, names = measure_vials(result, slab, inserts, listed, body_hu)
    limits, unused = for_materials(limits, dict.fromkeys(one for vial in measured.values() for one in vial.materials))
    inserts = without_unseen_vials(inserts, measured, names, slab)
    water = measure_water(slab, inserts.background, measured)
    rings = measure_rings(slab, inserts, limits.ring_hu)
    noise, power = measure_noise(slab, inserts.background) or (None, None)
    resolution = measure_resolution(slab, inserts, names, power)

    made = [
        *checks.scale_checks(result.energies.known, slab.absolute),
        *checks.water_checks(water, slab.channels, limits, slab.absolute),
        *checks.ring_checks(rings),
        *checks.quality_checks(noise, resolution[0], slab.channels[-1], limits),
        *(check for name, vial in measured.items() for check in checks.vial_checks(name, vial, slab.channels, limits)),
    ]
    if baseline and baseline.hounsfield == slab.absolute:
        made += checks.water_changes(water, baseline, limits) if slab.absolute else []
        # Numbers are given anew in each report, so only vials that were laid over a list can be compared by name.
        made += [one for name in listed for one in checks.vial_changes(name, measured[name], baseline, limits)]
        if _same_settings(source, baseline.result):
            made += checks.quality_changes(noise, resolution[0], baseline, limits)
    wrong = diagnosis.wrong_vials(measured, made)
    lines = checks.linearity(measured, wrong)
    made += checks.slope_checks(lines, limits)

    report = Report(
        passed=all(check.passed for check in made),
        findings=list(diagnosis.findings(result, slab, made, rings, measured, wrong)),
        warnings=[],
        result=source,
        baseline=baseline.result if baseline else None,
        tolerances=limits,
        channels=slab.channels,
        phantom=Phantom(
            center_mm=slab.body.center_mm,
            diameter_mm=2 * slab.body.radius_mm,
            slices=(slab.slices.start, slab.slices.stop),
        ),
        water=water,
        noise=noise,
        rings=rings,
        resolution=resolution,
        vials=measured,
        linearity=lines,
        checks=made,
        job_findings=[JobFinding.model_validate(finding) for finding in job_findings(result)],
    )
    report.warnings = [*_unchecked(report, result, baseline, list(listed), unused), *job_warnings(result)]
    return Assessment(report, slab, baseline)


def describe_result(result: Result) -> Source:
    attributes = result.attributes
    return Source(
        id=digest(attributes)[:16],
        label=attributes.get("label"),
        created=attributes.get("created"),
        method=attributes.get("method"),
        params=attributes.get("params") or {},
        voxel_mm=result.grid.voxel_mm,
        calibrated=result.energies.calibrated is not None,
    )


def _check_comparable(baseline: Report, slab: Slab) -> None:
    if baseline.channels != slab.channels:
        raise InputError(f"The baseline has other bins than this result: {', '.join(baseline.channels)}.")
    if not math.isclose(baseline.phantom.diameter_mm, 2 * slab.body.radius_mm, rel_tol=_SAME_DIAMETER):
        raise InputError(
            f"The baseline is of another phantom: it is {baseline.phantom.diameter_mm:.3g} mm across, and this one "
            f"{2 * slab.body.radius_mm:.3g} mm."
        )


def _same_settings(one: Source, other: Source) -> bool:
    return (one.method, one.params, one.voxel_mm) == (other.method, other.params, other.voxel_mm)


def _unchecked(
    report: Report, result: Result, baseline: Report | None, listed: list[str], unused: list[str]
) -> Iterator[str]:
    """What a pass does not vouch for. `unused` are the materials that have a tolerance but were not measured."""
    if not report.hounsfield:
        cause = "The result has no HU scale" if result.energies.known else "The bins' energies are not known"
        yield f"{cause}, so HU are relative to the phantom's filling. Water and the vials' contents are not checked."
    if baseline and baseline.hounsfield != report.hounsfield:
        yield "Only one of the result and the baseline has an HU scale, so they are not compared."
    if unused:
        yield f"The tolerances name {', '.join(unused)}, of which no concentration was measured."
    if unlisted := [name for name in report.vials if name not in listed]:
        remedy = "The list leaves them out." if listed else "Give --vials or --baseline to check them."
        yield f"The contents of {', '.join(unlisted)} are not known, so they are measured but not checked. {remedy}"
    if report.baseline and not _same_settings(report.result, report.baseline):
        yield "The baseline has another method, parameters or voxel size, so noise and resolution are not compared."
    if report.rings is None or report.noise is None:
        yield f"The phantom has too little homogeneous filling to measure {'noise' if report.rings else 'rings'}."
    if vague := list(dict.fromkeys(check.name for check in report.checks if check.passed and check.vague)):
        yield (
            f"Noise more than doubles the tolerance of these checks: {', '.join(vague)}. "
            "Scan with more dose or more slices to make them strict."
        )
