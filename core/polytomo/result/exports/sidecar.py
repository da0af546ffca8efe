"""The JSON file beside a NIfTI that says which volume is which, since NIfTI has no place for their names."""

import json
import re
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from polytomo.errors import InputError
from polytomo.publish import staged
from polytomo.result.figures import plain_json
from polytomo.result.hounsfield import has_hounsfield, water_per_mm
from polytomo.result.images import BINS
from polytomo.result.reader import Result

_CREATOR = {"creator": "Polytomo"}
_OPENING = json.dumps(_CREATOR, indent=2).removesuffix("\n}").encode()


def is_needed(image: Result) -> bool:
    """Tell whether the volumes are anything but all of the scan's bins in their order."""
    chosen = (image.attributes.get("options") or {}).get("bins")
    return "channels" in image.attributes or bool(chosen) or image.bins != list(range(image.channels))


def content(image: Result, name: str | None) -> bytes:
    energies = image.energies
    columns: dict[str, Any] = {
        "name": image.channel_names,
        "bin": None if "channels" in image.attributes else image.bins,
        "edges_kev": energies.bins_kev,
        "effective_kev": energies.effective_kev,
        "water_per_mm": water_per_mm(image) if has_hounsfield(image) else None,
    }
    volumes = [
        {key: values[index] for key, values in columns.items() if values is not None} for index in range(image.channels)
    ]
    document = {**_CREATOR, "image": name or BINS, "unit": image.unit, "volumes": volumes}
    return json.dumps(plain_json(document), indent=2).encode() + b"\n"


def stage_beside(nifti: Path, image: Result, name: str | None, overwrite: bool, drafts: ExitStack) -> None:
    """Draft the sidecar of a single file. One that an earlier export left is renewed, so that it never misleads."""
    path = nifti.with_name(re.sub(r"\.nii(\.gz)?$", ".json", nifti.name, flags=re.IGNORECASE))
    earlier = _is_sidecar(path)
    if not (earlier or is_needed(image)):
        return
    if path.exists() and not earlier:
        raise InputError(f"The sidecar of {nifti.name} would replace another file, {path}. Choose another name.")
    drafts.enter_context(staged(path, overwrite)).write_bytes(content(image, name))


def _is_sidecar(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(len(_OPENING)) == _OPENING
