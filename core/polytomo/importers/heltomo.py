"""Reads the Helsinki Tomography Toolbox's MATLAB files, of version 5 or 7.3: line integrals with their geometry."""

import math
import zlib
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from polytomo.errors import InputError
from polytomo.importers.hdf5 import open_hdf5
from polytomo.importers.source import Frames, Request, Source
from polytomo.importers.units import mm_in

# As MATLAB shows a sinogram. HDF5 shows its axes in reverse.
_AXES = {2: ("view", "column"), 3: ("column", "view", "row")}
_PHOTON_COUNTING = {"low": "sinogramLow", "high": "sinogramHigh", "total": "sinogramTotal"}
_SAME_SIZE = 0.01  # relative: a binning that was overlooked changes a pixel size by far more


def read_heltomo(path: Path, request: Request) -> Source:
    in_hdf5 = h5py.is_hdf5(path)
    structure = _structure(path, open_hdf5(path, request) if in_hdf5 else _load_version_5(path), request)
    names = _sinogram_names(path, structure, request)
    bins = []
    for name in names:
        axes = request.settings.get("axes") or _AXES.get(np.ndim(structure[name]), ())[:: -1 if in_hdf5 else 1]
        bins.append(Frames.of(structure[name], f"{name} of {path.name}", axes).converted(np.float32))
    if len({frames.shape for frames in bins}) > 1:
        raise InputError(f"{' and '.join(names)} of {path.name} differ in shape.")
    source = Source(path.name, Frames.stacked(bins))
    if names != ["sinogram"]:
        source.notes.append(f"The bins are {', '.join(names)}, in this order; --set sinograms= chooses others.")
    if len(names) > 1 and _PHOTON_COUNTING["total"] in names:
        source.notes.append("sinogramTotal counts the other bins' photons again. Leave it out for material maps.")
    _state_geometry(source, structure["parameters"])
    return source


def _load_version_5(path: Path) -> dict[str, Any]:
    from scipy.io import loadmat
    from scipy.io.matlab import MatReadError

    try:
        return dict(loadmat(path, simplify_cells=True))
    except (MatReadError, ValueError, TypeError, OSError, IndexError, NotImplementedError, zlib.error) as error:
        raise InputError(f"{path.name} is not a whole MATLAB file ({error}).") from None


def _structure(path: Path, variables: Any, request: Request) -> Any:
    """The one variable that has parameters and a sinogram."""
    fields = {name: set(value.keys()) for name, value in variables.items() if hasattr(value, "keys")}
    sinograms = {"sinogram", *_PHOTON_COUNTING.values()}
    names = [name for name, keys in fields.items() if "parameters" in keys and keys & sinograms]
    names = [name for name in names if name == request.settings.get("dataset", name)]
    if len(names) != 1:
        found = f"several ({', '.join(names)}); choose with --set dataset=" if names else "none"
        raise InputError(f"{path.name} must hold one HelTomo structure with sinogram and parameters, but has {found}.")
    return variables[names[0]]


def _sinogram_names(path: Path, structure: Any, request: Request) -> list[str]:
    """The fields that become the bins: an integrating detector's one, or a photon-counting detector's three."""
    if chosen := [_PHOTON_COUNTING[word] for word in request.settings.get("sinograms", ())]:
        if absent := [name for name in chosen if name not in structure]:
            raise InputError(f"{path.name} has no {absent[0]}.")
        return chosen
    return (
        ["sinogram"] if "sinogram" in structure else [name for name in _PHOTON_COUNTING.values() if name in structure]
    )


def _state_geometry(source: Source, parameters: Any) -> None:
    """Later files give the pixel before binning as `pixelSize`, and the sinogram's own as `pixelSizePost`."""
    distance_unit = _text(parameters, "distanceUnit") or "mm"
    pixel_unit = _text(parameters, "pixelSizeUnit") or distance_unit

    def length(unit: str, *names: str) -> float | None:
        values = next((np.ravel(parameters[name]) for name in names if name in parameters), np.empty(0))
        scale = mm_in(unit)
        return float(values[0]) * scale if scale and values.size == 1 and values.dtype.kind in "iuf" else None

    to_axis, to_detector = (
        length(distance_unit, "distanceSourceOrigin"),
        length(distance_unit, "distanceSourceDetector"),
    )
    pixel = length(pixel_unit, "pixelSizePost", "pixelSize")
    at_axis = pixel * to_axis / to_detector if pixel and to_axis and to_detector else pixel
    cone = source.projections.shape[2] > 1
    source.state(
        {
            "signal": "line_integrals",
            "angles_deg": np.ravel(parameters["angles"]) if "angles" in parameters else None,
            "geometry.beam": "cone" if cone else "fan",
            "geometry.source_axis_mm": to_axis,
            "geometry.source_detector_mm": to_detector,
            "geometry.detector.pixel_mm": pixel and [pixel if cone else at_axis, pixel],
        }
    )
    effective = length(pixel_unit, "effectivePixelSizePost", "effectivePixelSize")
    if effective and at_axis and not math.isclose(effective, at_axis, rel_tol=_SAME_SIZE):
        statement = f"an effective pixel size of {effective:g} mm, where the others give {at_axis:g} mm"
        source.cannot_apply("effectivePixelSize", statement, "geometry.detector.pixel_mm", "geometry.source_axis_mm")
    if (kind := _text(parameters, "geometryType")).lower() not in ("", "cone", "fan"):
        source.cannot_apply("geometryType", f"geometryType={kind}", "geometry.beam")
    if source.projections.shape[0] > 1:
        source.not_applied += [f"{name} (give bins_kev)" for name in parameters if name.lower().startswith("threshold")]


def _text(parameters: Any, name: str) -> str:
    """A field that holds text, or else an empty string. HDF5 stores MATLAB's characters as 16-bit numbers."""
    value = parameters.get(name, "")
    if isinstance(value, h5py.Dataset) and value.dtype == np.uint16:
        return "".join(map(chr, np.ravel(value)))
    return value if isinstance(value, str) else ""
