"""The projection operator A and its transpose."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from polytomo.errors import InputError
from polytomo.geometry import Geometry, Grid
from polytomo.projection import devices
from polytomo.projection.backend import Backend

Map = Callable[[Tensor], Tensor]


class Projector:
    """Line integrals through `volume` along the rays of `geometry`, for any number of bins.

    Both directions are differentiable, and run on the device of the tensor that they are given.
    """

    def __init__(self, geometry: Geometry, volume: Grid) -> None:
        self.geometry, self.volume = geometry, volume
        self._backends: dict[torch.device, Backend] = {}

    def forward(self, x: Tensor) -> Tensor:
        """(bin, z, y, x) in 1/mm to (bin, view, row, column)."""
        x = _checked(x, self.volume.shape, "(bin, z, y, x)")
        backend = self._backend(x.device)
        return _Linear.apply(x, backend.forward, backend.adjoint)

    def adjoint(self, y: Tensor) -> Tensor:
        """(bin, view, row, column) to (bin, z, y, x)."""
        y = _checked(y, self.geometry.shape, "(bin, view, row, column)")
        backend = self._backend(y.device)
        return _Linear.apply(y, backend.adjoint, backend.forward)

    def _backend(self, device: torch.device) -> Backend:
        if device not in self._backends:
            self._backends[device] = devices.backend_for(device, self.geometry, self.volume)
        return self._backends[device]


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, values: Tensor, apply: Map, transpose: Map) -> Tensor:
        context.maps = transpose, apply
        return apply(values.detach().contiguous())

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return _Linear.apply(gradient, *context.maps), None, None


def _checked(values: Tensor, shape: tuple[int, ...], axes: str) -> Tensor:
    """The kernels check no bounds, so nothing of another shape may reach them."""
    values = torch.as_tensor(values)
    if values.ndim != 4 or tuple(values.shape[1:]) != shape or len(values) == 0:
        raise InputError(f"expected {axes} = (any, {', '.join(map(str, shape))}), not {tuple(values.shape)}")
    if values.is_complex():
        raise InputError(f"expected real values, not {values.dtype}")
    return values.float()
