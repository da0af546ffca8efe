"""The Helsinki Tomography Toolbox's MATLAB files, of version 5 or 7.3: line integrals with their geometry."""

import zlib
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from polytomo.errors import InputError
from polytomo.importers.hdf5 import open_hdf5
from polytomo.importers.source import Frames, Request, Source
from polytomo.importers.text import mm_in

# As MATLAB shows a sinogram; HDF5 shows its axes in reverse.
_AXES = {2: ("view", "column"), 3: ("column", "view", "row")}


def read_heltomo(path: Path, request: Request) -> Source:
    reversed_axes = h5py.is_hdf5(path)
    variables = open_hdf5(path, request) if reversed_axes else _load_version_5(path)
    names = [
        name
        for name, value in variables.items()
        if hasattr(value, "keys") and {"sinogram", "parameters"} <= set(value.keys())
    ]
    names = [name for name in names if name == request.settings.get("dataset", name)]
    if len(names) != 1:
        found = f"several ({', '.join(names)}); choose with --set dataset=" if names else "none"
        raise InputError(f"{path.name} must hold one HelTomo structure with sinogram and parameters, but has {found}.")
    sinogram, parameters = variables[names[0]]["sinogram"], variables[names[0]]["parameters"]
    axes = request.settings.get("axes") or _AXES.get(np.ndim(sinogram), ())[:: -1 if reversed_axes else 1]
    frames = Frames.of(sinogram, f"the sinogram of {path.name}", axes)
    single = Frames(frames.shape, np.dtype(np.float32), lambda views: frames.read(views).astype(np.float32))
    return Source(path.name, single, stated=_stated(parameters, cone=frames.shape[2] > 1))


def _load_version_5(path: Path) -> dict[str, Any]:
    from scipy.io import loadmat
    from scipy.io.matlab import MatReadError

    try:
        return dict(loadmat(path, simplify_cells=True))
    except (MatReadError, ValueError, TypeError, OSError, IndexError, NotImplementedError, zlib.error) as error:
        raise InputError(f"{path.name} is not a whole MATLAB file ({error}).") from None


def _stated(parameters: Any, cone: bool) -> dict[str, Any]:
    """Later files give the pixel before binning as `pixelSize`, and the sinogram's own as `pixelSizePost`."""
    scale = mm_in(_text(parameters.get("distanceUnit", "mm")))

    def length(*names: str) -> float | None:
        values = next((np.ravel(parameters[name]) for name in names if name in parameters), np.empty(0))
        return float(values[0]) * scale if scale and values.size == 1 and values.dtype.kind in "iuf" else None

    to_axis, to_detector = length("distanceSourceOrigin"), length("distanceSourceDetector")
    pixel = length("pixelSizePost", "pixelSize")
    height = pixel * to_axis / to_detector if pixel and to_axis and to_detector and not cone else pixel
    stated = {
        "signal": "line_integrals",
        "angles_deg": np.ravel(parameters["angles"]) if "angles" in parameters else None,
        "geometry.beam": "cone" if cone else "fan",
        "geometry.source_axis_mm": to_axis,
        "geometry.source_detector_mm": to_detector,
        "geometry.detector.pixel_mm": pixel and [height, pixel],
    }
    return {key: value for key, value in stated.items() if value is not None}


def _text(value: Any) -> str:
    return value if isinstance(value, str) else "".join(map(chr, np.ravel(value)))
