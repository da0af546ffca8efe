"""The group's `polytomo` attribute: version 1 of the scan format."""

import re
from collections.abc import Iterator, Mapping
from difflib import get_close_matches
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from polytomo.errors import InputError
from polytomo.geometry import Grid
from polytomo.physics import Energies
from polytomo.scan import limits

VERSION = 1
_UID = re.compile(r"(0|[1-9][0-9]*)(\.(0|[1-9][0-9]*))+")
Signal = Literal["counts", "transmission", "line_integrals"]
Position = Literal[
    "HFS", "HFP", "HFDR", "HFDL", "FFS", "FFP", "FFDR", "FFDL",
    "LFP", "LFS", "RFP", "RFS", "AFDR", "AFDL", "PFDR", "PFDL",
]  # fmt: skip


def _not_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("it must be a number, not true or false")
    return value


_NUMBER = BeforeValidator(_not_boolean)
Number = Annotated[float, Field(ge=-limits.LENGTH_MM, le=limits.LENGTH_MM), _NUMBER]
Length = Annotated[float, Field(gt=0, ge=1e-7, le=limits.LENGTH_MM), _NUMBER]
Energy = Annotated[float, Field(ge=0, le=1e5), _NUMBER]
Scale = Annotated[float, Field(gt=0, ge=1e-9, le=1e9), _NUMBER]
Side = Annotated[int, Field(ge=1, le=limits.VOLUME_SIDE), _NUMBER]
Text = Annotated[str, Field(max_length=256)]


class _Part(BaseModel):
    """Consoles may add keys of their own, so unknown ones are kept aside for `stray_keys` to judge."""

    model_config = ConfigDict(extra="allow", frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True)

    @model_validator(mode="before")
    @classmethod
    def _null_is_absent(cls, given: Any) -> Any:
        return {key: value for key, value in given.items() if value is not None} if isinstance(given, dict) else given


class Tile(_Part):
    columns: Annotated[int, Field(ge=1, le=limits.COLUMNS), _NUMBER]
    center_mm: tuple[Number, Number]
    yaw_deg: Number = 0.0
    height_mm: Number = 0.0
    roll_deg: Number = 0.0


class Detector(_Part):
    shape: Literal["flat", "arc", "tiled"] = "flat"
    pixel_mm: tuple[Length, Length]
    offset_mm: tuple[Number, Number] = (0.0, 0.0)
    tiles: Annotated[tuple[Tile, ...], Field(max_length=limits.COLUMNS)] = ()

    @model_validator(mode="after")
    def _tiles_when_tiled(self) -> Self:
        if bool(self.tiles) != (self.shape == "tiled"):
            raise ValueError(f"tiles are given, but shape is {self.shape!r}" if self.tiles else "tiled needs tiles")
        return self


class Scanner(_Part):
    beam: Literal["cone", "fan", "parallel"]
    source_axis_mm: Number | None = None
    source_detector_mm: Number | None = None
    detector: Detector


class Volume(_Part):
    shape: tuple[Side, Side, Side]
    voxel_mm: tuple[Length, Length, Length]
    center_mm: tuple[Number, Number, Number] = (0.0, 0.0, 0.0)

    @property
    def grid(self) -> Grid:
        return Grid(self.shape, self.voxel_mm, self.center_mm)


class Spectrum(_Part):
    kvp: Annotated[Energy, Field(gt=0)]
    filters_mm: Annotated[dict[Text, Annotated[Number, Field(ge=0)]], Field(max_length=32)] = {}


class Subject(_Part):
    patient_id: Text | None = None
    patient_name: Text | None = None
    study_uid: Text | None = None
    position: Position | None = None
    laterality: Text | None = None

    def doubts(self) -> Iterator[str]:
        """What only an export will stumble on is no reason to refuse a reconstruction."""
        if self.study_uid and not (len(self.study_uid) <= 64 and _UID.fullmatch(self.study_uid)):
            yield "subject.study_uid is not a DICOM UID, which a DICOM export needs."
        if self.laterality and self.laterality not in ("L", "R", "B", "U"):
            yield "subject.laterality is not L, R, B or U, which a DICOM export needs."


class Attributes(_Part):
    version: int
    signal: Signal
    bins_kev: tuple[tuple[Energy, Energy], ...] | None = None
    effective_kev: tuple[Annotated[Energy, Field(gt=0)], ...] | None = None
    spectrum: Spectrum | None = None
    counters: Literal["bins", "thresholds"] = "bins"
    geometry: Scanner
    volume: Volume | None = None
    flat_scale: Scale = 1.0
    subject: Subject = Subject()

    @property
    def energies(self) -> Energies:
        """A threshold counter's bin ends where the next one starts, whatever its own upper edge says."""
        edges = self.bins_kev
        if edges and self.counters == "thresholds":
            edges = (*((low, min(high, above[0])) for (low, high), above in pairwise(edges)), edges[-1])
        tube = {"kvp": self.spectrum.kvp, "filters_mm": self.spectrum.filters_mm} if self.spectrum else None
        return Energies(edges, self.effective_kev, tube)


def parse_attributes(given: Any, faults: list[str]) -> Attributes | None:
    """The attribute as a model, or None with all that is wrong added to `faults`. No message holds a subject's data."""
    if not isinstance(given, Mapping):
        raise InputError("The Zarr group is not a scan: it has no `polytomo` attribute that holds an object.")
    _check_version(given)
    try:
        attributes = Attributes.model_validate(given)
    except ValidationError as error:
        faults += [_finding(item) for item in error.errors()[:20]]
        faults += [f"{key} is unknown: did you mean {meant}?" for key, meant in stray_keys(given) if meant]
        return None
    faults += [f"{key} is unknown: did you mean {meant}?" for key, meant in stray_keys(given) if meant]
    return attributes


def stray_keys(given: Any, model: type[BaseModel] = Attributes, place: str = "") -> Iterator[tuple[str, str | None]]:
    """Each unknown key, and the absent one that it seems to be a slip for."""
    for key, value in given.items() if isinstance(given, Mapping) else ():
        if key in _PARTS and key in model.model_fields:
            for part in value[:64] if isinstance(value, list) else [value]:
                yield from stray_keys(part, _PARTS[key], f"{place}{key}.")
        elif key not in model.model_fields:
            absent = [name for name in model.model_fields if name not in given]
            without_unit = [name for name in absent if name.rsplit("_", 1)[0] == key.lower()]
            close = get_close_matches(key.lower()[:60], absent, n=1, cutoff=0.85) or without_unit
            yield place + key[:60], close[0] if close else None


def dotted_keys(model: type[BaseModel] = Attributes, place: str = "") -> Iterator[str]:
    """Every value's key, as `geometry.detector.pixel_mm`."""
    for key in model.model_fields:
        yield from dotted_keys(_PARTS[key], f"{place}{key}.") if key in _PARTS and key != "tiles" else [place + key]


_PARTS: dict[str, type[BaseModel]] = {
    "geometry": Scanner,
    "detector": Detector,
    "tiles": Tile,
    "volume": Volume,
    "spectrum": Spectrum,
    "subject": Subject,
}


def _check_version(given: Mapping[str, Any]) -> None:
    version = given.get("version")
    if type(version) in (int, float) and version > VERSION:  # type: ignore[operator]
        raise InputError(
            f"The scan has format version {version}, and this Polytomo reads up to version {VERSION}: upgrade it."
        )
    if "method" in given and "geometry" not in given:
        raise InputError("This is a reconstruction's result, not a scan.")
    if version != VERSION or isinstance(version, bool):
        raise InputError(f'The scan\'s `polytomo` attribute must hold "version": {VERSION}, not {str(version)[:40]}.')


def _finding(item: Mapping[str, Any]) -> str:
    place = ".".join(str(part)[:60] for part in item["loc"])
    if item["type"] == "missing":
        return f"{place} is missing"
    message = item["msg"].removeprefix("Value error, ").replace("Input should", "it should")
    shown = item["loc"][0] != "subject" and isinstance(item["input"], str | int | float)
    return f"{place} is {repr(item['input'])[:60]}, but {message}" if shown else f"{place}: {message}"
