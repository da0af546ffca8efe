"""`polytomo qa`: a report on a water or vial phantom."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

from polytomo.errors import InputError
from polytomo_cli.display import print_table, print_warnings
from polytomo_cli.user_files import read_json, short_name

if TYPE_CHECKING:
    from polytomo.qa import Report

FAILED = 1


def register(app: typer.Typer) -> None:
    app.command()(qa)


def qa(
    result: Annotated[Path, Argument(help="The result of a water or vial phantom's scan, as a folder or a zip.")],
    vials: Annotated[
        Path | None,
        Option(metavar="FILE", help="The vials' contents, as for `polytomo basis`. The phantom may lie anywhere."),
    ] = None,
    baseline: Annotated[Path | None, Option(metavar="FILE", help="An earlier report's JSON, to compare with.")] = None,
    tolerances: Annotated[
        Path | None, Option(metavar="FILE", help='JSON that replaces some limits, such as {"water_hu": 4}.')
    ] = None,
    slices: Annotated[str | None, Option(metavar="40:60", help="Look for the phantom only in these slices.")] = None,
    out: Annotated[
        Path | None, Option(metavar="NAME", help="Write NAME.html and NAME.json. Default: RESULT-qa, beside it.")
    ] = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace the report on another result.")] = False,
) -> None:
    """Check a water or vial phantom. The exit status is 0 if it passes, 1 if it fails, and 2 if there is none."""
    from polytomo.publish import staged
    from polytomo.qa import Report, Tolerances, assess
    from polytomo.qa.page import render
    from polytomo.result import open_result

    assessment = assess(
        open_result(result),
        vials=None if vials is None else read_json(vials),
        baseline=None if baseline is None else Report.parse(read_json(baseline)),
        tolerances=None if tolerances is None else Tolerances.parse(read_json(tolerances)),
        slices=None if slices is None else _range(slices),
    )
    report, (page, figures) = assessment.report, _paths(result, out)
    if any(figures.resolve() == given.resolve() for given in (vials, baseline, tolerances) if given):
        raise InputError(f"The report would replace {figures}, which it reads. Choose another name with --out.")
    replace = overwrite or _is_report_on(figures, report)
    with staged(page, replace) as page_draft, staged(figures, replace) as figures_draft:
        page_draft.write_text(render(assessment, result.resolve().name), encoding="utf-8")
        figures_draft.write_text(report.model_dump_json(indent=2) + "\n", encoding="utf-8")
    _print(report)
    print(f"Wrote {page} and {figures}")
    if not report.passed:
        raise typer.Exit(FAILED)


def _range(slices: str) -> range:
    if not (match := re.fullmatch(r"\s*([0-9]{1,9})\s*:\s*([0-9]{1,9})\s*", slices)):
        raise InputError(f"--slices must be the first slice and one past the last, such as 40:60, not {slices!r}.")
    return range(int(match[1]), int(match[2]))


def _paths(result: Path, out: Path | None) -> tuple[Path, Path]:
    own = short_name(result.resolve().name) + "-qa"
    if out is None or out.is_dir():
        out = (out or result.resolve().parent) / own
    name = re.sub(r"\.(html|json)$", "", out.name)
    return out.with_name(f"{name}.html"), out.with_name(f"{name}.json")


def _is_report_on(figures: Path, report: "Report") -> bool:
    """A report on the same result is replaced unasked. One on another may be someone's baseline."""
    try:
        return type(report).parse(read_json(figures)).result.id == report.result.id
    except InputError:
        return False


def _print(report: "Report") -> None:
    from polytomo.qa import tables

    for make in (tables.channel_table, tables.resolution_table, tables.vial_table, tables.linearity_table):
        if (table := make(report)).rows:
            print_table(*table)
            print()
    for message in report.corrected:
        print(f"corrected: {message}")
    print_warnings(report.warnings)
    for finding in report.findings:
        print(f"{finding.cause}: {finding.message}")
    failed = sum(not check.passed for check in report.checks)
    print(f"FAILED {failed} of {len(report.checks)} checks" if failed else f"PASSED all {len(report.checks)} checks")
