"""What a list of numbers may hold, and how a heading names that and its unit."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass

from polytomo.importers.units import degrees_in, mm_in

_INDEX_NAMES = frozenset(("view", "views", "index", "indices", "projection", "projections", "proj", "frame", "image"))
_TIME_UNITS = ("s", "sec", "seconds", "ms", "us", "μs")
_EXPOSURE_NAMES = {
    "total": r"\b([muμ]as|monitor|i0)\b",
    "current": r"^(tube|source|ring|beam|xray)? ?(current|flux|[muμ]a\b)",
    "time": r"^exp(osure)? ?(time)?\b(?!.*\b(n[or]|number|id|index|start|end|stop|delay|period)\b)|"
    r"^(count|integration) ?time",
}
_WORD = re.compile(r"[A-Z]?[a-z]+|[^\W\d_]+|°")  # `rotationAngle` and `z_mm` are two words each
_IN_BRACKETS = re.compile(r"[(\[]\s*(?:in )?([^\W\d]+|°)\.?\s*[)\]]")
_AT_THE_END = re.compile(r"([^\W\d_]+|°)[\s:]*$")
_AFTER_IN = re.compile(r"\bin ([^\W\d]+|°)|\b(radians|degrees)\b", re.IGNORECASE)


def words(heading: str) -> list[str]:
    return [word.lower() for word in _WORD.findall(heading)]


def names_an_index(heading: str) -> bool:
    """Whether a column with this heading numbers the views."""
    found = words(heading)
    return bool(found) and found[0] in _INDEX_NAMES and set(found[1:]) <= {"index", "number", "no", "nr", "id", "idx"}


def unit_of(heading: str) -> str:
    """The known unit that a heading states: in brackets, after "in", or as its last word. Else an empty string."""
    bracketed = ["inch" if word == "in" else word for word in _IN_BRACKETS.findall(heading)]
    after_in = [first or second for first, second in _AFTER_IN.findall(heading)]
    found = [*bracketed, *after_in, *(words(heading)[-1:] if _AT_THE_END.search(heading) else ())]
    return next((word for word in found if mm_in(word) or degrees_in(word) or word in _TIME_UNITS), "")


@dataclass(frozen=True)
class Quantity:
    """`key` is the setting that takes the list. `factor` converts a unit to the scan's, or gives None."""

    key: str
    names: frozenset[str]
    factor: Callable[[str], float | None]
    example: str  # a heading that names it
    starts_below: float = math.inf  # so that 1,500 as a list's least value can only be 1.5

    def is_named_by(self, heading: str) -> bool:
        return not self.names.isdisjoint(words(heading))

    def is_heading(self, line: str) -> bool:
        """Whether a line is one of its names and at most a unit, such as "Angle, in degrees"."""
        name, *rest = [word for word in words(line) if word != "in"] or [""]
        return name in self.names and rest in ([], [unit_of(line).lower()])


ANGLES = Quantity(
    "angles_deg",
    frozenset(("angle", "angles", "theta", "phi", "omega", "rotation", "winkel", "drehwinkel", "θ", "φ", "ω")),
    degrees_in,
    "angle",
    starts_below=1000,
)
HEIGHTS = Quantity("z_mm", frozenset(("z", "height", "heights")), mm_in, "z")
EXPOSURES = Quantity("flat_scale", frozenset(("scale", "flux")), lambda _: None, "flat_scale", starts_below=1000)


def exposure_named_by(heading: str) -> str | None:
    """Return which part of an exposure a heading names: its `time`, its `current` or the `total`."""
    plain = " ".join(re.findall(r"[^\W_]+", heading.lower()))
    return next((name for name, pattern in _EXPOSURE_NAMES.items() if re.search(pattern, plain)), None)


def names_a_quantity(line: str) -> bool:
    """Whether a line is the heading of any of these lists."""
    return names_an_index(line) or any(quantity.is_heading(line) for quantity in (ANGLES, HEIGHTS, EXPOSURES))
