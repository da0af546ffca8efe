"""The service's settings, each from the variable POLYTOMO_<NAME>."""

import re
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field, ValidationError, field_validator, model_validator
from pydantic_settings import BaseSettings, NoDecode, SettingsConfigDict

from polytomo.errors import InputError
from polytomo_workers.destinations import Destination, parse_destinations

GB = 10**9
DAY = 86_400
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]


class Settings(BaseSettings):
    model_config = SettingsConfigDict(env_prefix="POLYTOMO_", env_ignore_empty=True, frozen=True)

    data: Path
    broker_url: str | None = Field(None, repr=False)
    database_url: str | None = Field(None, repr=False)
    store_url: str | None = None

    tokens: Annotated[tuple[tuple[str, str], ...], NoDecode] = Field((), repr=False)
    admins: Annotated[tuple[str, ...], NoDecode] = ()
    priority_caps: Annotated[dict[str, Annotated[int, Field(ge=0, le=9)]], NoDecode] = {}
    dataset_roots: Annotated[tuple[str, ...], NoDecode] = ()
    destinations: Annotated[dict[str, Destination], NoDecode] = {}

    max_scan_gb: Positive = 500
    max_calibration_gb: Positive = 1
    max_waiting_jobs: int = Field(20_000, ge=1)
    min_free_gb: float = Field(0.1, ge=0)
    check_at_once_gb: Positive = 1
    check_memory_mb: int = Field(8192, ge=256)

    lease_seconds: float = Field(30, ge=1, le=3600)
    drain_seconds: float = Field(25, ge=0)
    checkpoint_seconds: Positive = 10
    aging_seconds: Positive = 1800
    visibility_seconds: int = Field(3600, ge=1)
    retention_days: Positive | None = None
    orphan_days: Positive = 2
    upkeep_seconds: Positive = 600
    delivery_hours: Positive = 72
    gpu_cores: Positive = 100

    @classmethod
    def load(cls, data: Path) -> "Settings":
        try:
            return cls(data=data.absolute())
        except ValidationError as error:
            first = error.errors()[0]
            name = f"POLYTOMO_{str(first['loc'][0]).upper()}: " if first["loc"] else ""
            raise InputError(name + first["msg"].removeprefix("Value error, ")) from None

    @field_validator("tokens", "priority_caps", mode="before")
    @classmethod
    def _from_pairs(cls, given: Any, field: Any) -> Any:
        if not isinstance(given, str):
            return given
        parted = [entry.partition(":") for entry in given.split(",") if entry.strip()]
        pairs = [(name.strip(), value.strip()) for name, _, value in parted]
        if not pairs or not all(name and value for name, value in pairs):
            raise ValueError("must be a list of name:value, with commas between")
        return pairs if field.field_name == "tokens" else dict(pairs)

    @field_validator("destinations", mode="before")
    @classmethod
    def _from_named_urls(cls, given: Any) -> Any:
        return parse_destinations(given) if isinstance(given, str) else given

    @field_validator("admins", "dataset_roots", mode="before")
    @classmethod
    def _from_list(cls, given: Any) -> Any:
        """Splits at commas, and at a colon before an absolute path, as in PATH."""
        if not isinstance(given, str):
            return given
        return [entry.strip() for entry in re.split(r",|:(?=/[^/])", given) if entry.strip()]

    @model_validator(mode="after")
    def _one_name_per_secret(self) -> "Settings":
        if len({secret for _, secret in self.tokens}) < len(self.tokens):
            raise ValueError("POLYTOMO_TOKENS holds the same secret twice")
        return self
