"""The projection operator A and its transpose."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from polytomo.errors import InputError
from polytomo.geometry import Geometry, Grid
from polytomo.projection.backend import Backend, Pair
from polytomo.projection.registry import CPU
from polytomo.projection.selection import backend_for, record_use

Map = Callable[[Tensor], Tensor]


class Projector:
    """Line integrals through `volume` along the rays of `geometry`, for any number of bins.

    Both directions are differentiable, and run on the device of the tensor that they are given.
    """

    def __init__(self, geometry: Geometry, volume: Grid) -> None:
        self.geometry, self.volume = geometry, volume
        self._pairs: dict[tuple[str, torch.device], tuple[Backend, Pair]] = {}

    def forward(self, x: Tensor) -> Tensor:
        """Projects (bin, z, y, x) in 1/mm to (bin, view, row, column)."""
        x = _checked(x, self.volume.shape, "(bin, z, y, x)")
        pair = self._pair(x.device)
        return _Linear.apply(x, pair.forward, pair.adjoint)

    def adjoint(self, y: Tensor) -> Tensor:
        """Back-projects (bin, view, row, column) to (bin, z, y, x)."""
        y = _checked(y, self.geometry.shape, "(bin, view, row, column)")
        pair = self._pair(y.device)
        return _Linear.apply(y, pair.adjoint, pair.forward)

    def _pair(self, device: torch.device) -> Pair:
        wanted = backend_for(device)
        if (key := (wanted.name, device)) not in self._pairs:
            able = wanted if wanted.supports(self.geometry, self.volume) else CPU
            self._pairs[key] = able, able.pair(self.geometry, self.volume, device)
        backend, pair = self._pairs[key]
        record_use(backend)
        return pair


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, values: Tensor, apply: Map, transpose: Map) -> Tensor:
        context.maps = transpose, apply
        return apply(values.detach().contiguous())

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return _Linear.apply(gradient, *context.maps), None, None


def _checked(values: Tensor, shape: tuple[int, ...], axes: str) -> Tensor:
    """Returns the values as float32, and refuses another shape, since the kernels check no bounds."""
    values = torch.as_tensor(values)
    if values.ndim != 4 or tuple(values.shape[1:]) != shape or len(values) == 0:
        raise InputError(f"expected {axes} = (any, {', '.join(map(str, shape))}), not {tuple(values.shape)}")
    if values.is_complex():
        raise InputError(f"expected real values, not {values.dtype}")
    return values.float()
