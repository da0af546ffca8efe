"""Jordan et al., "Muon: An optimizer for hidden layers in neural networks".

torch's own takes only matrices and works in bfloat16, which most processors emulate at a third of the speed or less.
"""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

MOMENTUM = 0.95
QUINTIC = (3.4445, -4.775, 2.0315)  # a polynomial that drives all singular values towards 1
ROUNDS = 5


class Muon(torch.optim.Optimizer):
    """Each step is the gradient's running mean, made orthogonal, and as large as one of AdamW at the same rate."""

    def __init__(self, filters: Iterable[Tensor], rate: float, decay: float) -> None:
        super().__init__(filters, {"lr": rate, "decay": decay})

    @torch.no_grad()
    def step(self, closure: Any = None) -> None:  # type: ignore[override]
        (group,) = self.param_groups
        alike: dict[torch.Size, list[Tensor]] = {}  # one call for all filters of a shape spares a GPU many launches
        for weights in group["params"]:
            if weights.grad is not None:
                alike.setdefault(weights.shape, []).append(weights)
        kept = 1 - group["lr"] * group["decay"]
        for filters in alike.values():
            directions = orthogonalised(torch.stack([self._momentum(weights) for weights in filters]).flatten(2))
            directions.mul_(0.2 * max(directions.shape[1:]) ** 0.5 * group["lr"])
            for weights, direction in zip(filters, directions, strict=True):
                weights.mul_(kept).sub_(direction.reshape(weights.shape))

    def _momentum(self, weights: Tensor) -> Tensor:
        assert weights.grad is not None
        if "mean" not in self.state[weights]:
            self.state[weights]["mean"] = torch.zeros_like(weights)
        return weights.grad.lerp(self.state[weights]["mean"].lerp_(weights.grad, 1 - MOMENTUM), MOMENTUM)


def orthogonalised(matrices: Tensor) -> Tensor:
    """Return matrices (count, row, column) with the same singular vectors, and singular values near 1."""
    if matrices.shape[1] > matrices.shape[2]:
        return orthogonalised(matrices.mT).mT
    linear, cubic, quintic = QUINTIC
    x = matrices / torch.linalg.matrix_norm(matrices, keepdim=True).clamp(min=1e-7)
    for _ in range(ROUNDS):
        gram = x @ x.mT
        x = torch.baddbmm(x, torch.baddbmm(gram, gram, gram, beta=cubic, alpha=quintic), x, beta=linear)
    return x
