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


class Projector(torch.nn.Module):
    """Line integrals through `volume` along the rays of `geometry`, for any number of bins.

    Both directions take any batch axes before the bins, are differentiable, and run on the device of the tensor that
    they are given. Calling it projects forward.
    """

    def __init__(self, geometry: Geometry, volume: Grid) -> None:
        super().__init__()
        self.geometry = geometry
        self.volume = volume
        self._pairs: dict[tuple[str, torch.device], tuple[Backend, Pair]] = {}

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the back ends' tables, which belong to one process and are made again on first use."""
        return super().__getstate__() | {"_pairs": {}}

    def extra_repr(self) -> str:
        return f"(z, y, x) = {self.volume.shape} to (view, row, column) = {self.geometry.shape}"

    def forward(self, x: Tensor) -> Tensor:
        """Project (…, bin, z, y, x) in 1/mm to (…, bin, view, row, column)."""
        x = _checked(x, self.volume.shape, "(bin, z, y, x)")
        pair = self._pair(x.device)
        return _batched(x, pair.forward, pair.adjoint)

    def adjoint(self, y: Tensor) -> Tensor:
        """Back-project (…, bin, view, row, column) to (…, bin, z, y, x)."""
        y = _checked(y, self.geometry.shape, "(bin, view, row, column)")
        pair = self._pair(y.device)
        return _batched(y, pair.adjoint, pair.forward)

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


def _batched(values: Tensor, apply: Map, transpose: Map) -> Tensor:
    """Apply a linear map. The kernels treat all bins alike, so batch axes pass through them as further bins."""
    if values.ndim == 4:
        return _Linear.apply(values, apply, transpose)
    return _Linear.apply(values.flatten(0, -4), apply, transpose).unflatten(0, values.shape[:-3])


def _checked(values: Tensor, shape: tuple[int, ...], axes: str) -> Tensor:
    """Returns the values as float32, and refuses another shape, since the kernels check no bounds."""
    values = torch.as_tensor(values)
    if values.ndim < 4 or tuple(values.shape[-3:]) != shape or values.numel() == 0:
        raise InputError(
            f"expected {axes} = (any, {', '.join(map(str, shape))}) after any batch axes, not {tuple(values.shape)}"
        )
    if values.is_complex():
        raise InputError(f"expected real values, not {values.dtype}")
    return values.float()
