"""L-BFGS for a few steps from a good start. The libraries' versions spend those on finding the problem's scale."""

from collections.abc import Callable

import torch
from torch import Tensor

_HISTORY = 6
_BACKTRACKS = 3


def lbfgs(objective: Callable[[Tensor], Tensor], x: Tensor, scale: Tensor, steps: int) -> Tensor:
    """Lowers `objective` from `x`. `scale` is about the inverse of its curvature in each entry."""
    value, gradient = _evaluate(objective, x)
    pairs: list[tuple[Tensor, Tensor]] = []
    for _ in range(steps):
        move = -_direction(gradient, pairs[-_HISTORY:], scale)
        for _ in range(_BACKTRACKS + 1):
            lower, slope = _evaluate(objective, x + move)
            if lower <= value:
                break
            move = move / 3
        else:
            break
        if _dot(move, slope - gradient) > 0:
            pairs.append((move, slope - gradient))
        x = x + move
        value = lower
        gradient = slope
    return x


def _direction(gradient: Tensor, pairs: list[tuple[Tensor, Tensor]], scale: Tensor) -> Tensor:
    """Nocedal's two loops."""
    shares = []
    for move, change in reversed(pairs):
        shares.append(_dot(move, gradient) / _dot(move, change))
        gradient = gradient - shares[-1] * change
    direction = gradient * scale
    if pairs:
        move, change = pairs[-1]
        direction *= _dot(move, change) / _dot(change, change * scale)
    for move, change in pairs:
        direction += (shares.pop() - _dot(change, direction) / _dot(move, change)) * move
    return direction


def _evaluate(objective: Callable[[Tensor], Tensor], x: Tensor) -> tuple[Tensor, Tensor]:
    with torch.enable_grad():
        value = objective(x := x.detach().requires_grad_())
        return value.detach(), torch.autograd.grad(value, x)[0]


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum()
