"""The base model and the field types of everything that users type: options, parameters and settings."""

from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field, model_validator

from polytomo.errors import unknown

Side = Annotated[int, Field(ge=1, le=65_536)]
Length = Annotated[float, Field(ge=1e-7, le=1e4)]
Position = Annotated[float, Field(ge=-1e6, le=1e6)]
Text = Annotated[str, Field(max_length=200, pattern=r"^[^\x00-\x1f\x7f]*$")]


class Strict(BaseModel):
    """A misspelt key is an error that names the known ones, never an option that silently does nothing."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> Any:
        if isinstance(given, Mapping) and (strays := [key for key in given if key not in cls.model_fields]):
            raise ValueError(unknown("key", strays[0], cls.model_fields))
        return given
