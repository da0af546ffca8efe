"""Plain values as arrays, so that they can be stored among them."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

_PLAIN = "json"


def pack(plain: Any, arrays: Mapping[str, np.ndarray] | None = None) -> dict[str, np.ndarray]:
    """Return `arrays` together with a value that JSON can hold."""
    return {**(arrays or {}), _PLAIN: np.frombuffer(json.dumps(plain).encode(), np.uint8)}


def unpack(packed: Mapping[str, np.ndarray]) -> tuple[Any, dict[str, np.ndarray]]:
    """Return the two arguments that `pack` was given."""
    return json.loads(packed[_PLAIN].tobytes()), {name: array for name, array in packed.items() if name != _PLAIN}
