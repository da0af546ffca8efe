"""What a job may set for each correction. Checked at submission, so it reads none of the scan's values."""

from collections.abc import Sequence
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field, ValidationError, field_validator

from polytomo.errors import InputError, describe
from polytomo.fields import Position, Strict
from polytomo.options import MOST_BINS, Correction
from polytomo.scan import Scan

Polynomial = Annotated[tuple[Annotated[float, Field(ge=-1e3, le=1e3)], ...], Field(min_length=1, max_length=8)]
_RISING_UP_TO = 2.0


class Pixels(Strict):
    saturation: float | None = Field(None, gt=0, description="The stored count at which a pixel saturates")


class Rings(Strict):
    pass


class Axis(Strict):
    offset_mm: Position | None = Field(None, description="The detector's column offset, where it is known")


class Hardening(Strict):
    coefficients: tuple[Polynomial, ...] | None = Field(
        None, min_length=1, max_length=MOST_BINS, description="Of p, p², …: one list for all bins, or one a bin"
    )

    @field_validator("coefficients", mode="before")
    @classmethod
    def _one_for_all(cls, given: Any) -> Any:
        return [given] if isinstance(given, list | tuple) and given and np.isscalar(given[0]) else given

    @field_validator("coefficients")
    @classmethod
    def _rising(cls, given: tuple[tuple[float, ...], ...] | None) -> Any:
        for terms in given or ():
            slope = np.polynomial.Polynomial([0, *terms]).deriv()
            if slope(np.linspace(0, _RISING_UP_TO, 65)).min() <= 0:
                raise ValueError(f"{list(terms)} does not rise with p; the list is of p, p², … with no constant term")
        return given


class Motion(Strict):
    knots_per_turn: int = Field(6, ge=1, le=32, description="More follow a faster motion")
    anchor: Literal["mean", "first"] = Field("mean", description="The pose in which the result shows the object")


class Settings(Strict):
    """None for a correction that is off."""

    pixels: Pixels | None = None
    rings: Rings | None = None
    axis: Axis | None = None
    hardening: Hardening | None = None
    motion: Motion | None = None


def check_corrections(scan: Scan, requested: Sequence[Correction]) -> Settings:
    """The settings of the requested corrections. Raises `InputError` if they do not suit the scan."""
    try:
        settings = Settings.model_validate({entry.name: entry.settings for entry in requested})
    except ValidationError as error:
        raise InputError(f"corrections: {describe(error)}") from None
    given = settings.hardening and settings.hardening.coefficients
    if given and len(given) not in (1, scan.bins):
        raise InputError(f"corrections: hardening has {len(given)} polynomials, but the scan has {scan.bins} bins")
    if settings.pixels and settings.pixels.saturation and scan.signal != "counts":
        raise InputError(f"corrections: pixels.saturation needs a signal of counts, not {scan.signal}")
    detector = scan.geometry.detector
    if settings.axis and abs(settings.axis.offset_mm or 0) > detector.columns * detector.pixel_mm[1]:
        raise InputError("corrections: axis.offset_mm is more than the detector's whole width")
    return settings
