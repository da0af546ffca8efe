"""The geometry file: a scan's `geometry` attribute as JSON, with a version and any fit's figures."""

from collections.abc import Mapping
from typing import Any

from pydantic import ValidationError

from polytomo.errors import InputError, describe
from polytomo.scan.attributes import Scanner, stray_keys

VERSION = 1


def parse_geometry(given: Any) -> Scanner:
    """Return the scanner that a geometry file's content describes. A bare `geometry` attribute counts as version 1."""
    if not isinstance(given, Mapping):
        raise InputError("A geometry must be the content of a geometry file: an object with beam and detector.")
    version = given.get("version", VERSION)
    if type(version) not in (int, float) or version != VERSION:
        raise InputError(f"The geometry has version {str(version)[:40]}, and this Polytomo reads version {VERSION}.")
    if isinstance(given.get("geometry"), Mapping):
        raise InputError("These are a scan's attributes: give only the object under their key `geometry`.")
    stated = {key: value for key, value in given.items() if key not in ("version", "fit")}
    for key, meant in stray_keys(stated, Scanner):
        raise InputError(f"The geometry's key {key} is unknown{f': did you mean {meant}?' if meant else '.'}")
    try:
        return Scanner.model_validate(stated)
    except ValidationError as error:
        raise InputError(f"The geometry is not valid: {describe(error)}") from None
