"""Reads the Data Exchange layout of HDF5, as the Advanced Photon Source writes it."""

import re
from pathlib import Path

import h5py

from polytomo.errors import InputError
from polytomo.importers import hdf5
from polytomo.importers.source import Frames, Request, Source

_PIXEL_NAMES = (("y_actual_pixel_size", "x_actual_pixel_size"), ("actual_pixel_size_y", "actual_pixel_size_x"))
_FRAME_NAMES = {"flat": "data_white", "dark": "data_dark"}


def read_exchange(path: Path, exchange: h5py.Group, groups: hdf5.Groups, request: Request) -> Source:
    projections = _frames(path, exchange, "data", request)
    if projections is None:
        raise InputError(f"{exchange.name}/data in {path.name} is empty.")
    source = Source(path.name, projections)
    for role, name in _FRAME_NAMES.items():
        setattr(source, role, _frames(path, exchange, name, request))
        if name in list(exchange) and hdf5.member(exchange, name) is None:
            source.not_applied.append(f"{exchange.name}/{name}, whose link is broken")
    if (theta := hdf5.numbers(exchange, "theta")) is not None:
        source.state(hdf5.stated_angles(theta, slice(None)))
    applied: list[h5py.Dataset] = []
    detector = groups.get("/measurement/instrument/detector")
    sizes = (hdf5.pixel_size(detector, *names) for names in _PIXEL_NAMES if detector)
    if size := next(filter(None, sizes), None):
        source.stated["geometry.detector.pixel_mm"], applied = size
    described = {name: group for name, group in groups.items() if name.startswith("/measurement")}
    source.not_applied += hdf5.unread_geometry(described, applied)
    return source


def _frames(path: Path, exchange: h5py.Group, name: str, request: Request) -> Frames | None:
    """The frames of a dataset, in the order that its attribute `axes` states, such as `theta:y:x`."""
    if not isinstance(data := hdf5.member(exchange, name), h5py.Dataset) or not data.size:
        return None
    if name != "data" and data.ndim == 2:
        return hdf5.frames_of(path, data, ("row", "column"))
    words = re.split(r"[:,]", hdf5.text(data.attrs.get("axes", "")))
    axes = [{"y": "row", "x": "column"}.get(word.strip(), "view") for word in words]
    return hdf5.frames_of(path, data, request.settings.get("axes") or (axes if len(set(axes)) == data.ndim else None))
