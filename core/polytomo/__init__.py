"""Spectral CT reconstruction. Names load on first use, so that importing the package loads neither torch nor numba."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from polytomo.errors import InputError
    from polytomo.pipeline.local import load, reconstruct
    from polytomo.projection.projector import Projector
    from polytomo.result import open_result
    from polytomo.scan import open_scan, write_scan

__version__ = "0.2.0"
__all__ = ["InputError", "Projector", "load", "open_result", "open_scan", "reconstruct", "write_scan"]

_HOMES = {
    "InputError": "polytomo.errors",
    "Projector": "polytomo.projection.projector",
    "load": "polytomo.pipeline.local",
    "open_result": "polytomo.result",
    "open_scan": "polytomo.scan",
    "reconstruct": "polytomo.pipeline.local",
    "write_scan": "polytomo.scan",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'polytomo' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
