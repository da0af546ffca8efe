"""Reads label images as 3D Slicer, ITK-SNAP and napari save them: NIfTI, NRRD and OME-Zarr."""

import re
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import nibabel
import nrrd
import numpy as np
import zarr
from nibabel.filebasedimages import ImageFileError
from nibabel.spatialimages import HeaderDataError
from numpy.typing import NDArray
from zarr.storage import LocalStore, ZipStore

from polytomo.errors import InputError

_DAMAGE = (
    *(OSError, EOFError, ValueError, LookupError, TypeError, AttributeError, RuntimeError, StopIteration),
    *(zlib.error, zipfile.BadZipFile, nrrd.NRRDError, ImageFileError, HeaderDataError),
)
# The signs that turn a space's axes into DICOM's, which point left, to the back and to the head.
_TO_PATIENT = {"LPS": (1, 1, 1), "RAS": (-1, -1, 1), "LAS": (1, -1, 1)}
_MM_PER_UNIT = {
    **dict.fromkeys(("", "unknown", "mm", "millimeter"), 1.0),
    **dict.fromkeys(("um", "µm", "micron", "microns", "micrometer"), 1e-3),
    **dict.fromkeys(("nm", "nanometer"), 1e-6),
    **dict.fromkeys(("cm", "centimeter"), 10.0),
    **dict.fromkeys(("m", "meter"), 1e3),
}


@dataclass(frozen=True)
class Segmentation:
    """A label image, in which 0 is the background. Segments that overlap lie in different layers."""

    file: str
    labels: NDArray[Any]  # (layer, k, j, i)
    to_mm: NDArray[np.float64]  # 4 x 4, from an index (i, j, k) to a position (x, y, z)
    in_patient: bool  # whether that position is in DICOM's patient coordinates, or in the scan's
    names: Mapping[tuple[int, int | None], str]  # by layer and label; no label stands for the whole layer


def read_segmentation(path: Path) -> Segmentation:
    """Read a label image, in the format that its name gives."""
    name = path.name.lower()
    if not path.exists():
        raise InputError(f"The mask {path} does not exist.")
    try:
        if name.endswith((".nii", ".nii.gz")):
            return _read_nifti(path)
        if name.endswith((".nrrd", ".nhdr")):
            return _read_nrrd(path)
        if path.is_dir() or name.endswith(".zip"):
            return _read_ome_zarr(path)
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(f"The mask {path} cannot be read: {error}") from None
    raise InputError(f"The mask {path} must be NIfTI (.nii, .nii.gz), NRRD (.nrrd, .seg.nrrd) or OME-Zarr.")


def _read_nifti(path: Path) -> Segmentation:
    image: Any = nibabel.load(path)
    if not (image.header["sform_code"] or image.header["qform_code"]):
        raise _no_place(path, "it has neither an sform nor a qform")
    scale = _millimetres(image.header.get_xyzt_units()[0], path) * np.array(_TO_PATIENT["RAS"])
    values = np.asanyarray(image.dataobj).T
    labels = values.reshape(-1, *(1, 1, *values.shape)[-3:])
    return Segmentation(path.name, labels, np.diag([*scale, 1]) @ image.affine, True, {})


def _read_nrrd(path: Path) -> Segmentation:
    with path.open("rb") as file:
        header = nrrd.read_header(line.decode(errors="replace") for line in file)  # or pynrrd drops all but ASCII
        values = nrrd.read_data(header, file, str(path), index_order="C")
    directions = np.array(header.get("space directions", [[np.nan]]), float)
    spatial = np.flatnonzero(np.isfinite(directions).all(axis=1))[:3]
    if len(spatial) < 3 or "space origin" not in header:
        raise _no_place(path, "it lacks three space directions or the space origin")
    space = header.get("space", "LPS")  # ITK names no space in a file with a time axis, and means this one
    initials = ("".join(word[0] for word in space.split("-")) if space.count("-") > 1 else space).upper()[:3]
    if initials not in _TO_PATIENT:
        raise _no_place(path, f"its space {space!r} is not the patient's")
    units = [_millimetres(unit, path) for unit in header.get("space units", [""] * 3)[:3]]
    to_mm = np.eye(4)
    to_mm[:3] = np.vstack([directions[spatial, :3], header["space origin"][:3]]).T
    to_mm[:3] *= np.multiply(units, _TO_PATIENT[initials])[:, None]
    values = np.moveaxis(values, -1 - spatial, (-1, -2, -3))
    return Segmentation(path.name, values.reshape(-1, *values.shape[-3:]), to_mm, True, dict(_segment_names(header)))


def _segment_names(header: Mapping[str, Any]) -> Iterator[tuple[tuple[int, int | None], str]]:
    """Yield the segments of a .seg.nrrd. One that states no layer has a layer of its own, as older versions write."""
    for key, name in header.items():
        if match := re.fullmatch(r"(Segment(\d+)_)Name", key):
            label = header.get(f"{match[1]}LabelValue")
            yield (int(header.get(f"{match[1]}Layer", match[2])), None if label is None else int(label)), name


def _read_ome_zarr(path: Path) -> Segmentation:
    with closing(LocalStore(path, read_only=True) if path.is_dir() else ZipStore(path, mode="r")) as store:
        group = zarr.open_group(store, mode="r", use_consolidated=False)
        ome: Any = group.attrs.get("ome") or dict(group.attrs)  # version 0.4 has no `ome` around its keys
        if "multiscales" not in ome:
            raise InputError(f"The mask {path} is no OME-Zarr image. Give the label image itself, such as labels/NAME.")
        image = ome["multiscales"][0]
        finest = image["datasets"][0]
        values = np.asarray(group[finest["path"]][...])  # type: ignore[index]
    axes = [axis["name"].lower() for axis in image["axes"]]
    steps = [*finest["coordinateTransformations"], *image.get("coordinateTransformations", [])]
    if not {"x", "y", "z"} <= set(axes) or not any(step["type"] == "translation" for step in steps):
        raise _no_place(path, "it needs the axes z, y and x, and a translation beside its scale")
    spatial = [axes.index(name) for name in "xyz"]
    to_mm = np.eye(4)
    for step in steps:
        if step["type"] == "scale":
            to_mm[:3] *= np.take(step["scale"], spatial)[:, None]
        elif step["type"] == "translation":
            to_mm[:3, 3] += np.take(step["translation"], spatial)
        elif step["type"] != "identity":
            raise _no_place(path, f"its transformation {step['type']!r} is neither a scale nor a translation")
    to_mm[:3] *= [[_millimetres(image["axes"][axis].get("unit") or "", path)] for axis in spatial]
    values = np.moveaxis(values, spatial, (-1, -2, -3))
    labels = values.reshape(-1, *values.shape[-3:])
    named = [entry for entry in ome.get("image-label", {}).get("properties", []) if "name" in entry]
    names: dict[tuple[int, int | None], str] = {(0, int(one["label-value"])): str(one["name"]) for one in named}
    return Segmentation(path.name, labels, to_mm, False, names)


def _millimetres(unit: str, path: Path) -> float:
    if unit not in _MM_PER_UNIT:
        raise _no_place(path, f"its unit {unit!r} is not a known length")
    return _MM_PER_UNIT[unit]


def _no_place(path: Path, cause: str) -> InputError:
    return InputError(f"The mask {path} does not say where it lies: {cause}.")
