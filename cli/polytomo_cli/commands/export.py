"""`polytomo export`: a result for other programs."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from polytomo.errors import InputError
from polytomo_cli.display import print_warnings


def register(app: typer.Typer) -> None:
    app.command()(export)


def export(
    result: Annotated[Path, Argument(help="A result, as a folder or a zip.")],
    out: Annotated[Path, Argument(help="A new folder; or one file, ending in .nii, .nii.gz, .tif or .tiff.")],
    format: Annotated[str, Option(metavar="dicom|nifti|tiff", help="DICOM is in HU; the others keep 1/mm.")],
    image: Annotated[
        str | None, Option(metavar="NAME", help="Another image of the result: materials, mono, residual, prior.")
    ] = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace OUT if it exists.")] = False,
) -> None:
    """Write a result as DICOM, NIfTI or OME-TIFF."""
    from polytomo.result import exports, open_result
    from polytomo.result.hounsfield import hounsfield_doubts

    opened, source, target = open_result(result), result.resolve(), out.resolve()
    if source.is_relative_to(target) or (target.is_relative_to(source) and target.exists()):
        raise InputError(f"{out} would replace the result, or a part of it. Choose another place.")
    exports.export(opened, out, format, overwrite, image)
    print(f"Wrote {out}")
    if format == "dicom" and image is None:
        print_warnings(hounsfield_doubts(opened))
