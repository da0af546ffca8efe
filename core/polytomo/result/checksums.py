"""Checksums of an image's metadata. Each chunk has its own CRC, but a wrong voxel size would spoil values as surely.

The group's attribute `polytomo_checksums` holds the SHA-256 of its other attributes and of each level's `zarr.json`.
They are taken of canonical JSON, so a program that only reformats the files does no harm.
"""

import hashlib
import json
from collections.abc import Mapping
from typing import Any

from zarr.core.sync import sync
from zarr.storage import StorePath

from polytomo.errors import InputError

METADATA = "zarr.json"
_ATTRIBUTE = "polytomo_checksums"


class DamagedResult(InputError):
    """A stored result is no longer what was written."""

    def __init__(self, cause: str) -> None:
        super().__init__(f"The result is damaged: {cause}.")
        self.cause = cause

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return type(self), (self.cause,)


def digest(document: Any) -> str:
    """The SHA-256 of a JSON document, whatever its spacing and the order of its keys."""
    return hashlib.sha256(json.dumps(document, sort_keys=True).encode()).hexdigest()


def with_checksums(place: StorePath, attributes: Mapping[str, Any], levels: int) -> dict[str, Any]:
    """The group's attributes with the checksums added. The arrays of the levels must be at `place` already."""
    keys = [f"{level}/{METADATA}" for level in range(levels)]
    checksums = {key: digest(read_metadata(place / key)) for key in keys}
    return {**attributes, _ATTRIBUTE: {METADATA: digest(attributes), **checksums}}


def verify(place: StorePath, attributes: Mapping[str, Any]) -> None:
    """Raises if the metadata differ from their checksums. Images from before there were checksums have none."""
    if _ATTRIBUTE not in attributes:
        return
    others = {key: value for key, value in attributes.items() if key != _ATTRIBUTE}
    checksums = attributes[_ATTRIBUTE]
    if not isinstance(checksums, dict) or checksums.get(METADATA) != digest(others):
        raise DamagedResult(f"{(place / METADATA).path} has changed since it was written")
    for level in others["ome"]["multiscales"][0]["datasets"]:
        key = f"{level['path']}/{METADATA}"
        if digest(read_metadata(place / key)) != checksums.get(key):
            raise DamagedResult(f"{(place / key).path} is missing, or has changed since it was written")


def read_metadata(file: StorePath) -> Any:
    """The content of a JSON file in a store, or None if there is no such file."""
    stored = sync(file.get())
    try:
        return None if stored is None else json.loads(stored.to_bytes())
    except ValueError:
        raise DamagedResult(f"{file.path} is not valid JSON") from None
