"""Separable quadratic surrogates for

    argmin over x ≥ 0 of  ½‖Ax − y‖²_W + ½‖x − target‖²_μ.

The diagonal AᵀWA·1 lies above AᵀWA, so no step can raise the objective.
"""

import torch
from torch import Tensor

from polytomo.solvers.data_term import DataTerm


class Sqs:
    def __init__(self, data: DataTerm) -> None:
        self._data = data
        lengths = data.projector.forward(data.values.new_ones(1, *data.projector.volume.shape))
        self._diagonal = data.projector.adjoint(data.weights * lengths)

    def iterate(self, x: Tensor, target: Tensor, stiffness: float, steps: int) -> Tensor:
        """Take so many steps in place, with μ = `stiffness` times the data term's curvature."""
        data, penalty = self._data, self._data.curvature().mul_(stiffness)
        for _ in range(steps):
            gradient = data.projector.adjoint(data.projector.forward(x).sub_(data.values).mul_(data.weights))
            x.addcdiv_(gradient.addcmul_(penalty, x - target), torch.add(self._diagonal, penalty), value=-1)
            x.clamp_(min=0)
        return x
