"""A stock of examples that is renewed while a network learns, and the patches that are drawn from it."""

from collections import deque
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np
import torch
from torch import Tensor

from polytomo.networks.patches import TURNS, turned
from polytomo.simulation.phantoms import HELD_OUT_SEEDS

Item = TypeVar("Item")


@dataclass(frozen=True)
class Example:
    """Volumes (channel, z, y, x) that are cut alike, in units of the error to expect. The last is the truth."""

    volumes: Sequence[Tensor]
    level: float  # the usual tissue's value in the truth's first channel
    weight: float = 1.0  # how often it is drawn
    conditions: Sequence[float] = ()  # what else the network is told of it

    def patch(self, shape: Sequence[int], rng: np.random.Generator) -> list[Tensor]:
        """A random one, flipped and turned; of two, the one with more in it."""
        truth = self.volumes[-1][0]
        corners = [
            [rng.integers(max(n - side, 0) + 1) for n, side in zip(truth.shape, shape, strict=True)] for _ in "ab"
        ]
        boxes = [tuple(slice(c, c + side) for c, side in zip(corner, shape, strict=True)) for corner in corners]
        box = max(boxes, key=lambda box: float((truth[box][::2, ::4, ::4] > 0.1 * self.level).sum()))
        turn, upside_down = int(rng.integers(TURNS)), rng.random() < 0.5
        patches = [turned(volume[(slice(None), *box)].float(), turn) for volume in self.volumes]
        return [patch.flip(1) for patch in patches] if upside_down else patches


class Stock(Generic[Item]):
    """Case n is made at step n · `steps_per_case`, by the network as it is then. Old cases make room for new ones."""

    def __init__(self, make: Callable[[int], Iterable[Item]], seed: int, steps_per_case: int, cases: int) -> None:
        self._make, self._seed, self._steps_per_case = make, seed, steps_per_case
        self._cases: deque[list[Item]] = deque(maxlen=cases)
        self._next = 0

    def at(self, step: int, steps: int) -> list[Item]:
        """The examples in stock. A run that is taken up again first remakes the latest few cases."""
        ahead = min(16, 1 + steps // 50)
        self._next = max(self._next, step // self._steps_per_case - 3 * ahead)
        while self._next < step // self._steps_per_case + ahead:
            self._cases.append(list(self._make((10_007 * self._seed + self._next) % HELD_OUT_SEEDS)))
            self._next += 1
        return [example for case in self._cases for example in case]


def draw(examples: Sequence[Example], rng: np.random.Generator) -> Example:
    weights = np.array([example.weight for example in examples])
    return examples[rng.choice(len(examples), p=weights / weights.sum())]


def batch(examples: Sequence[Example], shape: Sequence[int], rng: np.random.Generator) -> tuple[list[Tensor], Tensor]:
    """A patch of each example, as large as `shape` and all of them allow, and their levels."""
    common = np.min([shape, *(example.volumes[-1].shape[1:] for example in examples)], axis=0)
    patches = [example.patch((common[0], min(common[1:]), min(common[1:])), rng) for example in examples]
    volumes = [torch.stack(parts) for parts in zip(*patches, strict=True)]
    return volumes, volumes[0].new_tensor([example.level for example in examples]).view(-1, 1, 1, 1, 1)


def error_unit(noise: Tensor, level: float) -> float:
    """The error to expect after denoising. It grows more slowly than the noise, and missing views add to it."""
    return 0.3 * float(np.sqrt(noise.median().item() * level / 4))
