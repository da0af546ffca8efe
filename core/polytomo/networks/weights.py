"""Finding and checking weights: safetensors files whose metadata says what they are and how they were made."""

import hashlib
import json
import os
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

from polytomo.errors import InputError, unknown
from polytomo.options import is_path

FORMAT_VERSION = 1
SHIPPED = Path(__file__).parent / "shipped"
DEFAULT = "default"
SUFFIX = ".safetensors"
LARGEST_HEADER = 2**24
# What holds for weights that do not say. A `solver` without settings is the first release's.
_UNSTATED_SIZE: dict[str, dict[str, Any]] = {"vsr": {"widening": 2}}
_UNSTATED_RECORD: dict[str, dict[str, Any]] = {"vsr": {"solver": {}}, "rfcan": {"view_limited_scans": False}}


@dataclass(frozen=True)
class Weights:
    """A file that has been checked."""

    path: Path
    network: str
    size: dict[str, Any]  # the arguments of the network's class
    record: dict[str, Any]  # how it was trained, and on what
    checksum: str  # SHA-256 of the tensors' bytes


def installed_folder() -> Path:
    """Where the operator's own weights lie, in a folder per network."""
    data = Path(os.environ.get("XDG_DATA_HOME") or Path.home() / ".local/share")
    return Path(os.environ.get("POLYTOMO_WEIGHTS_DIR") or data / "polytomo/weights")


def installed(network: str) -> dict[str, Path]:
    own = {path.stem: path for path in sorted((installed_folder() / network).glob(f"*{SUFFIX}"))}
    return {**own, DEFAULT: SHIPPED / f"{network}{SUFFIX}"}


def find_weights(network: str, name: str = DEFAULT) -> Weights:
    """Find weights by name or path. It is an error if they are missing, damaged or another network's."""
    if not is_path(name) and name not in installed(network):
        raise InputError(unknown(f"{network} weights", name, installed(network)))
    weights = read_weights(Path(name) if is_path(name) else installed(network)[name])
    if weights.network != network:
        raise InputError(f"the weights {weights.path.name} are for the network {weights.network}, not {network}")
    return weights


def read_weights(path: Path) -> Weights:
    try:
        status = path.stat()
        return _checked(path, status.st_size, status.st_mtime_ns)
    except (OSError, UnicodeError) as error:
        raise InputError(f"cannot read the weights {path}: {getattr(error, 'strerror', error)}") from None


def tensor_checksum(content: bytes) -> str:
    return hashlib.sha256(memoryview(content)[8 + int.from_bytes(content[:8], "little") :]).hexdigest()


def _upgraded(path: Path, about: dict[str, Any]) -> Weights:
    """Return the weights with everything stated that an earlier release left unsaid."""
    network = about["network"]
    size = _UNSTATED_SIZE.get(network, {}) | about["size"]
    record = _UNSTATED_RECORD.get(network, {}) | about["record"]
    return Weights(path, network, size, record, about["checksum"])


@lru_cache(maxsize=32)
def _checked(path: Path, *_version: int) -> Weights:
    content = path.read_bytes()
    try:
        header = json.loads(content[8 : 8 + min(int.from_bytes(content[:8], "little"), LARGEST_HEADER)])
        about = json.loads(header["__metadata__"]["polytomo"])
        later = about["version"] > FORMAT_VERSION
        weights = None if later else _upgraded(path, about)
    except (ValueError, KeyError, TypeError):
        raise InputError(f"the weights {path} are damaged, or were not written by polytomo train") from None
    if weights is None:
        raise InputError(f"the weights {path} have format version {about['version']}: upgrade Polytomo to use them")
    if tensor_checksum(content) != weights.checksum:
        raise InputError(f"the weights {path} are damaged: their checksum does not match")
    return weights
