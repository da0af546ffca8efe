"""The report's figures as tables of text, for the page and for the terminal."""

from collections.abc import Sequence
from typing import NamedTuple

from polytomo.qa.report import Check, Report, Vial, rounded


class Table(NamedTuple):
    headings: list[str]
    rows: list[list[str]]


def channel_table(report: Report) -> Table:
    water, noise = report.water, report.noise
    rows = [
        [
            channel,
            f"{water.hu[index]:+z.1f} ± {water.standard_error[index]:.1f}",
            f"{water.uniformity_hu[index]:+z.1f} ± {water.uniformity_error[index]:.1f}",
            rounded(noise.hu[index] if noise else None),
        ]
        for index, channel in enumerate(report.channels)
    ]
    return Table(["channel", "water (HU)", "uniformity (HU)", "noise (HU)"], rows)


def resolution_table(report: Report) -> Table:
    rows = [
        [edge.edge, *map(rounded, (edge.contrast_hu, edge.f50_per_mm, edge.f10_per_mm, edge.d_prime))]
        for edge in report.resolution
    ]
    return Table(["edge", "contrast (HU)", "f50 (1/mm)", "f10 (1/mm)", "d′"], rows)


def vial_table(report: Report) -> Table:
    """The stated value follows the measured one in brackets."""
    materials = list(dict.fromkeys(one for vial in report.vials.values() for one in vial.materials if one != "water"))
    rows = [
        [
            name if name == f"vial {number}" else f"{number}: {name}",
            f"{round(vial.hu[-1])}" + (f" ({round(vial.expected_hu[-1])})" if vial.expected_hu else ""),
            *(_concentration(vial, material) for material in materials),
        ]
        for number, (name, vial) in enumerate(report.vials.items(), 1)
    ]
    stated = " (stated)" * any(vial.stated for vial in report.vials.values())
    return Table(["vial", f"HU{stated}", *(f"{material}, mg/mL" for material in materials)], rows)


def linearity_table(report: Report) -> Table:
    rows = [
        [
            material,
            f"{line.slope:.3f} ± {line.slope_error:.3f}",
            f"{line.intercept_mg_ml:+z.2f}",
            "-" if line.r_squared is None else f"{line.r_squared:.4f}",
        ]
        for material, line in report.linearity.items()
    ]
    return Table(["material", "slope", "intercept (mg/mL)", "R²"], rows)


def check_table(checks: Sequence[Check]) -> Table:
    rows = [
        [
            check.name,
            ", ".join(filter(None, (check.subject, check.channel))),
            f"{rounded(check.value)} {check.unit}",
            rounded(check.standard_error),
            check.allowed,
            "passed" if check.passed else "FAILED",
        ]
        for check in checks
    ]
    return Table(["check", "of", "value", "standard error", "allowed", ""], rows)


def _concentration(vial: Vial, material: str) -> str:
    if material not in vial.materials:
        return "-"
    stated = f" ({vial.stated.get(material, 0):g})" if vial.stated else ""
    return f"{vial.materials[material].mg_ml:z.2f}{stated}"
