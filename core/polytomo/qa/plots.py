"""The report's plots, as one PNG."""

import io
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from polytomo.qa.assessment import Assessment
from polytomo.qa.report import STANDARD_ERRORS, Report

_STYLE: Any = {"font.size": 8.5, "text.parse_math": False, "axes.spines.top": False, "axes.spines.right": False}
_GOOD, _BAD, _BAND, _EARLIER = "#1f6fb2", "#c62828", "#e3efe3", "#8a8a8a"
_NARROW_HU = 40  # half the width of the window that shows rings and shading, unless noise needs more


def draw(assessment: Assessment) -> bytes:
    report, baseline = assessment.report, assessment.baseline
    with rc_context(_STYLE):
        figure = Figure(figsize=(12, 6.6), layout="constrained")
        top, bottom = figure.subplots(2, 4)
        _phantom(top[0], assessment)
        _artefacts(top[1], assessment)
        _water(top[2], report, baseline)
        _rings(top[3], report)
        _noise(bottom[0], report, baseline)
        _resolution(bottom[1], report, baseline)
        _vials(bottom[2], report)
        _linearity(bottom[3], report)
        file = io.BytesIO()
        figure.savefig(file, format="png", dpi=110)
    return file.getvalue()


def _picture(axes: Axes, assessment: Assessment, plane: np.ndarray, low: float, high: float, title: str) -> None:
    grid = assessment.slab.grid
    axes.imshow(plane, cmap="gray", vmin=low, vmax=high, extent=(*grid.bounds(2), *grid.bounds(1)[::-1]))
    axes.set(title=f"{title}\n{low:.0f} to {high:.0f} HU", xlabel="x (mm)", ylabel="y (mm)")


def _phantom(axes: Axes, assessment: Assessment) -> None:
    report = assessment.report
    _picture(axes, assessment, assessment.slab.mean[-1], -300, 600, f"Mean slice of {report.channels[-1]}")
    axes.add_patch(Circle(report.phantom.center_mm[::-1], report.phantom.diameter_mm / 2, fill=False, color="gold"))
    failed = {check.subject for check in report.checks if not check.passed}
    for number, (name, vial) in enumerate(report.vials.items(), 1):
        colour = "red" if name in failed else "deepskyblue"
        axes.add_patch(Circle(vial.center_mm[::-1], vial.radius_mm, fill=False, color=colour))
        axes.text(*vial.center_mm[::-1], str(number), color=colour, ha="center", va="center", weight="bold")


def _artefacts(axes: Axes, assessment: Assessment) -> None:
    """The image in which the worst ring lies, in a narrow window."""
    slab, rings = assessment.slab, assessment.report.rings
    channel = slab.channels.index(rings.channel) if rings else -1
    z = rings.slice if rings else None
    plane = slab.mean[channel] if z is None else slab.hu[channel, z - slab.slices.start]
    level = assessment.report.water.body_hu[channel]
    half = max(_NARROW_HU, 4 * float(np.median(np.abs(plane[slab.inside(slab.body)] - level))))
    title = f"{'Mean slice' if z is None else f'Slice {z}'} of {slab.channels[channel]}"
    _picture(axes, assessment, plane, level - half, level + half, title)


def _water(axes: Axes, report: Report, baseline: Report | None) -> None:
    water, places = report.water, np.arange(len(report.channels))
    axes.axhspan(-report.tolerances.water_hu, report.tolerances.water_hu, color=_BAND)
    for shift, values, errors, marker, label in (
        (-0.08, water.hu, water.standard_error, "o", "water"),
        (0.08, water.uniformity_hu, water.uniformity_error, "s", "periphery − centre"),
    ):
        axes.errorbar(places + shift, values, STANDARD_ERRORS * np.array(errors), fmt=marker, ms=4, label=label)
    if baseline:
        axes.plot(places - 0.08, baseline.water.hu, "x", color=_EARLIER, label="water in the baseline")
    axes.set_xticks(places, [name.split(" (")[0] for name in report.channels])
    axes.set(title="Water and uniformity", ylabel="HU")
    axes.legend(frameon=False)


def _rings(axes: Axes, report: Report) -> None:
    if not (rings := report.rings):
        return _empty(axes, "Rings", "not measured")
    limits = np.array(rings.profile_limit_hu)
    axes.fill_between(rings.profile_radius_mm, -limits, limits, color=_BAND)
    axes.plot(rings.profile_radius_mm, rings.profile_hu, color=_GOOD, linewidth=1)
    top = 1.3 * max(abs(rings.hu), 1.5 * float(np.median(limits)))
    axes.set(title=f"Rings in {rings.channel}", xlabel="distance from the axis (mm)", ylabel="HU", ylim=(-top, top))


def _noise(axes: Axes, report: Report, baseline: Report | None) -> None:
    if not (noise := report.noise):
        return _empty(axes, "Noise power spectrum", "not measured")
    for name, power in list(zip(report.channels, noise.power, strict=True))[:-1][:8]:
        axes.plot(noise.frequency_per_mm, power, linewidth=0.8, label=name.split(" (")[0])
    axes.plot(noise.frequency_per_mm, noise.power[-1], color="black", label=report.channels[-1])
    if baseline and baseline.noise:
        axes.plot(baseline.noise.frequency_per_mm, baseline.noise.power[-1], "--", color=_EARLIER, label="baseline")
    axes.set(title="Noise power spectrum", xlabel="frequency (1/mm)", ylabel="HU² mm²", ylim=(0, None))
    axes.legend(frameon=False, ncols=2, fontsize=7)


def _resolution(axes: Axes, report: Report, baseline: Report | None) -> None:
    for edge in report.resolution:
        axes.plot(edge.frequency_per_mm, edge.ttf, label=f"edge of {edge.contrast_hu:.0f} HU")
    for edge in baseline.resolution[:1] if baseline else ():
        axes.plot(edge.frequency_per_mm, edge.ttf, "--", color=_EARLIER, label="baseline")
    axes.axvline(0.5 / max(report.result.voxel_mm[1:]), color=_EARLIER, linewidth=0.6, linestyle=":", label="Nyquist")
    axes.set(title="Task transfer function", xlabel="frequency (1/mm)", ylim=(0, None))
    axes.legend(frameon=False)


def _vials(axes: Axes, report: Report) -> None:
    if not report.vials:
        return _empty(axes, "Vials", "none found")
    places = np.arange(max(1, len(report.channels) - 1))
    for number, vial in enumerate(report.vials.values(), 1):
        (line,) = axes.plot(places, vial.hu[: len(places)], "o-", ms=3, linewidth=0.8)
        if vial.expected_hu:
            axes.plot(places, vial.expected_hu[: len(places)], "_", ms=14, color=line.get_color())
        axes.annotate(f"  {number}", (places[-1], vial.hu[places[-1]]), color=line.get_color(), va="center")
    axes.set_yscale("symlog", linthresh=100)
    axes.yaxis.set_major_formatter("{x:g}")
    axes.set_xticks(places, [name.split(" (")[0] for name in report.channels[: len(places)]])
    stated = any(vial.expected_hu for vial in report.vials.values())
    axes.set(title="Vials" + ", with dashes where stated" * stated, ylabel="HU")


def _linearity(axes: Axes, report: Report) -> None:
    """Each material on the scale of its strongest vial, so that bone and agents share the axes."""
    if not report.linearity:
        return _empty(axes, "Linearity", "needs the vials' contents")
    axes.plot([0, 100], [0, 100], color=_EARLIER, linewidth=0.6)
    for material, line in report.linearity.items():
        held = {name: vial for name, vial in report.vials.items() if vial.stated and material in vial.materials}
        stated = np.array([(vial.stated or {}).get(material, 0) for vial in held.values()])
        found = np.array([vial.materials[material].mg_ml for vial in held.values()])
        points, fitted = 100 * np.array([stated, found]) / stated.max(), np.isin(list(held), line.vials)
        axes.plot(*points[:, fitted], "o", ms=4, label=f"{material}, 100% = {stated.max():g} mg/mL")
        axes.plot(*points[:, ~fitted], "x", color=_BAD)
    axes.set(title="Linearity", xlabel="stated (%)", ylabel="measured (%)")
    axes.legend(frameon=False, fontsize=7)


def _empty(axes: Axes, title: str, reason: str) -> None:
    axes.set_title(title)
    axes.text(0.5, 0.5, reason, ha="center", color=_EARLIER, transform=axes.transAxes)
    axes.set_axis_off()
