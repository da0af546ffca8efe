"""Concentration maps to paint on, and the seeded randomness to paint with.

Lengths are in voxels of the grid that will be solved, so that detail keeps its size in voxels while organs, which are
given as shares of `radius`, grow with the grid. A depth is a signed distance to a surface, positive inside.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self, TypeVar

import numpy as np
import torch
from torch import Tensor

from polytomo.geometry import Grid, centred

Tissue = Mapping[str, float]  # mg/mL by material
T = TypeVar("T")
_LATTICE_SPACING = 1.5  # in widths of the kernel, which hides a lattice this coarse


@dataclass(frozen=True)
class Canvas:
    """All of the maps, or a window on them."""

    rng: np.random.Generator
    radius: float
    steps: tuple[float, ...]
    whole: tuple[np.ndarray, ...]  # the maps' coordinates along z, y and x
    maps: dict[str, Tensor]
    box: tuple[slice, ...]

    @classmethod
    def blank(cls, grid: Grid, fine: Grid, rng: np.random.Generator) -> Self:
        """Empty maps on `fine`, which covers the same box as the `grid` that will be solved."""
        unit = max(grid.voxel_mm[1:])
        steps = tuple(voxel / unit for voxel in fine.voxel_mm)
        whole = tuple((centred(count) * step).astype(np.float32) for count, step in zip(fine.shape, steps, strict=True))
        radius = min(fine.shape[1] * steps[1], fine.shape[2] * steps[2]) / 2
        return cls(rng, radius, steps, whole, {}, tuple(slice(0, count) for count in fine.shape))

    @property
    def axes(self) -> list[np.ndarray]:
        return [axis[part] for axis, part in zip(self.whole, self.box, strict=True)]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(part.stop - part.start for part in self.box)

    @property
    def height(self) -> float:
        return self.shape[0] * self.steps[0]

    def coordinates(self) -> tuple[Tensor, Tensor, Tensor]:
        """z, y and x, shaped to broadcast."""
        z, y, x = (torch.from_numpy(axis) for axis in self.axes)
        return z[:, None, None], y[None, :, None], x[None, None, :]

    def window(self, low: Sequence[float] | np.ndarray, high: Sequence[float] | np.ndarray) -> Self:
        """The part of the maps between two corners (z, y, x); never less than a voxel."""
        box = []
        for axis, first, last in zip(self.whole, low, high, strict=True):
            start = min(int(axis.searchsorted(first)), len(axis) - 1)
            box.append(slice(start, max(int(axis.searchsorted(last)), start + 1)))
        return replace(self, box=tuple(box))

    def around(self, point: np.ndarray, reach: float) -> Self:
        return self.window(point - reach, point + reach)

    def paint(self, cover: Tensor, tissue: Tissue) -> None:
        """Replaces the share `cover` of each voxel by `tissue`."""
        for material in tissue:
            if material not in self.maps:
                self.maps[material] = torch.zeros([len(axis) for axis in self.whole])
        for material, values in self.maps.items():
            values[self.box].lerp_(torch.tensor(float(tissue.get(material, 0))), cover)

    def scale(self, factor: Tensor) -> None:
        """Multiplies the density of whatever is there."""
        for values in self.maps.values():
            values[self.box].mul_(factor)

    def fill(self, depth: Tensor, soft: float = 0.0) -> Tensor:
        """The share of each voxel where `depth` is positive, with an edge that is `soft` wider than a voxel."""
        if soft:
            return (depth * (4 / (self.steps[2] + soft))).clamp_(-20, 20).sigmoid_()
        return (depth / self.steps[2]).add_(0.5).clamp_(0, 1)

    def sheet(self, depth: Tensor, thickness: Tensor | float) -> Tensor:
        """The share of each voxel in a sheet about the surface, however thin."""
        return self.fill(depth + thickness / 2).sub_(self.fill(depth - thickness / 2)).clamp_(min=0)

    def distance(self, level: Tensor) -> Tensor:
        """Turns any smooth function into a depth, to first order."""
        slope = torch.full_like(level, 1e-12)
        for axis in (axis for axis in range(3) if level.shape[axis] > 1):
            (change,) = torch.gradient(level, spacing=self.steps[axis], dim=axis)
            slope.addcmul_(change, change)
        return slope.rsqrt_().mul_(level)

    def field(self, width: float, stretch: float = 1.0, lean: float = 0.0) -> Tensor:
        """White noise under a Gaussian `width` wide, at unit variance. It changes sign about every 4.4 widths.

        Its grain is `stretch` times as long along z, and leans from z by the slope `lean` in a random direction.
        """
        z, y, x = self.axes
        width, heading = max(width, 0.6 * self.steps[2]), self.uniform(0, 2 * math.pi)
        if lean:
            y, x = y + lean * math.sin(heading) * z[:, None], x + lean * math.cos(heading) * z[:, None]
        weights = [_lattice_weights(z, max(width * stretch, 0.6 * self.steps[2]))]
        weights += [_lattice_weights(y, width), _lattice_weights(x, width)]
        noise = self.rng.standard_normal([matrix.shape[-1] for matrix in weights], dtype=np.float32)
        return _separable(weights, torch.from_numpy(noise))

    def fractal(self, widest: float, finest: float, roughness: float, stretch: float = 1.0) -> Tensor:
        """Fields of many widths at unit variance, each with an amplitude of its width to the power `roughness`."""
        widths = np.geomspace(widest, finest, max(2, round(1 + math.log(max(widest / finest, 1), 2.6))))
        amplitudes = widths**roughness / np.linalg.norm(widths**roughness)
        total = torch.zeros(self.shape)
        for width, amplitude in zip(widths.tolist(), amplitudes.tolist(), strict=True):
            total.add_(self.field(width, stretch), alpha=amplitude)
        return total

    def wave(self, length: float) -> Tensor:
        """A smooth function of z alone, between −1 and 1, that swings over about `length`."""
        z = self.coordinates()[0] * (math.pi / length)
        return 0.7 * torch.sin(z * self.uniform(0.5, 1) + self.uniform(0, 7)) + 0.3 * torch.sin(
            z * self.uniform(1.2, 2.2) + self.uniform(0, 7)
        )

    def blur(self, widths: Sequence[float]) -> None:
        """Smooths the whole maps with a Gaussian of these widths (z, y, x)."""
        weights = [_gaussian(axis, axis, width) for axis, width in zip(self.whole, widths, strict=True)]
        weights = [matrix / matrix.sum(dim=1, keepdim=True) for matrix in weights]
        for material, values in self.maps.items():
            self.maps[material] = _separable(weights, values)

    def spots(self, depth: Tensor, count: int, clearance: float = 0.0) -> list[np.ndarray]:
        """Up to `count` random points (z, y, x) that lie deeper than `clearance`."""
        tried = self.rng.integers(self.shape, size=(60 * count, 3))
        found = tried[depth.expand(self.shape).numpy()[tuple(tried.T)] > clearance][:count]
        points = np.stack([axis[index] for axis, index in zip(self.axes, found.T, strict=True)], axis=1)
        return list(points + self.rng.uniform(-0.5, 0.5, points.shape))

    def count(self, most: float) -> int:
        """How many small things to scatter, if a canvas as high as its radius holds up to `most`."""
        return int(self.rng.poisson(self.uniform(0, most) * (self.height / self.radius + 0.1)))

    def uniform(self, low: float, high: float) -> float:
        return low + (high - low) * self.rng.random()

    def log_uniform(self, low: float, high: float) -> float:
        return math.exp(self.uniform(math.log(low), math.log(high)))

    def chance(self, probability: float) -> bool:
        return bool(self.rng.random() < probability)

    def pick(self, options: Sequence[T]) -> T:
        return options[int(self.rng.integers(len(options)))]

    def direction(self) -> np.ndarray:
        vector = self.rng.standard_normal(3)
        return vector / np.linalg.norm(vector)


def _gaussian(points: np.ndarray, lattice: np.ndarray, width: float) -> Tensor:
    """Cut off, since the denormal numbers of its tails would slow every product."""
    exponent = ((torch.from_numpy(points)[..., None] - torch.from_numpy(lattice)).float() / width).square_().div_(-2)
    return torch.nn.functional.threshold(exponent.clamp_(min=-12).exp_(), 1e-4, 0, inplace=True)


def _lattice_weights(points: np.ndarray, width: float) -> Tensor:
    lattice = np.arange(points.min() - 3 * width, points.max() + 4 * width, _LATTICE_SPACING * width, dtype=np.float32)
    weights = _gaussian(points, lattice, width)
    return weights.div_(weights.norm(dim=-1, keepdim=True))


def _separable(weights: Sequence[Tensor], values: Tensor) -> Tensor:
    """One matrix an axis; those of y and x may differ by slice."""
    along_z, along_y, along_x = weights
    return along_y @ torch.tensordot(along_z, values, dims=1) @ along_x.mT
