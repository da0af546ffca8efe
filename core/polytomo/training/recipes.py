"""The networks that can be trained. A recipe is a module with `STEPS`, `SIZE` and `train(run)`."""

from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

from polytomo.errors import InputError, unknown
from polytomo.monitor import SILENT, Monitor
from polytomo.training.run import Run

NETWORKS = ("vsr", "rfcan", "uconnect", "soul")


def train(
    network: str,
    out: Path,
    *,
    steps: int | None = None,
    seed: int = 0,
    size: dict[str, Any] | None = None,
    pairs: Sequence[tuple[Path, Path]] = (),
    device: str = "cpu",
    monitor: Monitor = SILENT,
) -> None:
    """Trains on the project's phantoms, or on a site's `pairs`, and writes `out`. After a stop, it goes on."""
    if network not in NETWORKS:
        raise InputError(unknown("network", network, NETWORKS))
    if pairs and network != "rfcan":
        raise InputError(f"only rfcan learns from pairs, not {network}")
    recipe = import_module(f"polytomo.training.{'site' if pairs else network}")
    run = Run(network, out, steps or recipe.STEPS, seed, sized(recipe.SIZE, size or {}), device, monitor)
    recipe.train(run, pairs) if pairs else recipe.train(run)


def sized(default: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    for key, value in changes.items():
        if key not in default:
            raise InputError(unknown("size", key, default))
        if type(value) is not type(default[key]) or (type(value) is int and not 1 <= value <= 4096):
            raise InputError(f"{key} must be like {default[key]!r}, and a count from 1 to 4096, not {value!r}")
    return default | changes
