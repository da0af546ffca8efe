"""The full check of a scan: every chunk is decoded, and every ray read, a block at a time."""

from dataclasses import dataclass

import numpy as np

from polytomo.monitor import SILENT, Monitor
from polytomo.scan.arrays import StoredArray
from polytomo.scan.consistency import material_faults, spectrum_faults
from polytomo.scan.opening import noting, refuse
from polytomo.scan.scan import Scan

_NAMED_FAULTS = 10
_MANY_UNUSABLE = 0.05


@dataclass(frozen=True)
class ScanReport:
    """`unusable_pixels` are masked or have no flat; `unusable_rays` counts their rays and all others left out."""

    checksum: str
    rays: int
    unusable_rays: int
    unusable_pixels: int
    warnings: tuple[str, ...]
    corrected: tuple[str, ...] = ()  # the faults that a job corrects by itself


def check_scan(scan: Scan, monitor: Monitor = SILENT) -> ScanReport:
    """Decodes the whole scan. Raises `InputError` with all that is wrong, and names damaged chunks."""
    refuse(list(scan.attributes.subject.faults()))
    faults: list[str] = []
    usable = np.zeros(scan.bins, np.int64)
    with noting(faults):
        usable = _count_usable(scan, monitor.part(0, 0.9))
    if faults:
        faults = _damaged_chunks(scan.arrays["projections"]) or faults
    elif not usable.all():
        faults.append(f"projections has no usable value in bin {', '.join(map(str, np.flatnonzero(usable == 0)))}")
    if scan.has_reference:
        faults += _damaged_chunks(scan.arrays["reference"])
    refuse([*faults, *spectrum_faults(scan.attributes), *material_faults(scan.attributes)])
    rays = int(np.prod(scan.shape, dtype=np.int64))
    unusable, pixels = rays - int(usable.sum()), int((~scan.flat_field.usable).sum())
    many = [f"{unusable / rays:.0%} of the rays have no usable value."] if unusable > _MANY_UNUSABLE * rays else []
    report = ScanReport(scan.checksum(), rays, unusable, pixels, (*scan.warnings, *many))
    monitor.progress(1.0, "check")
    return report


def _count_usable(scan: Scan, monitor: Monitor) -> np.ndarray:
    usable = np.zeros(scan.bins, np.int64)
    blocks = list(scan.blocks(np.arange(scan.shape[1])))
    for done, block in enumerate(blocks):
        monitor.progress(done / len(blocks), "check")
        usable += [np.count_nonzero(valid) for valid in scan.read(*block).valid]
    return usable


def _damaged_chunks(array: StoredArray) -> list[str]:
    faults: list[str] = []
    for place in np.argwhere(array.present):
        with noting(faults):
            array.decode(tuple(place))
        if len(faults) == _NAMED_FAULTS:
            return [*faults, f"more chunks of {array.name} may be damaged"]
    return faults
