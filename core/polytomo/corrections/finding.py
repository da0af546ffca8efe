"""Deciding a job's corrections, each on the data as the ones before it left them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from polytomo.corrections.applying import Corrections
from polytomo.corrections.axis import axis_advice, correct_axis
from polytomo.corrections.pixels import correct_pixels
from polytomo.corrections.planes import planes
from polytomo.corrections.rings import correct_rings, rings_advice
from polytomo.corrections.settings import Settings, check_corrections
from polytomo.corrections.symmetry import spread
from polytomo.monitor import SILENT, Monitor
from polytomo.options import Correction
from polytomo.scan import Scan
from polytomo.scan.checking import scan_warnings

_ADVICE_VIEWS = 192


def find_corrections(
    scan: Scan, requested: Sequence[Correction], views: np.ndarray, monitor: Monitor = SILENT
) -> Corrections:
    """Judged on `views`, the ones that the job uses. The warnings include the scan's own."""
    settings, views = check_corrections(scan, requested), np.asarray(views, np.int64)
    found = Corrections(warnings=scan_warnings(scan))
    steps = (monitor.part(step / len(requested), (step + 1) / len(requested)) for step in range(len(requested)))
    if settings.pixels:
        found = correct_pixels(scan, found, settings.pixels, views, next(steps))
    if settings.axis:
        found = correct_axis(scan, found, settings.axis, views)
        next(steps).progress(1, "corrections")
    if settings.rings:
        found = correct_rings(scan, found, views, next(steps))
    if settings.hardening:
        from polytomo.corrections.hardening import correct_hardening

        found = correct_hardening(scan, found, settings.hardening, views)
        next(steps).progress(1, "corrections")
    if settings.motion:
        from polytomo.corrections.motion import correct_motion

        found = correct_motion(scan, found, settings.motion, views, next(steps))
    return replace(found, warnings=[*found.warnings, *_advice(scan, found, settings, views)])


def _advice(scan: Scan, found: Corrections, settings: Settings, views: np.ndarray) -> list[str]:
    """Warnings of corrections that are off, although the data call for them."""
    plane = None if settings.axis else next(planes(scan, found, views, _ADVICE_VIEWS), None)
    rings = None if settings.rings else rings_advice(scan, found, spread(views, 2 * _ADVICE_VIEWS))
    return list(filter(None, [axis_advice(scan, plane) if plane else None, rings]))
