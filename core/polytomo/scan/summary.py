"""What a scan holds, in a few lines for a person. The subject's details are left out."""

from collections.abc import Iterable

import numpy as np

from polytomo.scan.checking import ScanReport
from polytomo.scan.scan import Scan


def summarize(scan: Scan, report: ScanReport) -> str:
    stored = scan.arrays["projections"]
    counters = ", from threshold counters" * (scan.attributes.counters == "thresholds")
    axes = f"(bin, {'stack' if scan.is_slab_scan else 'view'}, row, column)"
    lines = {
        "projections": f"{' × '.join(map(str, scan.shape))} {axes} of {stored.dtype.name}",
        "signal": scan.signal + counters,
        "energies": _energies(scan),
        "beam": _beam(scan),
        "detector": _detector(scan),
        **({"slabs": _slabs(scan)} if scan.is_slab_scan else _orbit_and_volume(scan)),
        "arrays": ", ".join(scan.arrays),
        "unusable": f"{report.unusable_rays:,} of {report.rays:,} rays; {report.unusable_pixels:,} pixels in all bins",
        "checksum": report.checksum,
    }
    table = [f"  {name:<12} {text}" for name, text in lines.items()]
    corrected = [f"a job corrects this: {fault}" for fault in report.corrected]
    return "\n".join([*table, *corrected, *(f"warning: {warning}" for warning in report.warnings)])


def _by(numbers: Iterable[float]) -> str:
    return " × ".join(f"{number:.5g}" for number in numbers)


def _energies(scan: Scan) -> str:
    energies, parts = scan.energies, []
    if energies.bins_kev:
        parts.append("bins " + ", ".join(f"{low:g}–{high:g}" for low, high in energies.bins_kev) + " keV")
    if energies.effective_kev:
        parts.append("effective " + ", ".join(f"{kev:g}" for kev in energies.effective_kev) + " keV")
    if energies.spectrum:
        parts.append(f"a {energies.spectrum['kvp']:g} kV tube")
    return "; ".join(parts) or "not given (HU and materials need them)"


def _beam(scan: Scan) -> str:
    given = scan.attributes.geometry
    if given.beam == "parallel" or "vectors" in scan.arrays:
        return given.beam
    return f"{given.beam}, {given.source_axis_mm:g} mm to the axis, {given.source_detector_mm:g} mm to the detector"


def _detector(scan: Scan) -> str:
    detector = scan.geometry.detector
    tiles = f" ({len(detector.tiles)} tiles)" * bool(detector.tiles)
    row, column = detector.offset_mm
    turns = {"rolled": detector.roll_deg, "tilted": detector.tilt_deg, "slanted": detector.slant_deg}
    placing = [f"offset by {row:g} and {column:g} mm", *(f"{name} by {deg:g}°" for name, deg in turns.items() if deg)]
    return f"{detector.shape}{tiles}, pixels of {_by(detector.pixel_mm)} mm, {', '.join(placing)}"


def _slabs(scan: Scan) -> str:
    stacks = scan.attributes.slabs or ()
    materials = ", ".join(dict.fromkeys(layer.material for stack in stacks for layer in stack)) or "air"
    return f"{len(stacks)} stacks of {materials}; frames averaged: {scan.attributes.frames}"


def _orbit_and_volume(scan: Scan) -> dict[str, str]:
    whole_field = ", the whole field of view" * (scan.attributes.volume is None)
    voxels = f"{_by(scan.volume.shape)} voxels of {_by(scan.volume.voxel_mm)} mm (z, y, x)"
    return {"orbit": _orbit(scan), "volume": voxels + whole_field}


def _orbit(scan: Scan) -> str:
    if "vectors" in scan.arrays:
        return "a free pose per view"
    angles, heights = scan.arrays["angles_deg"].read(dtype=np.float64), scan.geometry.z_mm
    rise = f", heights {heights.min():.5g} to {heights.max():.5g} mm" if heights.any() else ""
    return f"angles {angles.min():.6g}° to {angles.max():.6g}°{rise}"
