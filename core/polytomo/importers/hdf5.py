"""Data Exchange and NeXus (NXtomo, or any layout with an `image_key`) in HDF5."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from polytomo.errors import InputError
from polytomo.importers.source import Frames, Request, Source
from polytomo.importers.text import mm_in

_PROJECTION, _FLAT, _DARK = 0, 1, 2
_ANGLE_NAME = re.compile(r"rotation|theta|omega|angle", re.IGNORECASE)
_DEEPEST = 5
_SYNCHROTRON = {"geometry.beam": "parallel"}


def open_hdf5(path: Path, request: Request) -> h5py.File:
    try:
        return request.open_files.enter_context(h5py.File(path, "r"))
    except OSError as error:
        raise InputError(f"{path.name} is not a whole HDF5 file ({error}).") from None


def read_hdf5(path: Path, request: Request) -> Source:
    file = open_hdf5(path, request)
    groups = dict(_groups(file, "", _DEEPEST))
    keyed = [name for name, group in groups.items() if "image_key" in group and "data" in list(group)]
    exchanges = [name for name, group in groups.items() if name.lower().endswith("/exchange") and "data" in list(group)]
    wanted = "/" + request.settings.get("dataset", "").strip("/")
    names = [name for name in keyed or exchanges if (name + "/data").startswith(wanted)]
    if not names:
        raise InputError(
            f"{path.name} has no projections that can be found{f' under {wanted}' * (wanted != '/')}: "
            "it needs exchange/data, as in Data Exchange, or data beside an image_key, as in NXtomo."
        )
    name = _only_readable(path, groups, names)
    if not keyed:
        return _data_exchange(path, groups[name], request)
    return _nexus(path, groups[name], {at: group for at, group in groups.items() if _same_entry(at, name)})


def _groups(group: h5py.Group, name: str, depth: int) -> Iterator[tuple[str, h5py.Group]]:
    """Links may be broken or lead in a circle."""
    yield name, group
    for child in group if depth else ():
        if isinstance(member := _member(group, child), h5py.Group):
            yield from _groups(member, f"{name}/{child}", depth - 1)


def _member(group: h5py.Group, name: str) -> Any:
    try:
        return group[name]
    except (KeyError, OSError, RuntimeError):
        return None


def _same_entry(first: str, second: str) -> bool:
    return first.split("/")[:2] == second.split("/")[:2]


def _only_readable(path: Path, groups: dict[str, h5py.Group], names: list[str]) -> str:
    """NeXus links one detector's frames into several groups; they count once."""
    found = {name: _member(groups[name], "data") for name in sorted(names, key=lambda name: "instrument" in name)}
    readable = {data: name for name, data in found.items() if isinstance(data, h5py.Dataset) and data.ndim >= 2}
    if not readable:
        links = [groups[name].get("data", getlink=True) for name in names]
        files = ", ".join(sorted({link.filename for link in links if isinstance(link, h5py.ExternalLink)}))
        raise InputError(f"The frames of {path.name} are missing: it links to {files or names[0] + '/data'}.")
    if len(readable) > 1:
        raise InputError(
            f"{path.name} holds several scans. Choose with --set dataset=: {', '.join(readable.values())}."
        )
    return next(iter(readable.values()))


def _frames(path: Path, data: h5py.Dataset, axes: Any = None) -> Frames:
    """A virtual dataset would read as zeros where one of its files is missing."""
    for part in data.virtual_sources() if data.is_virtual else ():
        if part.file_name != "." and not (Path(data.file.filename).parent / part.file_name).exists():
            raise InputError(f"Frames of {path.name} are missing: {data.name} is made of {part.file_name}.")
    return Frames.of(data, f"{data.name} in {path.name}", axes)


def _data_exchange(path: Path, group: h5py.Group, request: Request) -> Source:
    def frames(name: str) -> Frames | None:
        if not isinstance(data := _member(group, name), h5py.Dataset) or not data.size:
            return None
        if name != "data" and data.ndim == 2:
            return _frames(path, data, ("row", "column"))
        words = re.split(r"[:,]", _text(data.attrs.get("axes", "")))
        axes = [{"y": "row", "x": "column"}.get(word.strip(), "view") for word in words]
        return _frames(path, data, request.settings.get("axes") or (axes if len(set(axes)) == data.ndim else None))

    projections = frames("data")
    if projections is None:
        raise InputError(f"{group.name}/data in {path.name} is empty.")
    source = Source(path.name, projections, frames("data_white"), frames("data_dark"), assumed=dict(_SYNCHROTRON))
    if isinstance(theta := _member(group, "theta"), h5py.Dataset):
        source.stated |= _angles(theta, slice(None))
    detector = _member(group.file, "measurement/instrument/detector")
    for row, column in (("actual_pixel_size_y", "actual_pixel_size_x"), ("y_actual_pixel_size", "x_actual_pixel_size")):
        source.stated |= _pixel(detector, row, column) if detector else {}
    return source


def _nexus(path: Path, detector: h5py.Group, entry: dict[str, h5py.Group]) -> Source:
    every, keys = _frames(path, detector["data"]), np.ravel(_member(detector, "image_key"))
    if len(keys) != every.shape[1]:
        raise InputError(f"{path.name} has {every.shape[1]} frames, but its image_key has {len(keys)} entries.")
    if (control := _member(detector, "image_key_control")) is not None and control.size == len(keys):
        keys = np.where(np.ravel(control) < 0, -1, keys)  # Views taken only for alignment.
    views, flats, darks = (np.flatnonzero(keys == key) for key in (_PROJECTION, _FLAT, _DARK))
    if not len(views):
        raise InputError(f"{path.name} has no projections: its image_key is nowhere 0.")
    flat, dark = (every.picked(frames) if len(frames) else None for frames in (flats, darks))
    source = Source(path.name, every.picked(views), flat, dark, assumed=dict(_SYNCHROTRON))
    source.stated |= _pixel(detector, "y_pixel_size", "x_pixel_size")
    if (angles := _rotation(entry, len(keys), views)) is not None:
        source.stated |= _angles(angles, views if angles.size == len(keys) else slice(None))
        source.notes.append(f"angles_deg: {angles.name} in {Path(angles.file.filename).name}.")
    for name, group in entry.items():
        for key in (key for key in group if key.endswith("_translation") and name.endswith("sample")):
            if (
                (moves := _member(group, key)) is not None
                and moves.size == len(keys)
                and np.ptp(np.ravel(moves)[views])
            ):
                source.notes.append(f"{name}/{key} changes during the scan, and is not applied. A helix needs z_mm.")
    return source


def _rotation(entry: dict[str, h5py.Group], frames: int, views: np.ndarray) -> h5py.Dataset | None:
    """NXtomo's `rotation_angle`; or else a series with an angle's name, if all such hold the same values."""
    named = [(key, _member(group, key)) for group in entry.values() for key in group if _ANGLE_NAME.search(key)]
    series = [
        (key, data)
        for key, data in named
        if isinstance(data, h5py.Dataset) and data.dtype.kind in "iuf" and data.shape in ((frames,), views.shape)
    ]
    if standard := [data for key, data in series if key == "rotation_angle"]:
        return standard[0]
    return series[0][1] if len({data[()].tobytes() for _, data in series}) == 1 else None


def _angles(data: h5py.Dataset, views: Any) -> dict[str, Any]:
    unit = _text(data.attrs.get("units", ""))[:3]
    return {"angles_deg": np.ravel(data)[views]} | ({"angle_unit": unit} if unit in ("deg", "rad") else {})


def _pixel(detector: h5py.Group, row: str, column: str) -> dict[str, Any]:
    """A size with no unit states nothing."""
    sizes = []
    for name in (row, column):
        data = _member(detector, name)
        if not isinstance(data, h5py.Dataset) or not (scale := mm_in(_text(data.attrs.get("units", "")))):
            return {}
        sizes.append(float(f"{np.ravel(data)[0] * scale:.7g}"))
    return {"geometry.detector.pixel_mm": sizes}


def _text(value: Any) -> str:
    words = (word.decode(errors="replace") if isinstance(word, bytes) else str(word) for word in np.ravel(value))
    return ":".join(words).strip().lower()
