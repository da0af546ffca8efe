"""The report as one HTML page that needs no other file. All text is escaped, since names come from users."""

import base64
from collections.abc import Iterable, Sequence
from html import escape

from polytomo.qa.assessment import Assessment
from polytomo.qa.image_quality import TASK_DIAMETER, TASK_HU
from polytomo.qa.plots import draw
from polytomo.qa.report import STANDARD_ERRORS, Report, Source
from polytomo.qa.tables import Table, channel_table, check_table, linearity_table, resolution_table, vial_table

_HEAD = """<!doctype html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
body { font: 14px/1.45 system-ui, sans-serif; color: #1c1c1c; max-width: 78rem; margin: 1.5rem auto; padding: 0 1rem }
h1 { font-size: 1.5rem; margin: 0 } h2 { font-size: 1rem; margin: 1rem 0 .2rem } p { margin: .4rem 0 }
img { width: 100% } main { display: flex; flex-wrap: wrap; gap: 0 2.5rem } section { overflow-x: auto }
.passed { color: #1b6e2d } .failed { color: #c62828 } .note { color: #555 }
.finding { border-left: 4px solid #c62828; background: #fdf1f1; padding: .4rem .7rem }
.warning { border-left: 4px solid #b26a00; background: #fdf7ec; padding: .4rem .7rem }
table { border-collapse: collapse; font-variant-numeric: tabular-nums } tr { border-bottom: 1px solid #ddd }
th, td { padding: .1rem .6rem; text-align: right } th:first-child, td:first-child { text-align: left; padding-left: 0 }
</style>
"""


def render(assessment: Assessment, name: str) -> str:
    """`name` is the result's, for the heading."""
    report = assessment.report
    verdict = "passed" if report.passed else "failed"
    tables = [
        ("Failed checks", check_table([check for check in report.checks if not check.passed])),
        ("Water and noise", channel_table(report)),
        ("Resolution", resolution_table(report)),
        ("Vials", vial_table(report)),
        ("Linearity", linearity_table(report)),
    ]
    plots = base64.b64encode(draw(assessment)).decode()
    notes = (
        f"A check fails if its value is beyond the limit by more than {STANDARD_ERRORS:g} standard errors, which the "
        f"error bars show. d′ is for a disc of {TASK_HU:g} HU and {TASK_DIAMETER * report.phantom.diameter_mm:.2g} mm "
        "in one slice. Research software, not a medical device."
    )
    return "\n".join(
        [
            f"{_HEAD}<title>QA {verdict}: {escape(name)}</title>",
            f'<h1>Phantom QA of {escape(name)}: <span class="{verdict}">{verdict}</span></h1>',
            *_paragraphs("note", [_summary(report)]),
            *_paragraphs("finding", [finding.message for finding in report.findings]),
            *_paragraphs("warning", report.warnings),
            *_paragraphs("note", [f"The job corrected this: {message}" for message in report.corrected]),
            f'<img alt="The phantom, and plots of the figures below" src="data:image/png;base64,{plots}">',
            "<main>",
            *(f"<section><h2>{title}</h2>{_table(table)}</section>" for title, table in tables if table.rows),
            "</main>",
            f"<details><summary>All checks</summary>{_table(check_table(report.checks))}</details>",
            *_paragraphs("note", [notes]),
            "</html>\n",
        ]
    )


def _summary(report: Report) -> str:
    (y, x), (first, stop) = report.phantom.center_mm, report.phantom.slices
    place = f"{report.phantom.diameter_mm:.3g} mm across at y = {y:.1f}, x = {x:.1f} mm, slices {first} to {stop - 1}"
    baseline = f" Baseline: {_source(report.baseline)}." if report.baseline else ""
    return f"Result: {_source(report.result)}. Phantom: {place}.{baseline}"


def _source(source: Source) -> str:
    created = source.created and source.created[:16].replace("T", " ")
    calibrated = "calibrated" if source.calibrated else "not calibrated"
    return ", ".join(filter(None, [source.label, created, source.method, calibrated]))


def _paragraphs(style: str, texts: Iterable[str]) -> list[str]:
    return [f'<p class="{style}">{escape(text)}</p>' for text in texts]


def _table(table: Table) -> str:
    def row(tag: str, cells: Sequence[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    return f"<table>{row('th', table.headings)}{''.join(row('td', cells) for cells in table.rows)}</table>"
