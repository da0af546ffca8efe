"""Learning from the scan itself, once per job: the slices to learn from, and handing the network to all tasks."""

from collections.abc import Iterator
from itertools import product

import numpy as np
import torch
from torch import Tensor

from polytomo.methods.parameters import Learning
from polytomo.methods.preparation import Overview
from polytomo.methods.problem import Problem, Shared
from polytomo.monitor import Monitor
from polytomo.networks.patches import TURNS, turned
from polytomo.networks.unet import UNet

TILE = 320  # voxels across a part that is kept to learn from
MOST_VALUES = 2**24  # that are kept of one sample
_PREFIX = "network."


def samples(overview: Overview, monitor: Monitor, slices: int = 1) -> Iterator[tuple[Problem, Monitor]]:
    """Yield problems of so many slices at a few heights, each with a monitor for its share of the progress."""
    count = int(np.clip(overview.grid.shape[0] // 16, 1, 3))
    for index in range(count):
        part = monitor.part(index / count, (index + 1) / count)
        part.progress(0, "prepare")
        yield overview.sample((index + 0.5) / count, slices), part


def fullest_tiles(volume: Tensor) -> list[Tensor]:
    """Return copies (channel, y, x) of the parts of (channel, z, y, x) whose first channel holds the most."""
    rows, columns = (np.linspace(0, max(0, n - TILE), -(-n // TILE)).astype(int) for n in volume.shape[2:])
    tiles = [volume[:, z, y : y + TILE, x : x + TILE] for z, y, x in product(range(volume.shape[1]), rows, columns)]
    tiles.sort(key=lambda tile: -float(tile[0].sum()))
    return [tile.clone() for tile in tiles[: max(1, MOST_VALUES // tiles[0].numel())]]


def patch(tiles: list[Tensor], channels: list[int], side: int, rng: np.random.Generator) -> Tensor:
    """Return a random square of these channels, flipped and turned. Of two tries it takes the one with less air."""

    def one() -> Tensor:
        tile = tiles[rng.integers(len(tiles))]
        size = min(side, *tile.shape[1:])
        y, x = (np.clip(rng.integers(-size // 4, n - 3 * size // 4 + 1), 0, n - size) for n in tile.shape[1:])
        return tile[:, y : y + size, x : x + size]

    return turned(max(one(), one(), key=lambda square: float(square[0].sum()))[channels], int(rng.integers(TURNS)))


def new_network(params: Learning, channels: int, device: torch.device) -> UNet:
    """Return a network that follows from the seed alone, and leave the caller's random numbers as they are."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(params.seed)
        return UNet(channels, channels, params.width, params.levels, params.cell).to(device)


def share(network: UNet) -> dict[str, np.ndarray]:
    return {_PREFIX + name: value.cpu().numpy() for name, value in network.state_dict().items()}


def shared_network(params: Learning, channels: int, shared: Shared, device: torch.device) -> UNet:
    network = new_network(params, channels, device)
    network.load_state_dict({name: torch.tensor(shared[_PREFIX + name]) for name in network.state_dict()})
    return network.requires_grad_(False)
