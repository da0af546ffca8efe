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
from polytomo.importers.units import degrees_in, mm_in

_PROJECTION, _FLAT, _DARK = 0, 1, 2
_ANGLE_NAME = re.compile(r"rotation|theta|omega|angle", re.IGNORECASE)
_FLAGS = {"x_flipped": "columns", "y_flipped": "rows"}
# What a half turn about x, y and z flips. The beam runs along z in McStas's frame, and along x in the ESRF's.
_HALF_TURNS = {
    "mcstas": ({"rows"}, {"columns"}, {"rows", "columns"}),
    "esrf": ({"rows", "columns"}, {"rows"}, {"columns"}),
}
_FIRST_MCSTAS_VERSION = 2.0  # of the ESRF's layout
_PIXEL_NAMES = ("y_pixel_size", "x_pixel_size")
_BEAM = (r"/(control|monitor)/data$", r"(source|ring|machine|beam|tube)[/_]current$")  # The first that is there counts.
_APART = {"flat": r"/(bright|flat)_field/data$", "dark": r"/dark(_?field|_?image|_?frames?)?(/data)?$"}
_FAULT_BITS = 0x7FFF_FFFF  # of a pixel_mask. The highest bit marks a virtual pixel, which is sound.
_LEAST_MAGNIFYING = 0.002  # the detector's distance over the source's: less moves no edge of a wide image by a pixel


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
    _state_exposures(source, detector, entry, keys)
    _name_movements(source, entry, keys)
    applied = [
        angles,
        *_state_images(path, source, detector, entry),
        *_state_distances(source, detector, entry, request),
    ]
    applied += [*_state_pixel(source, detector, entry, request), *_state_flips(source, detector, entry)]
    described = {name: group for name, group in entry.items() if group == detector or _describes_the_setup(name)}
    source.not_applied += hdf5.unread_geometry(described, applied)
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
    size = (_sample_pixel(entry) if parallel else None) or hdf5.pixel_size(detector, *_PIXEL_NAMES)
    if size is None:
        return []
    source.stated["geometry.detector.pixel_mm"] = size[0]
    return size[1]


def _sample_pixel(entry: hdf5.Groups) -> tuple[list[float], list[h5py.Dataset]] | None:
    sizes = (hdf5.pixel_size(group, *_PIXEL_NAMES) for name, group in entry.items() if name.endswith("/sample"))
    return next(filter(None, sizes), None)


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


def _state_exposures(source: Source, detector: h5py.Group, entry: hdf5.Groups, keys: np.ndarray) -> None:
    """Give the views, flats and darks the detector's exposure times, and the ring's current or a monitor's counts."""
    exposure: dict[str, np.ndarray] = {}
    for name in ("count_time", "exposure_time"):
        if (times := hdf5.numbers(detector, name)) is not None:
            exposure.setdefault("time", hdf5.times_ms(times))
    paths = {f"{name}/{key}": (group, key) for name, group in entry.items() for key in group}
    beams = (hdf5.numbers(*paths[path]) for pattern in _BEAM for path in paths if re.search(pattern, path))
    beam = next((data for data in beams if data is not None and data.size > 1 and (np.ravel(data) > 0).any()), None)
    if beam is not None:
        exposure["current" if _is_a_rate(beam, exposure.get("time"), keys) else "total"] = np.ravel(beam)
    for role, key in (("projections", _PROJECTION), ("flat", _FLAT), ("dark", _DARK)):
        own = {name: values[keys == key] for name, values in exposure.items() if values.size == len(keys)}
        rest = {name: values for name, values in exposure.items() if key == _PROJECTION or values.size == 1}
        hdf5.exposed(source, role, rest | own)


def _is_a_rate(beam: h5py.Dataset, times: np.ndarray | None, keys: np.ndarray) -> bool:
    """Tell a current from a monitor's integral, which follows the exposure time. The ESRF stores one as the other."""
    if "current" in beam.name or re.fullmatch(r"[muµμnp]?a|(milli)?amp(ere)?s?", hdf5.unit_of(beam)):
        return True
    if times is None or not times.size == beam.size == len(keys):
        return False
    lit = np.isin(keys, (_PROJECTION, _FLAT)) & (np.ravel(beam) > 0) & (times > 0)
    counts = np.ravel(beam)[lit]
    return bool(lit.any() and np.log(counts).std() < np.log(counts / times[lit]).std())


def _state_images(path: Path, source: Source, detector: h5py.Group, entry: hdf5.Groups) -> list[h5py.Dataset]:
    """Take the detector's mask, and flats and darks that lie apart from the frames. Return their datasets."""
    applied = []
    shape = source.projections.shape[2:]
    for role, pattern in _APART.items():
        named = [
            hdf5.numbers(group, key)
            for at, group in entry.items()
            for key in group
            if re.search(pattern, f"{at}/{key}")
        ]
        images = [data for data in named if data is not None and data.ndim in (2, 3) and data.shape[-2:] == shape]
        if images and getattr(source, role) is None:
            setattr(source, role, hdf5.frames_of(path, images[0], ("view", "row", "column")[-images[0].ndim :]))
            if images[0].parent != detector and (times := hdf5.numbers(images[0].parent, "count_time")) is not None:
                hdf5.exposed(source, role, {"time": hdf5.times_ms(times)})
            source.notes.append(f"{role}: {images[0].name}.")
            applied.append(images[0])
    if (mask := hdf5.numbers(detector, "pixel_mask")) is not None and np.any(mask):
        if mask.shape == shape:
            source.mask = mask[()].astype(np.int64) & _FAULT_BITS != 0
            applied.append(mask)
        else:
            source.cannot_apply("pixel_mask", f"a pixel_mask of the shape {list(mask.shape)}", "mask")
    return applied


def _state_distances(source: Source, detector: h5py.Group, entry: hdf5.Groups, request: Request) -> list[h5py.Dataset]:
    """Take the source's and the detector's distances from the sample where they magnify, and return their datasets."""
    origin = next((group for name, group in entry.items() if name.endswith("instrument/source")), detector)
    found = [data for group in (origin, detector) if (data := hdf5.numbers(group, "distance")) is not None]
    lengths = [abs(float(np.ravel(data)[0])) * (mm_in(hdf5.unit_of(data)) or 0) for data in found]
    if origin == detector or len(lengths) < 2 or not min(lengths) > 0:
        return []
    to_axis, behind = lengths
    magnifies = behind > _LEAST_MAGNIFYING * to_axis and not _sample_pixel(entry)
    if request.settings.get("geometry.beam", "cone" if magnifies else "parallel") == "parallel":
        return []
    source.state({"geometry.source_axis_mm": to_axis, "geometry.source_detector_mm": to_axis + behind})
    source.assumed["geometry.beam"] = "cone"
    return found


def _name_movements(source: Source, entry: hdf5.Groups, keys: np.ndarray) -> None:
    for name, group in entry.items():
        for key in group if name.endswith("sample") else ():
            data = hdf5.numbers(group, key)
            if (
                key.endswith("_translation")
                and data is not None
                and data.size in (len(keys), (keys == _PROJECTION).sum())
            ):
                positions = np.ravel(data)
                hdf5.name_movement(
                    source, data, positions[keys == _PROJECTION] if data.size == len(keys) else positions
                )
