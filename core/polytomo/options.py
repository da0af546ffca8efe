"""A job's options, the same for the command line, HTTP and Python."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, get_args

from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator, model_serializer, model_validator

from polytomo.errors import InputError, describe, unknown
from polytomo.fields import Length, Position, Side, Strict, Text
from polytomo.geometry import Grid
from polytomo.roi import Rois

MOST_BINS = 128
MOST_ITERATIONS = 100_000
MOST_SEGMENTS = 4096
MOST_VOXELS = 8192**3

CorrectionName = Literal["pixels", "rings", "axis", "hardening", "motion"]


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
    """Written `"rings"`, `{"name": "rings", …settings}` or `{"rings": {…settings}}`."""

    model_config = ConfigDict(frozen=True, json_schema_extra={"type": ["string", "object"]})

    name: CorrectionName
    settings: dict[str, Any] = {}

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
        if given.get("name") not in get_args(CorrectionName):
            raise ValueError(unknown("correction", given.get("name"), [*get_args(CorrectionName), "none"]))
        rest = {key: value for key, value in given.items() if key != "name"}
        return {"name": given["name"], "settings": rest["settings"] if list(rest) == ["settings"] else rest}

    @model_serializer
    def _flat(self) -> Any:
        return {"name": self.name, **self.settings} if self.settings else self.name


class JobOptions(Strict):
    """What can be checked without the scan is checked here; `plan` checks the rest, the method's `params` too."""

    method: Text = Field("mars", description="One of those that /v1/methods lists")
    params: dict[str, Any] = Field({}, description="The method's own")
    segments: int | None = Field(None, ge=1, le=MOST_SEGMENTS, description="Default: what fits and keeps the pool busy")
    view_step: int = Field(1, ge=1, le=1_000_000, description="Use every K-th view, in stored order")
    volume: Volume | None = Field(None, description="Another grid than the scan's")
    bins: tuple[Annotated[int, Field(ge=0, lt=MOST_BINS)], ...] | None = Field(
        None, min_length=1, max_length=MOST_BINS, description="Publish only these bins"
    )
    corrections: tuple[Correction, ...] = Field((Correction(name="pixels"),), description="Replaces the default")
    rois: Rois = Field({}, description="Regions to measure, by name")
    materials: tuple[Text, ...] = Field((), max_length=32, description="Also write maps of these materials")
    basis: dict[str, Any] | None = Field(None, description="A measured basis: the content of a basis file")
    mono_kev: tuple[Annotated[float, Field(ge=1, le=800)], ...] = Field(
        (), max_length=32, description="Also write virtual monoenergetic images at these energies; needs materials"
    )
    label: Text | None = Field(None, description="Your own name for the job")

    @classmethod
    def parse(cls, given: Mapping[str, Any]) -> "JobOptions":
        try:
            return cls.model_validate(given)
        except ValidationError as error:
            raise InputError(describe(error)) from None

    def to_json(self) -> dict[str, Any]:
        return self.model_dump(mode="json")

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

    @field_validator("corrections", "materials", "mono_kev", mode="before")
    @classmethod
    def _from_words(cls, given: Any) -> Any:
        words = [word.strip() for word in given.split(",") if word.strip()] if isinstance(given, str) else given
        if not isinstance(words, list | tuple) or "none" not in words:
            return words
        if len(words) > 1:
            raise ValueError("'none' cannot stand beside other entries")
        return ()

    @model_validator(mode="after")
    def _nothing_twice(self) -> "JobOptions":
        lists = {
            "bins": self.bins or (),
            "corrections": [c.name for c in self.corrections],
            "materials": self.materials,
        }
        for key, items in lists.items():
            if len(set(items)) < len(items):
                raise ValueError(f"{key} names an entry twice")
        if (self.basis is not None or self.mono_kev) and not self.materials:
            raise ValueError("basis and mono_kev need materials")
        return self


def is_path(weights: str) -> bool:
    """Installed weights have names of letters, digits, `-` and `_`; anything else is taken as a path."""
    return not (weights.isascii() and weights.replace("-", "").replace("_", "").isalnum())
