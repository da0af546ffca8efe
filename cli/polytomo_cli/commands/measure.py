"""`polytomo measure`: ROIs of finished results."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from polytomo.errors import InputError
from polytomo_cli.display import print_rois, print_warnings
from polytomo_cli.user_files import read_rois, short_names

_NAME = "{name}"


def register(app: typer.Typer) -> None:
    app.command()(measure)


def measure(
    results: Annotated[list[Path], Argument(metavar="RESULT...", help="Results, as folders or zips.")],
    rois: Annotated[
        Path | None,
        Option(
            metavar="FILE",
            help='{"NAME": {"center_mm": [z, y, x], "radius_mm": 1.5}} for a ball. '
            "Add height_mm for a cylinder, or give size_mm instead of radius_mm for a box. Default: the job's own.",
        ),
    ] = None,
    masks: Annotated[
        list[Path] | None,
        Option(
            "--mask",
            metavar="FILE",
            help="A label image in NIfTI, NRRD or OME-Zarr. Here and in --rois, {name} stands for each result's name.",
        ),
    ] = None,
    image: Annotated[
        str | None, Option(metavar="NAME", help="bins (the default), sum, materials, mono, vnc, vnca, zeff, …")
    ] = None,
    table: Annotated[bool, Option("--table", help="Print tables instead of JSON.")] = False,
    csv: Annotated[Path | None, Option(metavar="FILE", help="Also write the figures for a spreadsheet.")] = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace the CSV file if it exists.")] = False,
) -> None:
    """Print each ROI's mean, standard deviation, HU and materials, and the CNR between ROIs."""
    from polytomo import measuring
    from polytomo.publish import check_target, staged

    if masks and len(masks) > 1:
        raise InputError(f"Give --mask once. For a mask per result, write {_NAME} in it, as in masks/{_NAME}.seg.nrrd.")
    if csv is not None:
        if csv.is_dir() or (csv.exists() and csv.suffix.lower() != ".csv"):
            raise InputError(f"{csv} exists and is not a .csv file. Choose another name.")
        check_target(csv, overwrite)
    files = rois, masks[0] if masks else None
    by_name = any(_NAME in str(file) for file in files)
    study = []
    for path, name in zip(results, short_names(results) if by_name else map(str, results), strict=True):
        own_rois, own_mask = (file and Path(str(file).replace(_NAME, name)) for file in files)
        try:
            study.append(_measure_one(path, own_rois, own_mask, image))
        except InputError as error:
            raise (InputError(f"{path}: {error}") if len(results) > 1 else error) from None
    if csv is not None:
        with staged(csv, overwrite) as draft:
            draft.write_bytes(measuring.as_csv(*(identity | figures for identity, figures in study)))
    if table:
        _print_study(study)
    elif len(study) > 1:
        print(json.dumps([identity | figures for identity, figures in study], indent=2))
    else:
        print(json.dumps(study[0][1], indent=2))


def _measure_one(
    path: Path, rois: Path | None, mask: Path | None, image: str | None
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return what identifies a result in a study's table, and its figures."""
    from polytomo import measuring
    from polytomo.measuring.segmentations import read_segmentation
    from polytomo.result import open_result

    result = open_result(path)
    shapes = read_rois(rois) if rois else None
    if not (rois or mask):
        stated = (result.attributes.get("options") or {}).get("rois") or {}
        shapes = {name: roi for name, roi in stated.items() if name in result.metrics.get("rois", {})}
        if not shapes:
            raise InputError("Give --rois or --mask: the result's job measured no ROIs of its own.")
    figures = measuring.measure(result, shapes, image, read_segmentation(mask) if mask else None)
    return measuring.identity(result, str(path)), figures


def _print_study(study: Sequence[tuple[dict[str, Any], dict[str, Any]]]) -> None:
    for index, (identity, figures) in enumerate(study):
        if len(study) > 1:
            print("\n" * bool(index) + ", ".join(filter(None, identity.values())))
        print_rois(figures)
        for finding in figures["findings"]:
            if finding["outcome"] != "warning":
                print(f"{finding['outcome']}: {finding['message']}")
        print_warnings(figures["warnings"])
