"""Examples to learn from, and the patches that are drawn from them."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from polytomo.networks.patches import TURNS

_GLANCE = 4  # voxels between those that say where an example holds something


@dataclass(frozen=True)
class Example:
    """Volumes that are cut alike, in units of the error to expect. The last is the truth."""

    values: Tensor  # (channel, z, y, x): all the volumes' channels
    channels: tuple[int, ...]  # of each volume
    filled: np.ndarray  # on the host, so that choosing a patch does not stall a GPU
    level: float  # the usual tissue's value in the truth's first channel
    weight: float  # how often it is drawn
    conditions: Sequence[float]  # what else the network is told of it
    kind: Hashable  # only examples of one kind share a batch of `Shelf.alike`

    @classmethod
    def of(
        cls,
        volumes: Sequence[Tensor],
        level: float,
        weight: float = 1.0,
        conditions: Sequence[float] = (),
        kind: Hashable = None,
    ) -> "Example":
        filled = (volumes[-1][0, :, ::_GLANCE, ::_GLANCE] > 0.1 * level).cpu().numpy()
        return cls(torch.cat(list(volumes)), tuple(map(len, volumes)), filled, level, weight, conditions, kind)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.values.shape[1:])

    def patch(self, shape: Sequence[int], rng: np.random.Generator) -> Tensor:
        """Return a random one, flipped and turned. Of two, it takes the one with more in it."""
        depth, height, width = shape

        def held(corner: list[int]) -> int:
            z = corner[0]
            y = corner[1] // _GLANCE
            x = corner[2] // _GLANCE
            return int(self.filled[z : z + depth, y : y + height // _GLANCE, x : x + width // _GLANCE].sum())

        z, y, x = max(rng.integers(np.subtract(self.shape, shape) + 1, size=(2, 3)).tolist(), key=held)
        turn = int(rng.integers(2 * TURNS))
        patch = self.values[:, z : z + depth, y : y + height, x : x + width]
        return (patch.mT if turn & 1 else patch).flip([axis for axis in (1, 2, 3) if turn >> axis & 1])


class Shelf:
    """Draws examples by their weights."""

    def __init__(self, examples: Sequence[Example]) -> None:
        kinds: dict[Hashable, int] = {}
        self._examples = examples
        self._weights = np.array([example.weight for example in examples])
        self._kinds = np.array([kinds.setdefault(example.kind, len(kinds)) for example in examples])
        self._slices = np.array([len(example.filled) for example in examples])

    def any(self, count: int, rng: np.random.Generator) -> list[Example]:
        return [self._examples[index] for index in _drawn(self._weights, count, rng)]

    def alike(self, count: int, rng: np.random.Generator) -> list[Example]:
        """Return examples of one kind and of as many slices each, so that none cuts the others' patches short."""
        (lead,) = _drawn(self._weights, 1, rng)
        alike = (self._kinds == self._kinds[lead]) & (self._slices == self._slices[lead])
        return [self._examples[index] for index in _drawn(self._weights * alike, count, rng)]


def _drawn(weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    return rng.choice(len(weights), count, p=weights / weights.sum())


def patches(examples: Sequence[Example], shape: Sequence[int], rng: np.random.Generator) -> Tensor:
    """Return a patch of each example, as large as `shape` and all of them allow."""
    depth, *sides = np.min([shape, *(example.shape for example in examples)], axis=0).tolist()
    return torch.stack([example.patch((depth, min(sides), min(sides)), rng) for example in examples])


def batch(examples: Sequence[Example], shape: Sequence[int], rng: np.random.Generator) -> tuple[list[Tensor], Tensor]:
    """Return such patches volume by volume, and their levels."""
    cut = patches(examples, shape, rng).float()
    levels = beside(cut, [example.level for example in examples]).view(-1, 1, 1, 1, 1)
    return list(cut.split(list(examples[0].channels), dim=1)), levels


def beside(tensor: Tensor, values: Any) -> Tensor:
    """Return the values on a tensor's device, without waiting for that device."""
    return torch.tensor(values, dtype=torch.float32).to(tensor.device, non_blocking=True)


def error_unit(noise: Tensor, level: float) -> float:
    """The error to expect after denoising. It grows more slowly than the noise, and missing views add to it."""
    return 0.3 * float(np.sqrt(noise.median().item() * level / 4))
