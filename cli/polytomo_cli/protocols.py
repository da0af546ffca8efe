"""The file of `--options`: a protocol in TOML or JSON, or an earlier result to make again."""

import hashlib
import tomllib
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, get_args

from polytomo.errors import InputError
from polytomo.options import JobOptions, ScanOption, changed_corrections
from polytomo_cli.user_files import parse_json, read_json, read_rois, read_text
from polytomo_cli.view_list import read_views

_FROM_FILES = {"views": read_views, "rois": read_rois, "basis": read_json, "geometry": read_json}
_NOT_REPEATED = ("deliver", "backend")  # they belong to the place where a job ran, not to its volume
_NEED_MATERIALS = ("basis", "mono_kev", "derive")


def read_options(path: Path) -> dict[str, Any]:
    """Read a protocol or a result's options. A protocol names other files relative to its own folder."""
    if path.is_dir() or zipfile.is_zipfile(path):
        return _of_result(path)
    given = _parsed(path)
    for key, read in _FROM_FILES.items():
        if isinstance(given.get(key), str):
            given[key] = read(path.parent / given[key])
    if isinstance(given.get("calibration"), str) and (path.parent / given["calibration"]).is_file():
        given["calibration"] = str(path.parent / given["calibration"])  # or else it is an id of a service
    return given


def overridden(protocol: Mapping[str, Any], flags: Mapping[str, Any]) -> dict[str, Any]:
    """Return a protocol's options with the given flags in their place.

    Parameters are replaced one by one, unless the method changes. `+name` and `-name` change its corrections.
    Taking the materials back also takes back what is made from them.
    """
    merged, default = {**protocol, **flags}, JobOptions.model_fields["method"].default
    if merged.get("method", default) == protocol.get("method", default) and isinstance(protocol.get("params"), dict):
        merged["params"] = {**protocol["params"], **flags.get("params", {})}
    elif "method" in flags:
        merged["params"] = flags.get("params")
    if "corrections" in flags and "corrections" in protocol:
        base, given = (JobOptions.parse({"corrections": own["corrections"]}).corrections for own in (protocol, flags))
        merged["corrections"] = changed_corrections(base, given)
    if "materials" in flags and not JobOptions.parse({"materials": flags["materials"]}).materials:
        merged = {key: value for key, value in merged.items() if key in flags or key not in _NEED_MATERIALS}
    if isinstance(merged.get("earlier"), dict):
        merged["earlier"] = merged["earlier"] | {"replaced": [key for key in get_args(ScanOption) if key in flags]}
    return merged


def _parsed(path: Path) -> dict[str, Any]:
    text = read_text(path)
    if path.suffix.lower() == ".json" or text.lstrip().startswith("{"):
        given = parse_json(text, str(path))
    else:
        try:
            given = tomllib.loads(text)
        except tomllib.TOMLDecodeError as error:
            hint = "; write a Windows path in 'single quotes'" if "\\" in text else ""
            raise InputError(f"{path} is not valid TOML: {error}{hint}") from None
    if not isinstance(given, dict) or not given:
        raise InputError(f'{path} holds no options: it must give them by name, such as method = "tv"')
    return given


def _of_result(path: Path) -> dict[str, Any]:
    from polytomo.result import open_result

    attributes = open_result(path).attributes
    if not {"method", "params", "options", "provenance"} <= attributes.keys():
        raise InputError(f"{path} does not record a job's options: give the result itself, not an image within it")
    options = {key: value for key, value in attributes["options"].items() if key not in _NOT_REPEATED}
    if options.get("calibration"):
        options["calibration"] = _calibration_of(path, options["calibration"], attributes["provenance"])
    return options | {
        "method": attributes["method"],
        "params": attributes["params"],
        "earlier": attributes["provenance"],
    }


def _calibration_of(result: Path, name: str, provenance: Mapping[str, Any]) -> str:
    """Return the file of that name beside the result if it has the checksum that the result records, or the name."""
    beside = result.resolve().parent / name
    if beside.is_file() and hashlib.sha256(beside.read_bytes()).hexdigest() == provenance.get("calibration"):
        return str(beside)
    return name
