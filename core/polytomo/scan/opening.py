"""Opening a scan: its metadata, its small arrays and the list of its chunks are checked, and all faults named."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from copy import copy
from difflib import get_close_matches
from typing import Any

import numpy as np
from zarr.abc.store import Store

from polytomo.errors import InputError
from polytomo.geometry import Geometry, Grid
from polytomo.scan import consistency, holes, limits, units
from polytomo.scan.arrays import StoredArray
from polytomo.scan.attributes import Attributes, parse_attributes, stray_keys
from polytomo.scan.consistency import ARRAYS
from polytomo.scan.files import Files, open_files
from polytomo.scan.flat_field import FlatField
from polytomo.scan.geometry_file import parse_geometry
from polytomo.scan.layout import metadata_key, read_json, read_layout
from polytomo.scan.scan import Scan


def open_scan(source: str | os.PathLike[str] | Store) -> Scan:
    """Open a Zarr folder, zip or store. `InputError` lists all that is wrong; `check_scan` decodes the rest."""
    files = open_files(source)
    try:
        return _open(files)
    except BaseException:
        files.close()
        raise


def with_geometry(scan: Scan, given: Mapping[str, Any] | None) -> Scan:
    """Return the scan with the content of a geometry file in place of its `geometry`. Both share their files."""
    if given is None or (scanner := parse_geometry(given)) == scan.attributes.geometry:
        return scan
    if "vectors" in scan.arrays:
        raise InputError("The scan's vectors place the source and the detector, so it takes no other geometry.")
    attributes = scan.attributes.model_copy(update={"geometry": scanner})
    shapes = {name: array.shape for name, array in scan.arrays.items() if name != "reference"}
    if not (faults := description_faults(attributes, shapes)):
        geometry = _geometry(attributes, scan.shape, _read_poses(scan.arrays, faults))
        volume = scan.volume if scan.has_reference else _volume(attributes, geometry, shapes, faults)
    if faults:
        raise InputError(f"The geometry does not fit the scan: {'; '.join(faults)}.")
    outdated = units.length_doubt(scan.attributes, scan.shape[3])
    doubts = [*(doubt for doubt in scan.warnings if doubt != outdated), units.length_doubt(attributes, scan.shape[3])]
    changed = copy(scan)  # It keeps the checksum and the flat, which are costly.
    changed.attributes = attributes
    changed.geometry = geometry
    changed.volume = volume
    changed.warnings = list(filter(None, doubts))
    return changed


def refuse(faults: Sequence[str]) -> None:
    """Raise one error for all the faults, if there are any."""
    faults = [fault.rstrip(".") for fault in dict.fromkeys(faults)]
    if len(faults) == 1:
        raise InputError(f"The scan is not valid: {faults[0]}.")
    if faults:
        raise InputError(f"The scan has {len(faults)} faults:\n" + "\n".join(f"- {fault}." for fault in faults))


@contextmanager
def noting(faults: list[str]) -> Iterator[None]:
    """Go on after a fault, so that the user hears of all of them at once."""
    try:
        yield
    except InputError as error:
        faults.append(str(error))


def description_faults(attributes: Attributes | None, shapes: consistency.Shapes) -> list[str]:
    """Lists all that the attributes and the arrays' shapes alone show to be wrong."""
    faults = list(consistency.projection_faults(shapes.get("projections")))
    if not faults:
        faults += consistency.shape_faults(shapes)
        faults += consistency.fit_faults(attributes, shapes["projections"]) if attributes else ()
    return faults + list(consistency.attribute_faults(attributes, shapes) if attributes else ())


def _open(files: Files) -> Scan:
    faults: list[str] = []
    zarr_version, given = _read_group(files)
    attributes = parse_attributes(given, faults)
    warnings = [f"The attribute {key} is unknown, and is ignored." for key, _ in list(stray_keys(given))[:8]]
    arrays, unreadable = _find_arrays(files, zarr_version, faults)
    shapes = {name: array.shape for name, array in arrays.items()}
    misfits = description_faults(attributes, shapes)
    faults += [fault for fault in misfits if not any(f"array {name} is missing" in fault for name in unreadable)]
    if not any(consistency.projection_faults(shapes.get("projections"))):
        sound = {name: array for name, array in arrays.items() if not any(f.startswith(name) for f in misfits)}
        _check_chunks(sound, attributes, faults, warnings)
        poses = _read_poses(sound, faults)
    refuse(faults)
    assert attributes is not None
    geometry = _geometry(attributes, shapes["projections"], poses)
    volume = _volume(attributes, geometry, shapes, faults)
    with noting(faults):
        levels = FlatField.load(attributes, arrays)
        faults += _blind_bins(levels)
    refuse(faults)
    warnings += filter(None, _doubts(files, attributes, arrays, poses))
    if attributes.slabs:  # A job reports them among its corrections, and a calibration has only the scan's warnings.
        warnings += [_outlying_frames(name, frames, shapes[name][1]) for name, frames in levels.left_out]
    return Scan(attributes, geometry, volume, arrays, warnings, files, levels)


def _read_group(files: Files) -> tuple[int, Any]:
    if "zarr.json" in files.keys:
        document = read_json(files, "zarr.json")
        if document.get("node_type") != "group" or document.get("zarr_format") != 3:
            raise InputError("zarr.json does not describe a Zarr group of version 3, which a scan must be.")
        attributes = document.get("attributes")
        return 3, attributes.get("polytomo") if isinstance(attributes, dict) else None
    if ".zgroup" not in files.keys:
        raise InputError("There is no Zarr group: neither zarr.json nor .zgroup is there.")
    return 2, read_json(files, ".zattrs").get("polytomo") if ".zattrs" in files.keys else None


def _find_arrays(files: Files, zarr_version: int, faults: list[str]) -> tuple[dict[str, StoredArray], set[str]]:
    """Gives the arrays that can be read, and the names of those that are there but cannot."""
    names = _folders(files) & set(ARRAYS)
    arrays = {}
    for name in filter(names.__contains__, ARRAYS):
        with noting(faults):
            if (key := metadata_key(name, zarr_version)) not in files.keys:
                raise InputError(f"{key} is missing, although {name} has other files")
            layout = read_layout(files, name, zarr_version)
            if layout.dtype.kind == "b" and name != "mask":
                raise InputError(f"{name} must be of an integer or float type, not boolean")
            arrays[name] = StoredArray(files, name, layout)
    return arrays, names - arrays.keys()


def _folders(files: Files) -> set[str]:
    return {key.split("/")[0] for key in files.keys if "/" in key}


def _check_chunks(
    arrays: dict[str, StoredArray], attributes: Attributes | None, faults: list[str], warnings: list[str]
) -> None:
    signal = attributes and attributes.signal
    for name, array in arrays.items():
        with noting(faults):
            if name == "projections" and signal == "line_integrals":
                faults += holes.lost_line_integrals(array, warnings)
            elif (name == "projections" and signal) or (name == "flat" and signal == "counts"):
                faults += holes.lost_chunks(array)


def _read_poses(arrays: dict[str, StoredArray], faults: list[str]) -> dict[str, np.ndarray]:
    poses = {}
    with noting(faults):
        names = ("vectors",) if "vectors" in arrays else ("angles_deg", "z_mm") if "angles_deg" in arrays else ()
        poses = {name: arrays[name].read(dtype=np.float64) for name in names if name in arrays}
        faults += consistency.pose_faults(poses) if poses else ()
    return poses


def _geometry(attributes: Attributes, shape: tuple[int, ...], poses: dict[str, np.ndarray]) -> Geometry:
    scanner = attributes.geometry
    detector = scanner.detector.placed(*shape[2:])
    if "vectors" in poses:
        return Geometry.from_vectors(detector, poses["vectors"])
    distances = scanner.source_axis_mm, scanner.source_detector_mm
    angles_deg = np.zeros(shape[1]) if attributes.slabs is not None else poses["angles_deg"]
    return Geometry.orbit(scanner.beam, detector, angles_deg, poses.get("z_mm"), *distances)


def _volume(attributes: Attributes, geometry: Geometry, shapes: consistency.Shapes, faults: list[str]) -> Grid:
    try:
        with np.errstate(all="ignore"):
            volume = attributes.volume.grid if attributes.volume else geometry.default_grid()
    except (ValueError, OverflowError, ZeroDivisionError):
        raise InputError("The scan is not valid: its geometry has no field of view about the z axis.") from None
    if max(volume.shape) > limits.VOLUME_SIDE or volume.size > limits.VOXELS:
        faults.append(
            f"the whole field of view has the shape {list(volume.shape)}, over the limit of 8192³ voxels or "
            f"{limits.VOLUME_SIDE:,} per side: check the geometry and z_mm, or give a volume"
        )
    expected = (shapes["projections"][0], *volume.shape)
    if shapes.get("reference", expected) != expected:
        faults.append(f"reference has the shape {list(shapes['reference'])}, but the volume's is {list(expected)}")
    return volume


def _blind_bins(levels: FlatField) -> Iterator[str]:
    blind = np.flatnonzero(~levels.usable.any(axis=(1, 2))).tolist()
    if blind:
        cause = "is masked" if levels.open_beam is None else "is masked, or has a flat at or under the dark"
        falling = " (threshold counters must fall from one to the next)" * (levels.attributes.counters == "thresholds")
        yield f"no pixel is usable in bin {', '.join(map(str, blind))}: each {cause}{falling}"


def _outlying_frames(name: str, frames: Sequence[int], count: int) -> str:
    cause = "Was the beam on?" if name == "dark" else "Was the beam off or unsteady, or the object in it?"
    return (
        f"{len(frames)} of the {count} {name} frames disagree with the others, first frame {frames[0]}, "
        f"and were left out. {cause}"
    )


def _doubts(
    files: Files, attributes: Attributes, arrays: dict[str, StoredArray], poses: dict[str, np.ndarray]
) -> Iterator[str | None]:
    if "angles_deg" in poses:
        yield units.angle_doubt(poses["angles_deg"], helical=bool(np.ptp(poses.get("z_mm", 0))))
        if arrays["angles_deg"].chunk[0] > 2 and not arrays["angles_deg"].present[:-1].all():
            yield "A chunk of angles_deg is not stored, so all its views read one angle. Was the scan copied whole?"
    if "vectors" not in poses:
        yield units.length_doubt(attributes, arrays["projections"].shape[3])
    yield units.energy_doubt(attributes)
    yield from attributes.subject.faults()
    if attributes.spectrum and not attributes.bins_kev and arrays["projections"].shape[0] > 1:
        yield "The scan gives a spectrum but no bins_kev, so the bins' energies are not known."
    if attributes.signal != "counts" and (unused := [name for name in ("flat", "dark") if name in arrays]):
        yield f"The signal is {attributes.signal}, so {' and '.join(unused)} is ignored."
    if attributes.signal != "counts" and attributes.flat_scale != 1:
        yield f"The signal is {attributes.signal}, so flat_scale is ignored."
    absent = [name for name in ARRAYS if name not in arrays]
    for name in sorted(_folders(files) - set(ARRAYS))[:8]:
        close = get_close_matches(name.lower()[:60], absent, n=1, cutoff=0.7)
        yield f"The array {name[:60]!r} is ignored: did you mean {close[0]}?" if close else None
