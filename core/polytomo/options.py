"""A job's options, the same for the command line, HTTP and Python."""

import os
import re
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Literal, Self, get_args

import numpy as np
from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    ValidationError,
    field_serializer,
    field_validator,
    model_serializer,
    model_validator,
)
from pydantic.json_schema import SkipJsonSchema

from polytomo.errors import InputError, describe, unknown
from polytomo.fields import Length, Position, Side, Strict, Text
from polytomo.findings import RefusalCode
from polytomo.geometry import Grid
from polytomo.index_ranges import compacted, expanded
from polytomo.roi import Rois

MOST_BINS = 128
MOST_ITERATIONS = 100_000
MOST_SEGMENTS = 4096
MOST_VIEWS = 10_000_000
MOST_VOXELS = 8192**3
_MOST_LISTED_VIEWS = 100_000  # more are written as ranges, so that a request stays small
_MOST_VIEWS_IN_RANGES = 2_000_000  # as many as a scan may have
USUAL_HOLD_OUT = 0.1  # what `hold_out: true` means: enough views to judge by, and few enough to leave the image alone

BackendName = Literal["cpu", "triton", "astra"]
CorrectionName = Literal["pixels", "drift", "scatter", "flux", "rings", "axis", "hardening", "motion", "metal"]
ScanOption = Literal["label", "views", "slices", "rois", "accept"]  # the options that belong to one scan
Index = Annotated[int, Field(ge=0, lt=MOST_VIEWS)]


class Volume(Strict):
    """A grid; each list runs z, y, x."""

    shape: tuple[Side, Side, Side]
    voxel_mm: tuple[Length, Length, Length]
    center_mm: tuple[Position, Position, Position] = (0.0, 0.0, 0.0)

    @model_validator(mode="after")
    def _within_limit(self) -> "Volume":
        if self.grid.size > MOST_VOXELS:
            raise ValueError(f"shape {list(self.shape)} is past the limit of 8192³ voxels")
        return self

    @property
    def grid(self) -> Grid:
        return Grid(self.shape, self.voxel_mm, self.center_mm)


class Correction(BaseModel):
    """A correction, written `"rings"`, `{"name": "rings", …settings}` or `{"rings": {…settings}}`.

    A `+` before its name forces it and a `-` leaves it out, while all others stay automatic.
    """

    model_config = ConfigDict(frozen=True, json_schema_extra={"type": ["string", "object"]})

    name: CorrectionName
    settings: dict[str, Any] = {}
    sign: SkipJsonSchema[Literal["", "+", "-"]] = ""

    @model_validator(mode="before")
    @classmethod
    def _any_spelling(cls, given: Any) -> Any:
        if isinstance(given, str):
            given = {"name": given}
        if not isinstance(given, Mapping):
            return given
        if "name" not in given and len(given) == 1:
            ((name, settings),) = given.items()
            given = {"name": name, "settings": {} if settings in (None, True) else settings}
        written = str(given.get("name"))
        sign = written[0] if written[:1] in ("+", "-") else ""
        if written.removeprefix(sign) not in get_args(CorrectionName):
            raise ValueError(
                unknown("correction", written.removeprefix(sign), [*get_args(CorrectionName), "none", "auto"])
            )
        rest = {key: value for key, value in given.items() if key != "name"}
        settings = rest["settings"] if list(rest) == ["settings"] else rest
        if settings and sign == "-":
            raise ValueError(f"{written} is left out, so it takes no settings")
        return {"name": written.removeprefix(sign), "settings": settings, "sign": sign}

    @model_serializer
    def _flat(self) -> Any:
        return {"name": self.sign + self.name, **self.settings} if self.settings else self.sign + self.name


class Earlier(BaseModel):
    """The provenance of an earlier result that a job repeats. Keys that this version does not know are ignored."""

    model_config = ConfigDict(frozen=True)

    version: Text
    scan_checksum: Text | None = None
    backend: Text | None = None
    precision: Text | None = None
    weights: dict[Text, Text] = {}
    calibration: Text | None = None
    cuts: tuple[Index, ...] = Field((), max_length=2 * MOST_SEGMENTS)
    replaced: tuple[ScanOption, ...] = Field((), description="Options that are given anew, and so hold on another scan")

    @model_serializer(mode="wrap")
    def _as_provenance(self, serialize: Any) -> dict[str, Any]:
        return {key: value for key, value in serialize(self).items() if key != "replaced" or value}

    @field_validator("cuts")
    @classmethod
    def _rising(cls, cuts: tuple[int, ...]) -> tuple[int, ...]:
        if len(cuts) % 2 or list(cuts) != sorted(set(cuts)):
            raise ValueError("cuts must be an even number of rising slice indices")
        return cuts


class JobOptions(Strict):
    """A job's options. What can be checked without the scan is checked here, and the rest when the job is planned."""

    method: Text = Field("mars", description="One of those that /v1/methods lists")
    params: dict[str, Any] = Field({}, description="The method's own")
    segments: int | None = Field(None, ge=1, le=MOST_SEGMENTS, description="Default: what fits and keeps the pool busy")
    view_step: int = Field(1, ge=1, le=1_000_000, description="Use every K-th view, in stored order")
    views: tuple[Index, ...] | None = Field(
        None, min_length=1, description="Use only these views, by index from 0; view_step then counts among them"
    )
    volume: Volume | None = Field(None, description="Another grid than the scan's")
    slices: tuple[Index, Index] | None = Field(
        None, description="Reconstruct only the slices from the first index up to, but not including, the second"
    )
    bins: tuple[Annotated[int, Field(ge=0, lt=MOST_BINS)], ...] | None = Field(
        None, min_length=1, max_length=MOST_BINS, description="Publish only these bins"
    )
    corrections: tuple[Correction, ...] | None = Field(
        None,
        description="Default: each is applied if its test finds its fault. +name forces one, and -name leaves one out. "
        "Plain names are exactly those.",
    )
    accept: tuple[RefusalCode, ...] = Field(
        (), max_length=32, description="Reconstruct what would be refused with these codes. Its values may be wrong."
    )
    calibration: Annotated[str, Field(min_length=1, max_length=4096, pattern=r"^[^\x00]*$")] | None = Field(
        None, description="The detector's calibration: an id over HTTP, and a path elsewhere"
    )
    geometry: dict[str, Any] | None = Field(None, description="Replaces the scan's: the content of a geometry file")
    rois: Rois = Field({}, description="Regions to measure, by name")
    materials: tuple[Text, ...] = Field((), max_length=32, description="Also write maps of these materials")
    basis: dict[str, Any] | None = Field(None, description="A measured basis: the content of a basis file")
    mono_kev: tuple[Annotated[float, Field(ge=1, le=800)], ...] = Field(
        (), max_length=32, description="Also write virtual monoenergetic images at these energies; needs materials"
    )
    derive: tuple[Literal["vnc", "vnca", "zeff"], ...] = Field(
        (),
        max_length=3,
        description="Also write non-contrast (vnc), non-calcium (vnca) or atomic number (zeff) images",
    )
    hold_out: float | None = Field(
        None, gt=0, le=0.5, description="Hold this share of the views out, and report how well the result predicts them"
    )
    backend: BackendName | None = Field(None, description="Default: the fastest that passes its self-check")
    deliver: tuple[Text, ...] = Field((), max_length=32, description="Names of destinations that the operator set up")
    label: Text | None = Field(None, description="Your own name for the job")
    earlier: Earlier | None = Field(
        None, description="The provenance of a result to repeat: the job takes its seams, and warns of what differs"
    )

    @classmethod
    def parse(cls, given: Mapping[str, Any]) -> "JobOptions":
        try:
            return cls.model_validate(given)
        except ValidationError as error:
            raise InputError(describe(error)) from None

    def to_json(self) -> dict[str, Any]:
        return self.model_dump(mode="json")

    def for_scan(self, checksum: str) -> Self:
        """Return the options for a scan. What belonged to an earlier result's own scan goes to no other."""
        if self.earlier is None:
            return self
        changes: dict[str, Any] = {"earlier": self.earlier.model_copy(update={"replaced": ()})}
        if self.earlier.scan_checksum not in (None, checksum):
            left = (key for key in get_args(ScanOption) if key not in self.earlier.replaced)
            changes = {key: JobOptions.model_fields[key].get_default() for key in left}
            changes["earlier"] = self.earlier.model_copy(update={"replaced": (), "scan_checksum": None})
        return self.model_copy(update=changes)

    def check_remote(self) -> None:
        """Refuses what only the machine's own user may do: naming files on it."""
        for key, value in self.params.items():
            if key.endswith("weights") and isinstance(value, str) and is_path(value):
                raise InputError(f"params.{key} must be the name of installed weights, not a path")

    @model_validator(mode="before")
    @classmethod
    def _null_is_default(cls, given: Any) -> Any:
        if not isinstance(given, Mapping):
            return given
        return {key: value for key, value in given.items() if value is not None or key not in cls.model_fields}

    @field_validator("volume", mode="before")
    @classmethod
    def _from_grid(cls, given: Any) -> Any:
        return given.to_json() if isinstance(given, Grid) else given

    @field_validator("materials", "mono_kev", "derive", "deliver", "accept", mode="before")
    @classmethod
    def _from_words(cls, given: Any) -> Any:
        return _entries(given)

    @field_validator("mono_kev", mode="before")
    @classmethod
    def _without_decimal_commas(cls, given: Any) -> Any:
        if isinstance(given, str) and (found := re.search(r"(?<![\d.])(\d+),(\d|0\d+)(?![\d.])", given)):
            whole, part = found.groups()
            raise ValueError(f"{found[0]} may be one energy or two: write {whole}.{part}, or '{whole}, {part}'")
        return given

    @field_validator("corrections", mode="before")
    @classmethod
    def _from_words_or_auto(cls, given: Any) -> Any:
        entries = _entries(given)
        return None if entries in (["auto"], ("auto",)) else entries

    @field_validator("calibration", mode="before")
    @classmethod
    def _from_path(cls, given: Any) -> Any:
        return os.fspath(given) if isinstance(given, os.PathLike) else given

    @field_validator("geometry", mode="before")
    @classmethod
    def _a_geometry(cls, given: Any) -> Any:
        from polytomo.scan.geometry_file import parse_geometry

        return parse_geometry(given).model_dump(mode="json", exclude_defaults=True)

    @field_validator("hold_out", mode="before")
    @classmethod
    def _from_switch(cls, given: Any) -> Any:
        return {True: USUAL_HOLD_OUT, False: None}[given] if isinstance(given, bool) else given

    @field_validator("slices", mode="before")
    @classmethod
    def _from_range(cls, given: Any) -> Any:
        """Takes "40:44", `slice(40, 44)`, `range(40, 44)` and a single index, beside a pair."""
        if isinstance(given, slice | range) and given.step in (None, 1):
            given = given.start or 0, given.stop
        elif isinstance(given, str | int):
            first, colon, stop = (part.strip() for part in str(given).partition(":"))
            first = first or ("0" if colon else "")
            given = (first, stop if colon else int(first) + 1) if first.isdecimal() else ()
        if not isinstance(given, list | tuple) or len(given) != 2 or not all(map(_is_index, given)):
            raise ValueError("give the first slice and the one after the last, as in 40:44 for slices 40 to 43")
        if int(given[0]) >= int(given[1]):
            raise ValueError(f"{given[0]}:{given[1]} holds no slice; the second index is the one after the last")
        return given

    @field_validator("views", mode="before")
    @classmethod
    def _from_array_or_ranges(cls, given: Any) -> Any:
        if isinstance(given, np.ndarray):
            return given.tolist()
        return expanded(given, _MOST_VIEWS_IN_RANGES) if isinstance(given, list | tuple) else given

    @field_serializer("views", when_used="json-unless-none")
    def _as_ranges(self, views: tuple[int, ...]) -> list[int | str]:
        return compacted(views) if len(views) > _MOST_LISTED_VIEWS else list(views)

    @field_validator("views")
    @classmethod
    def _in_stored_order(cls, views: tuple[int, ...] | None) -> tuple[int, ...] | None:
        if views and len(views) > 2 and max(views) <= 1:
            raise ValueError("this looks like a mask of zeros and ones; give the indices of the views to use")
        return views and tuple(sorted(set(views)))

    @model_validator(mode="after")
    def _nothing_twice(self) -> "JobOptions":
        lists = {
            "bins": self.bins or (),
            "corrections": [c.name for c in self.corrections or ()],
            "materials": self.materials,
            "derive": self.derive,
            "deliver": self.deliver,
        }
        for key, items in lists.items():
            if len(set(items)) < len(items):
                raise ValueError(f"{key} names an entry twice")
        if (self.basis is not None or self.mono_kev) and not self.materials:
            raise ValueError("basis and mono_kev need materials")
        if self.derive and not self.materials:
            raise ValueError("derive needs materials")
        return self


def is_automatic(corrections: Sequence[Correction] | None) -> bool:
    """Tell whether the corrections that a job does not name are left to their own tests."""
    return corrections is None or any(entry.sign for entry in corrections)


def changed_corrections(base: Sequence[Correction] | None, given: Sequence[Correction] | None) -> Any:
    """Return the option `corrections`, as JSON holds it, when `given` comes on top of a protocol's `base`."""
    merged = given
    if base is not None and given is not None and is_automatic(given):
        kept = [entry for entry in base if entry.name not in {other.name for other in given}]
        if not is_automatic(base):
            given = [entry.model_copy(update={"sign": ""}) for entry in given if entry.sign != "-"]
        merged = [*kept, *given]
    return merged and [entry.model_dump(mode="json") for entry in merged]


def _is_index(given: Any) -> bool:
    return given >= 0 and given.is_integer() if isinstance(given, float) else str(given).isdecimal()


def _entries(given: Any) -> Any:
    """A list, from a list or from words between commas. The single word `none` is the empty list."""
    words = [word.strip() for word in given.split(",") if word.strip()] if isinstance(given, str) else given
    if not isinstance(words, list | tuple) or "none" not in words:
        return words
    if len(words) > 1:
        raise ValueError("'none' cannot stand beside other entries")
    return ()


def is_path(weights: str) -> bool:
    """Tell a path from the name of installed weights, which has only letters, digits, `-` and `_`."""
    return not (weights.isascii() and weights.replace("-", "").replace("_", "").isalnum())
