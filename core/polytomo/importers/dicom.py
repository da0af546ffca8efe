"""Reads projections from DICOM images: a file per view, or files of many frames, as C-arms write them.

The exposure, the geometry and the patient come from the standard's attributes. Makers' private attributes are not read.
"""

from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from polytomo.errors import InputError
from polytomo.importers.dicom_attributes import (
    CT_PD_ANGLE,
    exposure_of,
    frame_attributes,
    frame_count,
    state_geometry,
    state_subject,
)
from polytomo.importers.filenames import in_view_order, span
from polytomo.importers.source import Frames, Request, Source
from polytomo.importers.stack import Stack, decoding

if TYPE_CHECKING:
    from pydicom import Dataset

DICOMS = (".dcm", ".dicom", ".ima")
_PREAMBLE_BYTES = 128


def is_dicom(path: Path) -> bool:
    """Whether this is a DICOM image. Scanners often name one by a number or a UID, with no suffix."""
    if path.suffix.lower() in DICOMS:
        return True
    if not path.is_file() or path.suffix[1:].isalpha() or path.name.upper() == "DICOMDIR":
        return False
    with path.open("rb") as file:
        return file.read(_PREAMBLE_BYTES + 4).endswith(b"DICM")


def read_dicom(paths: list[Path], request: Request) -> Source:
    headers = {path: _header(path) for path in paths}
    _check_one_series(headers)
    paths, uneven = _in_order(headers, request)
    ordered = [headers[path] for path in paths]
    stack = _stack(paths, ordered)
    array = stack[0, :, :] if stack.shape[0] == 1 else stack
    frames = Frames.of(array, span(paths), request.settings.get("axes"))
    source = Source(paths[0].name, frames, files=[path.name for path in paths], uneven=uneven)
    source.notes.append(f"{span(paths)}: {stack.shape[0]} DICOM frames of {stack.shape[1]} × {stack.shape[2]} pixels.")
    with decoding(paths[0]):
        _check_projections(ordered[0], source.name, request)
        _check_sign(paths, ordered, request)
        attributes = [frame for header in ordered for frame in frame_attributes(header)]
        source.projections = frames.exposed(exposure_of(attributes))
        state_subject(source, ordered, request)
        state_geometry(source, ordered, attributes, request)
    if ordered[0].get("PhotometricInterpretation") == "MONOCHROME1":
        source.not_applied.append("that 0 is white (MONOCHROME1)")
    if ordered[0].get("LossyImageCompression") == "01":
        source.not_applied.append("lossy compression, which may have changed its values")
    return source


def dicom_frames(paths: list[Path], request: Request) -> tuple[Stack, dict[str, np.ndarray]]:
    """Return all frames of these files, as (frame, row, column), and their exposure."""
    headers = [_header(path) for path in paths]
    with decoding(paths[0]):
        _check_sign(paths, headers, request)
        exposure = exposure_of([frame for header in headers for frame in frame_attributes(header)])
    return _stack(paths, headers), exposure


def _header(path: Path) -> "Dataset":
    import pydicom

    with decoding(path):
        header = pydicom.dcmread(path, stop_before_pixels=True)
        if "Rows" not in header or header.get("SamplesPerPixel", 1) != 1:
            raise InputError(f"{path.name} holds no grey image, but a projection has one value per pixel.")
    return header


def _stack(paths: list[Path], headers: list["Dataset"]) -> Stack:
    from pydicom.pixels import apply_modality_lut, pixel_array

    from polytomo.importers import dicom_jpeg

    dicom_jpeg.register()
    frames = [(at, frame) for at, header in enumerate(headers) for frame in range(frame_count(header))]
    rescaled = any(map(_is_rescaled, headers))

    def read(number: int) -> np.ndarray:
        at, frame = frames[number]
        with decoding(paths[at]):
            stored = pixel_array(paths[at], index=frame)
            return apply_modality_lut(stored, headers[at]).astype(np.float32) if rescaled else stored

    return Stack.of((len(frames),), read, lambda number: paths[frames[number][0]].name)


def _is_rescaled(header: "Dataset") -> bool:
    slope, intercept = header.get("RescaleSlope") or 1, header.get("RescaleIntercept") or 0
    return "ModalityLUTSequence" in header or (slope, intercept) != (1, 0)


def _check_one_series(headers: dict[Path, "Dataset"]) -> None:
    """Scripts often give each file a series of its own, so only series of several files count."""
    series = {header.get("SeriesInstanceUID"): path.name for path, header in reversed(headers.items())}
    if 1 < len(series) < len(headers):
        first, second, *_ = series.values()
        raise InputError(
            f"The DICOM files belong to {len(series)} series, such as those of {first} and {second}. "
            "Name the projections with a pattern, or give each series a folder."
        )


def _in_order(headers: dict[Path, "Dataset"], request: Request) -> tuple[list[Path], str | None]:
    """Sort the files by InstanceNumber, or by name if that does not tell them apart. Also say where one is lost."""
    numbers = {int(n): path for path, header in headers.items() if (n := header.get("InstanceNumber")) is not None}
    if len(numbers) < len(headers) or "order" in request.settings:
        return in_view_order(list(headers), request.settings.get("order"))
    pairs = list(pairwise(sorted(numbers)))
    step = min((later - earlier for earlier, later in pairs), default=1)
    gaps = (f"InstanceNumber jumps from {earlier} to {later}" for earlier, later in pairs if later - earlier > step)
    return [numbers[number] for number in sorted(numbers)], next(gaps, None)


def _check_projections(header: "Dataset", name: str, request: Request) -> None:
    if "AXIAL" in header.get("ImageType", ()) and "ImagePositionPatient" in header and CT_PD_ANGLE not in header:
        raise InputError(f"{name} is a reconstructed slice, not a projection.")
    relationship = header.get("PixelIntensityRelationship")
    if relationship in ("LOG", "DISP") and "signal" not in request.settings and "ModalityLUTSequence" not in header:
        raise InputError(
            f"{name} has PixelIntensityRelationship={relationship}, so its values are not proportional to the "
            "intensity. Export linear images, or say what the values are with --set signal=."
        )


def _check_sign(paths: list[Path], headers: list["Dataset"], request: Request) -> None:
    """Refuse values that fall as the intensity rises, unless their rescaling or a setting puts that right."""
    settings = request.settings
    if "inverted_from" in settings or settings.get("signal") == "line_integrals":
        return
    if "pixelintensityrelationshipsign" in map(str.lower, settings.get("ignore", ())):
        return
    for path, header in zip(paths, headers, strict=True):
        sign = frame_attributes(header)[0].get("PixelIntensityRelationshipSign")
        if sign == -1 and (header.get("RescaleSlope") or 1) > 0 and "ModalityLUTSequence" not in header:
            raise InputError(
                f"{path.name} has PixelIntensityRelationshipSign=-1: its values fall as the intensity rises, and it "
                "does not say which stands for no beam. Give that value, as in --set "
                f"inverted_from={2**header.BitsStored - 1}; or give --set signal=line_integrals if that is what they "
                "are, or --set ignore=PixelIntensityRelationshipSign if the attribute is wrong."
            )
