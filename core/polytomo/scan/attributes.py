"""The group's `polytomo` attribute: version 1 of the scan format."""

from collections.abc import Iterator, Mapping
from difflib import get_close_matches
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BaseModel, BeforeValidator, Discriminator, Field, Tag, ValidationError, model_validator

from polytomo.errors import InputError
from polytomo.geometry import Detector as PlacedDetector
from polytomo.geometry import Grid
from polytomo.geometry import Tile as PlacedTile
from polytomo.physics import Energies
from polytomo.scan import limits
from polytomo.scan.subject import Subject
from polytomo.scan.table import Table, Text

VERSION = 1
MOST_TURN_DEG = 30  # Beyond it a detector is not misaligned but mounted otherwise, which `vectors` describe.
# These keys were added after scans of this version had been stored. A console's own key may resemble one by chance.
_LATER_KEYS = (
    "slabs", "frames", "accession_number", "study_date", "study_time", "birth_date", "sex", "study_description",
    "rows", "tilt_deg", "slant_deg",
)  # fmt: skip
_GEOMETRY_FILE_KEYS = ("geometry.version", "geometry.fit")  # A geometry file may stand as a scan's `geometry`.
Signal = Literal["counts", "transmission", "line_integrals"]


def _not_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("it must be a number, not true or false")
    return value


_NUMBER = BeforeValidator(_not_boolean)
Number = Annotated[float, Field(ge=-limits.LENGTH_MM, le=limits.LENGTH_MM), _NUMBER]
Length = Annotated[float, Field(gt=0, ge=1e-7, le=limits.LENGTH_MM), _NUMBER]
Energy = Annotated[float, Field(ge=0, le=1e5), _NUMBER]
Scale = Annotated[float, Field(gt=0, ge=1e-9, le=1e9), _NUMBER]
Scales = Annotated[
    Annotated[Scale, Tag("")] | Annotated[tuple[Scale, ...], Tag("views")],
    Discriminator(lambda given: "views" if isinstance(given, list | tuple) else ""),
]
Border = Annotated[
    Annotated[Length, Tag("")] | Annotated[tuple[Length, Length], Tag("pair")],
    Discriminator(lambda given: "pair" if isinstance(given, list | tuple) else ""),
]
Turn = Annotated[float, Field(ge=-MOST_TURN_DEG, le=MOST_TURN_DEG), _NUMBER]
Side = Annotated[int, Field(ge=1, le=limits.VOLUME_SIDE), _NUMBER]


class Tile(Table):
    columns: Annotated[int, Field(ge=1, le=limits.COLUMNS), _NUMBER]
    center_mm: tuple[Number, Number]
    yaw_deg: Number = 0.0
    height_mm: Number = 0.0
    roll_deg: Number = 0.0
    rows: Annotated[int, Field(ge=1, le=limits.ROWS), _NUMBER] | None = None
    border_pixel_mm: Border | None = None

    def placed(self, pixel_mm: tuple[float, float]) -> PlacedTile:
        """Return the tile as a value. A single number for its border pixels is the width of their columns."""
        border = (
            (pixel_mm[0], self.border_pixel_mm) if isinstance(self.border_pixel_mm, float) else self.border_pixel_mm
        )
        return PlacedTile(self.columns, self.center_mm, self.yaw_deg, self.height_mm, self.roll_deg, self.rows, border)


class Detector(Table):
    shape: Literal["flat", "arc", "tiled"] = "flat"
    pixel_mm: tuple[Length, Length]
    offset_mm: tuple[Number, Number] = (0.0, 0.0)
    tiles: Annotated[tuple[Tile, ...], Field(max_length=limits.COLUMNS)] = ()
    roll_deg: Turn = 0.0
    tilt_deg: Turn = 0.0
    slant_deg: Turn = 0.0

    def placed(self, rows: int, columns: int) -> PlacedDetector:
        """Return the detector of so many pixels as a value."""
        tiles = tuple(tile.placed(self.pixel_mm) for tile in self.tiles)
        turn = {"roll_deg": self.roll_deg, "tilt_deg": self.tilt_deg, "slant_deg": self.slant_deg}
        return PlacedDetector(rows, columns, self.pixel_mm, self.shape, self.offset_mm, tiles, **turn)

    @model_validator(mode="after")
    def _tiles_when_tiled(self) -> Self:
        if bool(self.tiles) != (self.shape == "tiled"):
            raise ValueError(f"tiles are given, but shape is {self.shape!r}" if self.tiles else "tiled needs tiles")
        return self


class Scanner(Table):
    beam: Literal["cone", "fan", "parallel"]
    source_axis_mm: Number | None = None
    source_detector_mm: Number | None = None
    detector: Detector


class Volume(Table):
    shape: tuple[Side, Side, Side]
    voxel_mm: tuple[Length, Length, Length]
    center_mm: tuple[Number, Number, Number] = (0.0, 0.0, 0.0)

    @property
    def grid(self) -> Grid:
        return Grid(self.shape, self.voxel_mm, self.center_mm)


class Spectrum(Table):
    kvp: Annotated[Energy, Field(gt=0)]
    filters_mm: dict[Text, Annotated[Number, Field(ge=0)]] = Field({}, max_length=32)


class Layer(Table):
    """One layer of a stack of slabs. Without `mg_ml` the material has its usual density."""

    material: Text
    mm: Annotated[Number, Field(ge=0)]
    mg_ml: Annotated[Number, Field(ge=0)] | None = None


class Attributes(Table):
    version: int
    signal: Signal
    bins_kev: tuple[tuple[Energy, Energy], ...] | None = None
    effective_kev: tuple[Annotated[Energy, Field(gt=0)], ...] | None = None
    spectrum: Spectrum | None = None
    counters: Literal["bins", "thresholds"] = "bins"
    geometry: Scanner
    volume: Volume | None = None
    flat_scale: Scales = 1.0
    subject: Subject = Subject()
    slabs: tuple[Annotated[tuple[Layer, ...], Field(max_length=limits.LAYERS)], ...] | None = None
    frames: Annotated[int, Field(ge=1), _NUMBER] = 1

    @model_validator(mode="before")
    @classmethod
    def _frames_only_with_slabs(cls, given: Any) -> Any:
        """Drops `frames` from any other scan, where it is a console's own key."""
        if isinstance(given, dict) and given.get("slabs") is None:
            return {key: value for key, value in given.items() if key != "frames"}
        return given

    @property
    def median_flat_scale(self) -> float:
        return float(np.median(self.flat_scale))

    @property
    def energies(self) -> Energies:
        """The bins' energies. A threshold counter's bin ends where the next starts, whatever its upper edge says."""
        edges = self.bins_kev
        if edges and self.counters == "thresholds":
            edges = (*((low, min(high, above[0])) for (low, high), above in pairwise(edges)), edges[-1])
        tube = {"kvp": self.spectrum.kvp, "filters_mm": self.spectrum.filters_mm} if self.spectrum else None
        return Energies(edges, self.effective_kev, tube)


def parse_attributes(given: Any, faults: list[str]) -> Attributes | None:
    """Parses the attribute, or adds all that is wrong to `faults`. No message holds a subject's data."""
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
    """Yields each unknown key, and the absent one that it seems to be a slip for."""
    for key, value in given.items() if isinstance(given, Mapping) else ():
        if key in _PARTS and key in model.model_fields:
            for part in _tables_in(value):
                yield from stray_keys(part, _PARTS[key], f"{place}{key}.")
        elif key not in model.model_fields and place + key not in _GEOMETRY_FILE_KEYS:
            absent = [name for name in model.model_fields if name not in given and name not in _LATER_KEYS]
            without_unit = [name for name in absent if name.rsplit("_", 1)[0] == key.lower()]
            close = get_close_matches(key.lower()[:60], absent, n=1, cutoff=0.85) or without_unit
            yield place + key[:60], close[0] if close else None


def dotted_keys(model: type[BaseModel] = Attributes, place: str = "") -> Iterator[str]:
    """Yields every value's key, as `geometry.detector.pixel_mm`."""
    for key in model.model_fields:
        is_table = key in _PARTS and key not in ("tiles", "slabs")
        yield from dotted_keys(_PARTS[key], f"{place}{key}.") if is_table else [place + key]


def _tables_in(value: Any, depth: int = 2) -> list[Any]:
    """Lists a table, or the first tables of a list or of a list of lists."""
    if not isinstance(value, list) or not depth:
        return [value]
    return [table for item in value[:64] for table in _tables_in(item, depth - 1)]


_PARTS: dict[str, type[BaseModel]] = {
    "geometry": Scanner,
    "detector": Detector,
    "tiles": Tile,
    "volume": Volume,
    "spectrum": Spectrum,
    "subject": Subject,
    "slabs": Layer,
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
    place = ".".join(str(part)[:60] for part in item["loc"] if part not in ("", "views", "pair"))
    if item["type"] == "missing":
        return f"{place} is missing"
    message = item["msg"].removeprefix("Value error, ").replace("Input should", "it should")
    shown = item["loc"][0] != "subject" and isinstance(item["input"], str | int | float)
    return f"{place} is {repr(item['input'])[:60]}, but {message}" if shown else f"{place}: {message}"
