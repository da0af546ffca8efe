"""Numbers that look as if they were in another unit than the format's degrees, mm and keV."""

import math

import numpy as np

from polytomo.scan.attributes import Attributes

_LEAST_DISTANCE_MM = 3.0  # No scanner is longer than 3 m, or shorter than 3 mm.
_LEAST_WIDTH_MM = 0.5  # No detector is wider than half a metre and has micrometre pixels.
_LEAST_PIXEL_MM = 1e-4  # A pixel of 0.1 mm, in metres.


def angle_doubt(angles_deg: np.ndarray, helical: bool = False) -> str | None:
    """Warns of angles that look like radians: a span of a few degrees is of no use, but is a turn in radians."""
    span = float(np.ptp(angles_deg))
    most = 60.0 if helical and len(angles_deg) > 3 * math.degrees(1) * span / 30 else 4 * math.pi + 0.1
    if len(np.unique(angles_deg)) < 8 or not 0.5 < span < most:
        return None
    return f"The angles span only {span:.4g}°: they look like radians, and angles_deg must be in degrees."


def length_doubt(attributes: Attributes, columns: int) -> str | None:
    scanner = attributes.geometry
    pixel = scanner.detector.pixel_mm[1]
    distance = scanner.source_detector_mm if scanner.beam != "parallel" else None
    if distance is not None and distance < _LEAST_DISTANCE_MM:
        found = f"geometry.source_detector_mm is {distance:g}"
    elif pixel < _LEAST_PIXEL_MM or (distance and pixel < 1e-3 and pixel * columns < _LEAST_WIDTH_MM):
        found = f"geometry.detector.pixel_mm is {pixel:g}"
    else:
        return None
    return f"{found}: that looks like metres, and lengths must be in mm."


def energy_doubt(attributes: Attributes) -> str | None:
    lowest = min([high for _, high in attributes.bins_kev or ()] + list(attributes.effective_kev or ()), default=0)
    return f"The energies start at {lowest:g}: that looks like eV, and they must be in keV." if lowest > 2000 else None
