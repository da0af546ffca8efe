"""Reads the Data Exchange layout of HDF5, as the Advanced Photon Source writes it."""

import re
from pathlib import Path

import h5py
import numpy as np

from polytomo.errors import InputError
from polytomo.importers import hdf5
from polytomo.importers.source import Frames, Request, Source

_PIXEL_NAMES = (("y_actual_pixel_size", "x_actual_pixel_size"), ("actual_pixel_size_y", "actual_pixel_size_x"))
_FRAME_NAMES = {"flat": "data_white", "dark": "data_dark"}
_DETECTOR = "/measurement/instrument/detector"
# Where beamlines keep each stack's exposure time. The first that is there counts.
_TIMES = {
    "projections": (f"{_DETECTOR}/exposure_time",),
    "flat": (
        f"{_DETECTOR}/exposure_time_flat",
        "/process/acquisition/flat_fields/flat_exposure_time",
        f"{_DETECTOR}/brightfield_exposure_time",
        f"{_DETECTOR}/flat_exposure_time",
    ),
    "dark": (
        f"{_DETECTOR}/exposure_time_dark",
        "/process/acquisition/dark_fields/dark_exposure_time",
        f"{_DETECTOR}/darkfield_exposure_time",
        f"{_DETECTOR}/dark_exposure_time",
    ),
}
_FLAT_SWITCHES = (f"{_DETECTOR}/different_flat_exposure", "/process/acquisition/flat_fields/different_flat_exposure")
_CURRENT = "/measurement/instrument/source/current"


def read_exchange(path: Path, exchange: h5py.Group, groups: hdf5.Groups, request: Request) -> Source:
    projections = _frames(path, exchange, "data", request)
    if projections is None:
        raise InputError(f"{exchange.name}/data in {path.name} is empty.")
    source = Source(path.name, projections)
    for role, name in _FRAME_NAMES.items():
        setattr(source, role, _frames(path, exchange, name, request))
        if name in list(exchange) and hdf5.member(exchange, name) is None:
            source.cannot_apply(name, f"{exchange.name}/{name}, whose link is broken", role)
    if (theta := hdf5.numbers(exchange, "theta")) is not None:
        source.state(hdf5.stated_angles(theta, slice(None)))
    for name in ("data_shift_x", "data_shift_y"):
        if (shifts := hdf5.numbers(exchange, name)) is not None:
            hdf5.name_movement(source, shifts, np.ravel(shifts))
    applied = _state_exposures(source, groups)
    detector = groups.get(_DETECTOR)
    sizes = (hdf5.pixel_size(detector, *names) for names in _PIXEL_NAMES if detector)
    if size := next(filter(None, sizes), None):
        source.stated["geometry.detector.pixel_mm"] = size[0]
        applied += size[1]
    described = {name: group for name, group in groups.items() if name.startswith("/measurement")}
    source.not_applied += hdf5.unread_geometry(described, applied)
    return source


def _state_exposures(source: Source, groups: hdf5.Groups) -> list[h5py.Dataset]:
    """Give the stacks their exposure times and the ring's current, and return the datasets that state those."""
    root = groups[""]
    switches = [hdf5.member(root, name) for name in _FLAT_SWITCHES]
    flat_is_alike = any(_word(switch) == "same" for switch in switches if isinstance(switch, h5py.Dataset))
    applied = []
    for role, names in _TIMES.items():
        own = () if role == "flat" and flat_is_alike else names
        found = [data for name in (*own, *_TIMES["projections"]) if (data := hdf5.numbers(root, name)) is not None]
        recorded = [data for data in found if (np.ravel(data) > 0).any()]
        for data in recorded[:1]:
            if role == "projections" or data.name in names or np.ptp(data) == 0:
                hdf5.exposed(source, role, {"time": hdf5.times_ms(data)})
                applied.append(data)
    if source.flat is not None and "time" in source.flat.exposure and "time" not in source.projections.exposure:
        source.not_applied.append("the flat's exposure time, since the views' is not stated")
    if (current := hdf5.numbers(root, _CURRENT)) is not None and current.size > 1:
        hdf5.exposed(source, "projections", {"current": np.ravel(current)})
    return applied


def _word(data: h5py.Dataset) -> str:
    """Return a dataset's text, which EPICS stores as an array of characters' codes."""
    values = np.ravel(data)
    return hdf5.text(values.astype(np.uint8).tobytes().strip(b"\0") if values.dtype.kind in "iu" else values)


def _frames(path: Path, exchange: h5py.Group, name: str, request: Request) -> Frames | None:
    """The frames of a dataset, in the order that its attribute `axes` states, such as `theta:y:x`."""
    if not isinstance(data := hdf5.member(exchange, name), h5py.Dataset) or not data.size:
        return None
    if name != "data" and data.ndim == 2:
        return hdf5.frames_of(path, data, ("row", "column"))
    words = re.split(r"[:,]", hdf5.text(data.attrs.get("axes", "")))
    axes = [{"y": "row", "x": "column"}.get(word.strip(), "view") for word in words]
    return hdf5.frames_of(path, data, request.settings.get("axes") or (axes if len(set(axes)) == data.ndim else None))
