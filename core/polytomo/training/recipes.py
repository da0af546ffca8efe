"""The networks that can be trained. A recipe is a module with `STEPS`, `SIZE` and `train(run)`."""

from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

from polytomo.errors import InputError, unknown
from polytomo.monitor import SILENT, Monitor
from polytomo.networks.weights import DEFAULT, find_weights
from polytomo.training.run import Run

NETWORKS = ("vsr", "rfcan", "uconnect", "soul")


def train(
    network: str,
    out: Path,
    *,
    steps: int | None = None,
    seed: int = 0,
    size: dict[str, Any] | None = None,
    start: str | None = None,
    pairs: Sequence[tuple[Path, Path]] = (),
    volumes: Sequence[tuple[Path, Path]] = (),
    device: str = "cpu",
    monitor: Monitor = SILENT,
) -> None:
    """Train and write `out`. After a stop, the same call goes on from its checkpoint.

    It learns from the project's phantoms, from a site's `pairs` of our result and the vendor's, or from a site's
    `volumes`, each with its scan. `start` names weights to fine-tune; with `volumes` those are the shipped ones.
    """
    if network not in NETWORKS:
        raise InputError(unknown("network", network, NETWORKS))
    if pairs and network != "rfcan":
        raise InputError(f"only rfcan learns from pairs, not {network}")
    if volumes and network != "vsr":
        raise InputError(f"only vsr learns from volumes, not {network}")
    recipe = import_module(f"polytomo.training.{'site' if pairs else 'volumes' if volumes else network}")
    weights = find_weights(network, start or DEFAULT) if start or volumes else None
    inherited = weights.size if weights else {}
    size = sized(recipe.SIZE | inherited, size or {})
    own = pairs or volumes
    run = Run(network, out, steps or recipe.STEPS, seed, size, device, monitor, weights, own)
    recipe.train(run, own) if own else recipe.train(run)


def sized(default: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    for key, value in changes.items():
        if key not in default:
            raise InputError(unknown("size", key, default))
        if type(value) is not type(default[key]) or (type(value) is int and not 1 <= value <= 4096):
            raise InputError(f"{key} must be like {default[key]!r}, and a count from 1 to 4096, not {value!r}")
    return default | changes
