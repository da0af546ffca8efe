"""`polytomo export`: a result for other programs."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

from polytomo.errors import InputError
from polytomo.monitor import Callback
from polytomo_cli.display import print_warnings, progress_bar

if TYPE_CHECKING:
    from polytomo.result import Result

_URL = re.compile(r"[A-Za-z][A-Za-z0-9+.-]+:/")  # also one with a slash missing, which must not become a folder
_WITHOUT_HU = "This result has no HU scale, so the images of its bins hold linear attenuation in 1/mm."


def register(app: typer.Typer) -> None:
    app.command()(export)


def export(
    result: Annotated[Path, Argument(help="A result, as a folder or a zip.")],
    out: Annotated[
        str,
        Argument(
            help="A new folder; one file, ending in .nii, .nii.gz, .tif or .tiff, or for zarr in .zip; "
            "or a PACS, as dicom://AE@host:port or dicomweb+https://host/path."
        ),
    ],
    format: Annotated[
        str,
        Option(metavar="dicom|nifti|tiff|zarr", help="DICOM is in HU; the others keep 1/mm. zarr is a whole copy."),
    ],
    image: Annotated[
        str | None,
        Option(
            metavar="NAME",
            help="bins, sum, materials, unbiased, mono, vnc, vnca, zeff, residual or prior. "
            "For DICOM, all is the bins, the maps and what is derived from them. "
            "Default: bins, but all for a PACS.",
        ),
    ] = None,
    deidentify: Annotated[
        str | None, Option(metavar="ID", help="The patient's new ID. The subject, the label and paths are left out.")
    ] = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace OUT if it exists.")] = False,
) -> None:
    """Write a result as DICOM, NIfTI, OME-TIFF or a copy, or send it to a PACS."""
    from polytomo.result import open_result
    from polytomo.result.exports.deidentify import deidentified
    from polytomo.result.hounsfield import has_hounsfield, hounsfield_doubts

    opened = open_result(result)
    if deidentify is not None:
        opened = deidentified(opened, deidentify)
    if _URL.match(out):
        _send(opened, out, format, image)
    else:
        _write(opened, result, Path(out), format, image, overwrite)
    if format == "dicom" and image in (None, "all", "bins", "sum"):
        print_warnings(hounsfield_doubts(opened) if has_hounsfield(opened) else [_WITHOUT_HU])


def _send(opened: "Result", url: str, format: str, image: str | None) -> None:
    from polytomo.result.exports.sending import parse_destination, send

    destination = parse_destination(url)
    if format != "dicom":
        raise InputError("Only DICOM can be sent to a URL: give --format dicom.")
    with progress_bar() as show:
        count = send(opened, url, Callback(show), image=image)
    print(f"Sent {count} images to {destination.host}:{destination.port}")


def _write(opened: "Result", result: Path, out: Path, format: str, image: str | None, overwrite: bool) -> None:
    from polytomo.result import exports

    source, target = result.resolve(), out.resolve()
    if source.is_relative_to(target) or (target.is_relative_to(source) and target.exists()):
        raise InputError(f"{out} would replace the result, or a part of it. Choose another place.")
    exports.export(opened, out, format, overwrite, image)
    print(f"Wrote {out}")
