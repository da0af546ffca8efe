"""`polytomo calibrate`: a detector's calibration, from slabs or a phantom."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from polytomo.errors import InputError
from polytomo.monitor import Callback
from polytomo_cli.display import print_warnings, progress_bar
from polytomo_cli.job_flags import read_json


def register(app: typer.Typer) -> None:
    app.command()(calibrate)


def calibrate(
    scan: Annotated[Path, Argument(help="A slab scan, or the scan of a vial phantom or a water cylinder.")],
    out: Annotated[Path, Argument(metavar="CAL", help="The file to write, for --calibration.")],
    vials: Annotated[
        Path | None, Option(metavar="FILE", help='For a phantom: ROIs with their contents, "mg_ml": {"iodine": 10}.')
    ] = None,
    plot: Annotated[Path | None, Option(metavar="PNG", help="Where to draw the residuals. Default: CAL.png.")] = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace CAL and its picture if they exist.")] = False,
) -> None:
    """Fit the bins' spectra, the count-rate loss and each pixel's departure from them."""
    from polytomo.calibration import fitting, report
    from polytomo.publish import check_target, staged
    from polytomo.scan import open_scan

    plot, contents = plot or out.with_name(f"{out.name}.png"), read_json(vials) if vials else None
    if plot.resolve() == out.resolve():
        raise InputError("--plot must name another file than the calibration.")
    for target in (out, plot):
        check_target(target, overwrite)
    with open_scan(scan) as opened, progress_bar() as show:
        calibration = fitting.calibrate(opened, contents, Callback(show))
    with staged(out, overwrite) as draft:
        draft.write_bytes(calibration.to_bytes())
    with staged(plot, overwrite) as draft:
        report.draw(calibration, draft)
    print(report.residual_table(calibration), f"Wrote the calibration to {out}, and its picture to {plot}", sep="\n")
    print_warnings(list(calibration.description.warnings))
