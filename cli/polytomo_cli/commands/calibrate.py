"""`polytomo calibrate`: a detector's calibration from slabs or a phantom, or the geometry from beads."""

import json
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer
from typer import Argument, Option

from polytomo.errors import InputError
from polytomo.monitor import Callback, Monitor
from polytomo_cli.display import print_warnings, progress_bar
from polytomo_cli.job_flags import read_json

if TYPE_CHECKING:
    from polytomo.scan import Scan


def register(app: typer.Typer) -> None:
    app.command()(calibrate)


def calibrate(
    scan: Annotated[Path, Argument(help="A slab scan, or the scan of a vial phantom, a water cylinder or beads.")],
    out: Annotated[Path, Argument(metavar="CAL", help="The file to write, for --calibration or --geometry.")],
    vials: Annotated[
        Path | None, Option(metavar="FILE", help='For a phantom: ROIs with their contents, "mg_ml": {"iodine": 10}.')
    ] = None,
    beads: Annotated[
        Path | None, Option(metavar="FILE", help='For the geometry: a line of {"diameter_mm": 1, "spacing_mm": 5}.')
    ] = None,
    plot: Annotated[Path | None, Option(metavar="PNG", help="Where to draw the residuals. Default: CAL.png.")] = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace CAL and its picture if they exist.")] = False,
) -> None:
    """Fit the bins' spectra, the count-rate loss and each pixel's departure from them; with --beads, the geometry."""
    from polytomo.publish import check_target, staged
    from polytomo.scan import open_scan

    if vials and beads:
        raise InputError("--vials calibrates the detector, and --beads the geometry: give one of them.")
    plot = plot or out.with_name(f"{out.name}.png")
    contents = (path := vials or beads) and read_json(path)
    if plot.resolve() == out.resolve():
        raise InputError("--plot must name another file than the calibration.")
    for target in (out, plot):
        check_target(target, overwrite)
    with open_scan(scan) as opened, progress_bar() as show:
        found = (_geometry if beads else _detector)(opened, contents, Callback(show))
    with staged(out, overwrite) as draft:
        draft.write_bytes(found.content)
    with staged(plot, overwrite) as draft:
        found.draw(draft)
    print(
        found.table, f"Wrote the {'geometry' if beads else 'calibration'} to {out}, and its picture to {plot}", sep="\n"
    )
    print_warnings(list(found.warnings))


class _Found(NamedTuple):
    content: bytes
    table: str
    draw: Callable[[Path], None]
    warnings: Sequence[str]


def _detector(scan: "Scan", vials: Any, monitor: Monitor) -> _Found:
    from polytomo.calibration import fitting, report

    found = fitting.calibrate(scan, vials, monitor)
    table = report.residual_table(found)
    return _Found(found.to_bytes(), table, partial(report.draw, found), found.description.warnings)


def _geometry(scan: "Scan", beads: Any, monitor: Monitor) -> _Found:
    from polytomo.calibration.beads import fitting, report

    fit = fitting.calibrate_geometry(scan, beads, monitor)
    content = json.dumps(fit.to_json(), indent=2) + "\n"
    return _Found(content.encode(), report.value_table(fit), partial(report.draw, fit), fit.warnings)
