"""`polytomo measure`: ROIs of a finished result."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from polytomo.errors import InputError
from polytomo_cli.display import print_table, print_warnings
from polytomo_cli.job_flags import read_json


def register(app: typer.Typer) -> None:
    app.command()(measure)


def measure(
    result: Annotated[Path, Argument(help="A result, as a folder or a zip.")],
    rois: Annotated[
        Path,
        Option(
            metavar="FILE",
            help='{"NAME": {"center_mm": [z, y, x], "radius_mm": 1.5}} for a ball. '
            "Add height_mm for a cylinder, or give size_mm instead of radius_mm for a box.",
        ),
    ],
    image: Annotated[
        str | None, Option(metavar="NAME", help="bins (the default), sum, materials, mono, residual or prior.")
    ] = None,
    table: Annotated[bool, Option("--table", help="Print tables instead of JSON.")] = False,
    csv: Annotated[Path | None, Option(metavar="FILE", help="Also write the figures for a spreadsheet.")] = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace the CSV file if it exists.")] = False,
) -> None:
    """Print each ROI's mean, standard deviation, HU and materials, and the CNR between ROIs."""
    from polytomo import measuring
    from polytomo.publish import staged
    from polytomo.result import open_result

    opened = open_result(result)
    figures = measuring.measure(opened, read_json(rois), image)
    if csv is not None:
        if csv.is_dir() or (csv.exists() and csv.suffix.lower() != ".csv"):
            raise InputError(f"{csv} exists and is not a .csv file. Choose another name.")
        with staged(csv, overwrite) as draft:
            draft.write_bytes(measuring.as_csv(figures))
    if table:
        _print_tables(figures)
    else:
        print(json.dumps(figures, indent=2))


def _print_tables(figures: dict[str, Any]) -> None:
    from polytomo.measuring.table import table_rows

    rows = list(table_rows(figures))
    if channels := [row for row in rows if row["image"] != "materials"]:
        heading = "bin" if figures["image"] == "bins" else "channel"
        columns = {"channel": heading, "mean": f"mean ({figures['unit']})", "std": "std", "snr": "SNR", "mean_hu": "HU"}
        _print_rows(channels, columns)
    if materials := [row for row in rows if row["image"] == "materials"]:
        print()
        errors = {"estimate": "estimate", "standard_error": "standard error"}
        _print_rows(materials, {"channel": "material", "mean": "mean (mg/mL)", "std": "std"} | errors)
    print_warnings(figures["warnings"])


def _print_rows(rows: list[dict[str, Any]], columns: dict[str, str]) -> None:
    print_table(["ROI", *columns.values()], [[row["roi"], *map(row.get, columns)] for row in rows])
