"""Running the inspection's checks on the data as a job's corrections leave them."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from polytomo.corrections import Corrections
from polytomo.corrections.axis import Axis, axis_advice
from polytomo.corrections.planes import planes
from polytomo.corrections.rings import Rings, rings_advice
from polytomo.corrections.symmetry import spread
from polytomo.monitor import SILENT, Monitor
from polytomo.scan import Scan
from polytomo.scan.checking import scan_warnings

Symptom = Literal["truncation", "starvation", "misfit"]
_ADVICE_VIEWS = 192


@dataclass(frozen=True)
class Inspection:
    warnings: list[str]  # the scan's own, the corrections' and the inspection's
    explains: frozenset[Symptom] = frozenset()  # A warning names the cause of these, so they need none of their own.


def inspect_scan(scan: Scan, views: np.ndarray, corrections: Corrections, monitor: Monitor = SILENT) -> Inspection:
    """Inspects `views`, the ones that the job uses, after its corrections."""
    plane = None if corrections.step(Axis) else next(planes(scan, corrections, views, _ADVICE_VIEWS), None)
    rings = None if corrections.step(Rings) else rings_advice(scan, corrections, spread(views, 2 * _ADVICE_VIEWS))
    advice = filter(None, [axis_advice(scan, plane) if plane else None, rings])
    monitor.progress(1, "inspection")
    return Inspection([*scan_warnings(scan), *corrections.warnings, *advice])
