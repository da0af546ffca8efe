"""Opens HDF5 files and reads their datasets, for the formats that are stored in them."""

import re
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from polytomo.errors import InputError
from polytomo.importers.source import Frames, Request, Source
from polytomo.importers.units import degrees_in, mm_in, ms_in

Groups = Mapping[str, h5py.Group]
_DEEPEST = 5  # levels of groups; it also ends links that lead in a circle
_GEOMETRY = re.compile(
    r"distance|pixel_?size|pixel_mask|flip|cent(er|re)|axis|tilt|roll|pitch|yaw|offset|magnif|resolution|binning|"
    r"transformations/|field_of_view|dark|flat_?field|white",
    re.IGNORECASE,
)
_MOST_LISTED = 12  # so that a beamline's many motors do not bury the other notes
_LARGEST_READ = 1 << 20  # values of a dataset that is read only to describe it


def open_hdf5(path: Path, request: Request) -> h5py.File:
    try:
        return request.open_files.enter_context(h5py.File(path, "r"))
    except OSError as error:
        raise InputError(f"{path.name} is not a whole HDF5 file ({error}).") from None


def groups_in(group: h5py.Group, name: str = "", depth: int = _DEEPEST) -> Iterator[tuple[str, h5py.Group]]:
    """Each group with the path by which it was reached."""
    yield name, group
    for child in group if depth else ():
        if isinstance(found := member(group, child), h5py.Group):
            yield from groups_in(found, f"{name}/{child}", depth - 1)


def member(group: h5py.Group, name: str) -> Any:
    """A group's member, or None if it is absent or its link is broken."""
    try:
        return group[name]
    except (KeyError, OSError, RuntimeError):
        return None


def numbers(group: h5py.Group, name: str) -> h5py.Dataset | None:
    """A group's member, if that is a dataset of at least one number."""
    data = member(group, name)
    return data if isinstance(data, h5py.Dataset) and data.dtype.kind in "biuf" and data.size else None


def frames_of(path: Path, data: h5py.Dataset, axes: Any = None) -> Frames:
    """Wrap a dataset. A virtual one is refused if a file of it is missing, since that part would read as zeros."""
    for part in data.virtual_sources() if data.is_virtual else ():
        if part.file_name != "." and not (Path(data.file.filename).parent / part.file_name).exists():
            raise InputError(f"Frames of {path.name} are missing: {data.name} is made of {part.file_name}.")
    return Frames.of(data, f"{data.name} in {path.name}", axes)


def text(value: Any) -> str:
    """An attribute in lower case. A list of strings is joined with colons."""
    words = (word.decode(errors="replace") if isinstance(word, bytes) else str(word) for word in np.ravel(value))
    return ":".join(words).strip().lower()


def unit_of(data: h5py.Dataset) -> str:
    return text(data.attrs.get("units", data.attrs.get("unit", "")))


def stated_angles(data: h5py.Dataset, views: Any) -> dict[str, Any]:
    """The settings that a dataset of angles gives. `angle_unit` is absent if it states no known unit."""
    return {"angles_deg": np.ravel(data)[views], "angle_unit": unit_of(data) if degrees_in(unit_of(data)) else None}


def pixel_size(group: h5py.Group, row: str, column: str) -> tuple[list[float], list[h5py.Dataset]] | None:
    """The pixel size in mm and the two datasets that state it, if both have a unit."""
    found = [data for name in (row, column) if (data := numbers(group, name)) is not None]
    sizes = [float(f"{np.ravel(data)[0] * scale:.7g}") for data in found if (scale := mm_in(unit_of(data)))]
    return (sizes, found) if len(sizes) == 2 else None


def times_ms(data: h5py.Dataset) -> np.ndarray:
    """Return a dataset's exposure times in ms. Both NeXus and Data Exchange mean seconds where no unit is given."""
    return np.asarray(np.ravel(data) * (ms_in(unit_of(data)) or 1e3))


def exposed(source: Source, role: str, exposure: Mapping[str, np.ndarray]) -> None:
    """Give one of the source's stacks its exposure. A series that fits none of its frames cannot be applied."""
    if (frames := getattr(source, role)) is None:
        return
    fitting = {}
    for name, values in exposure.items():
        if values.size == frames.shape[1]:
            fitting[name] = values
        elif (values == values[0]).all():
            fitting[name] = values[0]
        elif (values > 0).any():
            statement = f"{values.size} values of the exposure's {name} for {frames.shape[1]} frames of the {role}"
            source.cannot_apply(f"exposure {name}", statement, "flat_scale")
    setattr(source, role, frames.exposed(fitting))


def name_movement(source: Source, data: h5py.Dataset, positions: np.ndarray) -> None:
    """Record that a stage moves the sample during the scan. Its axis and its sign differ between beamlines."""
    if (travel := np.ptp(np.nan_to_num(positions, nan=positions[0]))) > 0:
        shift_mm = travel * (mm_in(unit_of(data)) or 1)
        statement = f"{data.name}, which changes during the scan"
        source.cannot_apply(data.name.rpartition("/")[2], statement, "z_mm", "vectors", shift_mm=shift_mm)


def unread_geometry(groups: Groups, applied: Collection[h5py.Dataset]) -> list[str]:
    """Describe each dataset whose name speaks of geometry, flips or darks, unless it is applied or zero."""
    found = {
        data: f"{name}/{key}"
        for name, group in groups.items()
        for key in group
        if _GEOMETRY.search(f"{name.rpartition('/')[2]}/{key}") and (data := member(group, key)) is not None
    }
    described = [_described(name, data) for data, name in found.items() if data not in applied]
    listed = [statement for statement in described if statement]
    return listed[:_MOST_LISTED] + [f"{len(listed) - _MOST_LISTED} more"] * (len(listed) > _MOST_LISTED)


def _described(name: str, data: Any) -> str | None:
    if not isinstance(data, h5py.Dataset) or not data.size or name.endswith(("/name", "/gravity")):
        return None
    if data.size > _LARGEST_READ:
        return name
    values = np.ravel(data)
    if data.dtype.kind not in "biuf":
        return f"{name}={text(values)[:40]}" if text(values) not in ("", "false", "full") else None
    if not np.nan_to_num(values).any() or ("binning" in name and (values == 1).all()):
        return None
    return f"{name}={values[0]:g} {unit_of(data)}".strip() if (values == values[0]).all() else name
