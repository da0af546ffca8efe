"""Reads NeXus files: NXtomo, or any layout whose frames have an `image_key`.

Conventions, as in the ESRF's nxtomo and tomoscan: the sample's pixel size goes before the detector's, and a flip of
the detector is a flag or a half turn among its transformations.
"""

import re
from pathlib import Path

import h5py
import numpy as np

from polytomo.errors import InputError
from polytomo.importers import hdf5
from polytomo.importers.source import Request, Source
from polytomo.importers.text import number
from polytomo.importers.units import degrees_in

_PROJECTION, _FLAT, _DARK = 0, 1, 2
_ANGLE_NAME = re.compile(r"rotation|theta|omega|angle", re.IGNORECASE)
_FLAGS = {"x_flipped": "columns", "y_flipped": "rows"}
# What a half turn about x, y and z flips. The beam runs along z in McStas's frame, and along x in the ESRF's.
_HALF_TURNS = {
    "mcstas": ({"rows"}, {"columns"}, {"rows", "columns"}),
    "esrf": ({"rows", "columns"}, {"rows"}, {"columns"}),
}
_FIRST_MCSTAS_VERSION = 2.0  # of the ESRF's layout


def read_nexus(path: Path, detector: h5py.Group, entry: hdf5.Groups, request: Request) -> Source:
    every = hdf5.frames_of(path, detector["data"])
    keys = _image_keys(path, detector, every.shape[1])
    views, flats, darks = (np.flatnonzero(keys == key) for key in (_PROJECTION, _FLAT, _DARK))
    if not len(views):
        raise InputError(f"{path.name} has no projections: its image_key is nowhere 0.")
    flat, dark = (every.picked(frames) if len(frames) else None for frames in (flats, darks))
    source = Source(path.name, every.picked(views), flat, dark)
    if (angles := _rotation(entry, len(keys), views)) is not None:
        source.state(hdf5.stated_angles(angles, views if angles.size == len(keys) else slice(None)))
        source.notes.append(f"angles_deg: {angles.name} in {Path(angles.file.filename).name}.")
    applied = [angles, *_state_pixel(source, detector, entry, request), *_state_flips(source, detector, entry)]
    described = {name: group for name, group in entry.items() if group == detector or _describes_the_setup(name)}
    source.not_applied += _changing(entry, detector, keys) + hdf5.unread_geometry(described, applied)
    return source


def _image_keys(path: Path, detector: h5py.Group, frames: int) -> np.ndarray:
    """Each frame's kind. A view that was taken only for alignment gets -1."""
    keys = np.ravel(hdf5.member(detector, "image_key"))
    if len(keys) != frames:
        raise InputError(f"{path.name} has {frames} frames, but its image_key has {len(keys)} entries.")
    control = hdf5.numbers(detector, "image_key_control")
    return np.where(np.ravel(control) < 0, -1, keys) if control is not None and control.size == frames else keys


def _describes_the_setup(name: str) -> bool:
    return not {"detector", "sample", "source"}.isdisjoint(name.split("/"))


def _rotation(entry: hdf5.Groups, frames: int, views: np.ndarray) -> h5py.Dataset | None:
    """NXtomo's `rotation_angle`, or else a series with an angle's name, if all such hold the same values."""
    named = [(key, hdf5.numbers(group, key)) for group in entry.values() for key in group if _ANGLE_NAME.search(key)]
    series = [(key, data) for key, data in named if data is not None and data.shape in ((frames,), views.shape)]
    if standard := [data for key, data in series if key == "rotation_angle"]:
        return standard[0]
    return series[0][1] if len({data[()].tobytes() for _, data in series}) == 1 else None


def _state_pixel(source: Source, detector: h5py.Group, entry: hdf5.Groups, request: Request) -> list[h5py.Dataset]:
    """A parallel beam needs the pixel at the sample, behind any lens. A cone's distances do the magnifying."""
    parallel = request.settings.get("geometry.beam", "parallel") == "parallel"
    samples = [group for name, group in entry.items() if name.endswith("/sample") and parallel]
    for group in (*samples, detector):
        if size := hdf5.pixel_size(group, "y_pixel_size", "x_pixel_size"):
            source.stated["geometry.detector.pixel_mm"] = size[0]
            return size[1]
    return []


def _state_flips(source: Source, detector: h5py.Group, entry: hdf5.Groups) -> list[h5py.Dataset]:
    flags = {name: data for name in _FLAGS if (data := hdf5.numbers(detector, name)) is not None}
    flips = {_FLAGS[name] for name, data in flags.items() if np.any(data)}
    applied = list(flags.values())
    steps = {} if flags else hdf5.member(detector, "transformations") or {}
    for name in steps:
        if (data := hdf5.numbers(steps, name)) is not None and _is_half_turn(data):
            flips ^= _HALF_TURNS[_frame(entry)][int(np.abs(data.attrs["vector"]).argmax())]
            applied.append(data)
    source.state({"flip": tuple(sorted(flips, reverse=True)) or None})
    return applied


def _is_half_turn(data: h5py.Dataset) -> bool:
    """Whether a transformation is a rotation by 180° about one of the axes."""
    if data.size != 1 or hdf5.text(data.attrs.get("transformation_type", "")) != "rotation":
        return False
    degrees = abs(np.ravel(data)[0]) * (degrees_in(hdf5.unit_of(data)) or 1)
    vector = np.ravel(data.attrs.get("vector", ()))
    return bool(np.isclose(degrees, 180)) and vector.size == 3 and np.count_nonzero(vector) == 1


def _frame(entry: hdf5.Groups) -> str:
    """The coordinate system. NeXus's own is McStas's; the ESRF's early files used another."""
    attributes = entry[min(entry, key=len)].attrs
    if (stated := hdf5.text(attributes.get("NeXus_Coordinate_System", ""))) in _HALF_TURNS:
        return stated
    version = number(hdf5.text(attributes.get("version", "")))
    return "esrf" if version and version < _FIRST_MCSTAS_VERSION else "mcstas"


def _changing(entry: hdf5.Groups, detector: h5py.Group, keys: np.ndarray) -> list[str]:
    """Name the sample's movements during the scan, and exposures that differ between its frames."""

    def changes(group: h5py.Group, name: str, frames: np.ndarray) -> bool:
        data = hdf5.numbers(group, name)
        return data is not None and data.size == len(keys) and bool(np.ptp(np.ravel(data)[frames]))

    found = [
        f"{name}/{key}, which changes during the scan (a helix needs z_mm)"
        for name, group in entry.items()
        for key in group
        if name.endswith("sample") and key.endswith("_translation") and changes(group, key, keys == _PROJECTION)
    ]
    if changes(detector, "count_time", np.isin(keys, (_PROJECTION, _FLAT, _DARK))):
        found.append("count_time, which differs between the frames (flat_scale allows for that)")
    return found
