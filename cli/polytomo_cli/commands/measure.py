"""`polytomo measure`: ROIs of a finished result."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from polytomo_cli.display import print_table, print_warnings
from polytomo_cli.job_flags import read_json


def register(app: typer.Typer) -> None:
    app.command()(measure)


def measure(
    result: Annotated[Path, Argument(help="A result, as a folder or a zip.")],
    rois: Annotated[Path, Option(metavar="FILE", help='{"NAME": {"center_mm": [z, y, x], "radius_mm": 1.5}}')],
    table: Annotated[bool, Option("--table", help="Print tables instead of JSON.")] = False,
) -> None:
    """Print each ROI's mean, spread, HU and materials, and the contrast between ROIs."""
    from polytomo.result import open_result
    from polytomo.result.measure import measure as measure_rois

    opened = open_result(result)
    figures = measure_rois(opened, read_json(rois))
    if table:
        _print_tables(figures, opened.bins)
    else:
        print(json.dumps(figures, indent=2))


def _print_tables(figures: dict[str, Any], bins: list[int]) -> None:
    rois = figures["rois"].items()
    rows = [
        [name, *values]
        for name, roi in rois
        for values in zip(
            bins, roi["mean"], roi["std"], roi["snr"], roi.get("hu", {}).get("mean", [None] * len(bins)), strict=True
        )
    ]
    print_table(["ROI", "bin", "mean (1/mm)", "std", "SNR", "HU"], rows)
    amounts = [[name, one, *found.values()] for name, roi in rois for one, found in roi.get("materials", {}).items()]
    if amounts:
        print()
        print_table(["ROI", "material", "mean (mg/mL)", "std"], amounts)
    print_warnings(figures["warnings"])
