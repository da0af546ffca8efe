"""Jordan et al., "Muon: An optimizer for hidden layers in neural networks".

torch's own takes only matrices and works in bfloat16, which most processors emulate at a third of the speed or less.
"""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

MOMENTUM = 0.95
QUINTIC, ROUNDS = (3.4445, -4.775, 2.0315), 5  # a polynomial that drives all singular values towards 1


class Muon(torch.optim.Optimizer):
    """Each step is the gradient's running mean, made orthogonal, and as large as one of AdamW at the same rate."""

    def __init__(self, filters: Iterable[Tensor], rate: float, decay: float) -> None:
        super().__init__(filters, {"lr": rate, "decay": decay})

    @torch.no_grad()
    def step(self, closure: Any = None) -> None:  # type: ignore[override]
        (group,) = self.param_groups
        for weights in group["params"]:
            if weights.grad is None:
                continue
            mean = self.state[weights].setdefault("mean", torch.zeros_like(weights)).lerp_(weights.grad, 1 - MOMENTUM)
            direction = orthogonalised(weights.grad.lerp(mean, MOMENTUM).flatten(1))
            length = 0.2 * group["lr"] * max(direction.shape) ** 0.5
            weights.mul_(1 - group["lr"] * group["decay"]).sub_(direction.reshape(weights.shape), alpha=length)


def orthogonalised(matrix: Tensor) -> Tensor:
    """The same singular vectors, with singular values near 1."""
    if len(matrix) > matrix.shape[1]:
        return orthogonalised(matrix.T).T
    linear, cubic, quintic = QUINTIC
    x = matrix / matrix.norm().clamp(min=1e-7)
    for _ in range(ROUNDS):
        gram = x @ x.T
        x = torch.addmm(x, torch.addmm(gram, gram, gram, beta=cubic, alpha=quintic), x, beta=linear)
    return x
