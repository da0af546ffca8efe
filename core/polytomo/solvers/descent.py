"""Two more steps on the data term: one that a network can be trained through, and one that keeps x at or over zero."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from polytomo.solvers.data_term import DataTerm

DAMPING = 0.1


class Descent(DataTerm):
    def descend(self, x: Tensor, length: Tensor) -> Tensor:
        """Take one step, where a `length` of 1 about undoes the misfit.

        One that would raise it is cut short. Training saves that projection: no scanner of its own needs it.
        """
        misfit = (self.projector.forward(x) - self.values).mul_(self.weights)
        direction = _Symmetric.apply(self.projector.adjoint(misfit), self._direction)
        if not length.requires_grad:
            projected = self.projector.forward(direction)
            slope = misfit.mul_(projected).sum(dim=(1, 2, 3), keepdim=True)
            curvature = projected.square_().mul_(self.weights).sum(dim=(1, 2, 3), keepdim=True)
            length = torch.minimum(length, (1.9 * slope / curvature).nan_to_num_(0).clamp_(min=0))
        return torch.addcmul(x, length, direction, value=-1)

    def _direction(self, gradient: Tensor) -> Tensor:
        return self._precondition((gradient * self._scale).contiguous(), DAMPING).mul_(self._scale)

    @cached_property
    def _scale(self) -> Tensor:
        return self.curvature().rsqrt_()


class Sqs:
    """Separable quadratic surrogates for the argmin over x ≥ 0 of ½‖Ax − y‖²_W + ½‖x − target‖²_μ.

    The diagonal AᵀWA·1 lies above AᵀWA, so no step can raise the objective.
    """

    def __init__(self, data: DataTerm) -> None:
        self._data = data
        lengths = data.projector.forward(data.values.new_ones(1, *data.projector.volume.shape))
        self._diagonal = data.projector.adjoint(data.weights * lengths)

    def iterate(self, x: Tensor, target: Tensor, stiffness: float, steps: int) -> Tensor:
        """Take so many steps in place, with μ = `stiffness` times the data term's curvature."""
        data = self._data
        penalty = data.curvature().mul_(stiffness)
        for _ in range(steps):
            gradient = data.projector.adjoint(data.projector.forward(x).sub_(data.values).mul_(data.weights))
            x.addcdiv_(gradient.addcmul_(penalty, x - target), torch.add(self._diagonal, penalty), value=-1)
            x.clamp_(min=0)
        return x


class _Symmetric(torch.autograd.Function):
    """A linear map that is its own transpose."""

    @staticmethod
    def forward(context: Any, x: Tensor, apply: Callable[[Tensor], Tensor]) -> Tensor:
        context.map = apply
        return apply(x)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return context.map(gradient), None
