"""The units that files state for lengths, angles and times, as factors to mm, degrees and ms."""

import math
import re

_MM = {
    r"m|met(er|re)s?": 1e3,
    r"cm|centimet(er|re)s?": 10.0,
    r"mm|millimet(er|re)s?": 1.0,
    r"[uµμ]m|microns?|micromet(er|re)s?": 1e-3,
    r"nm|nanomet(er|re)s?": 1e-6,
    r"inch(es)?": 25.4,
}
_DEGREES = {
    r"°|º|degs?|degrees?|grad": 1.0,  # Grad is German for degree.
    r"rads?|radians?": math.degrees(1),
    r"mrad|milliradians?": math.degrees(1e-3),
    r"gon": 0.9,
    r"arcmin": 1 / 60,
    r"arcsec": 1 / 3600,
    r"turns|rev|revolutions": 360.0,
}
_MS = {r"s|secs?|seconds?": 1e3, r"ms|msecs?|milliseconds?": 1.0, r"[uµμ]s|microseconds?": 1e-3}
ANY_UNIT = "|".join((*_MM, *_DEGREES))


def mm_in(unit: str) -> float | None:
    """How many mm the unit is, or None if it is no length."""
    return _factor(unit, _MM)


def degrees_in(unit: str) -> float | None:
    """How many degrees the unit is, or None if it is no angle."""
    return _factor(unit, _DEGREES)


def ms_in(unit: str) -> float | None:
    """Return how many ms the unit is, or None if it is no time."""
    return _factor(unit, _MS)


def _factor(unit: str, factors: dict[str, float]) -> float | None:
    return next((factor for names, factor in factors.items() if re.fullmatch(names, unit.strip().lower())), None)
