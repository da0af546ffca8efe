"""The one training loop, for shipped weights and for networks that learn from a scan."""

import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.optim import Adam, Optimizer

from polytomo.errors import InputError
from polytomo.monitor import SILENT, Monitor
from polytomo.networks.muon import Muon
from polytomo.networks.replay import Replayed

SAVE_EVERY, SAVE_RARER_IF_REPLAYED = 250, 20
WARM_UP = 0.02


class Batched(NamedTuple):
    """A loss in two parts, so that a GPU can replay the second: `loss(*batch_at(step))`."""

    batch_at: Callable[[int], Sequence[Tensor]]
    loss: Callable[..., Tensor]


def fit(
    network: nn.Module,
    loss_at: Callable[[int], Tensor] | Batched,
    steps: int,
    rate: float = 1e-3,
    monitor: Monitor = SILENT,
    checkpoint: Path | None = None,
    decay: float = 0.02,
) -> list[float]:
    """Lowers `loss_at(step)`, and returns the losses. With a `checkpoint` file, a stopped run goes on where it was.

    Filters follow Muon, which needs about half of Adam's steps here; everything else follows Adam. The rate warms up,
    holds, and falls to nothing over the last 70% of the steps. Muon's steps keep their size however noisy the
    gradient is, so in a long run the filters wander off unless the rate is low and `decay` holds them back.
    """
    replayed = isinstance(loss_at, Batched) and next(network.parameters()).is_cuda
    filters = [parameter for parameter in network.parameters() if _is_filter(parameter)]
    others = [parameter for parameter in network.parameters() if not _is_filter(parameter)]
    optimisers: list[Optimizer] = [Adam(others, rate, betas=(0.9, 0.99), capturable=replayed)] if others else []
    if filters:
        optimisers.append(Muon(filters, rate, decay))
    losses, learn = _resume(checkpoint, network, optimisers), _learner(network, optimisers, loss_at, replayed)
    latest: list[Tensor] = []  # read only now and then, since a GPU would have to stop for it
    for step in range(len(losses), steps):
        monitor.progress(step / steps, "training")
        latest.append(learn(step, rate * min((step + 1) / (WARM_UP * steps + 1), 1, (1 - step / steps) / 0.7)))
        if len(latest) == SAVE_EVERY * (SAVE_RARER_IF_REPLAYED if replayed else 1) or step + 1 == steps:
            losses += torch.stack(latest).tolist()
            latest.clear()
            if checkpoint:
                _save(checkpoint, network, optimisers, losses)
    return losses


def _learner(
    network: nn.Module, optimisers: list[Optimizer], loss_at: Callable[[int], Tensor] | Batched, replayed: bool
) -> Callable[[int, float], Tensor]:
    """Return a function that takes a step at a rate, and returns its loss."""
    loss_of = loss_at.loss if isinstance(loss_at, Batched) else loss_at

    def descend(rate: float | Tensor, *inputs: Any) -> Tensor:
        network.zero_grad()
        loss = loss_of(*inputs)
        loss.backward()
        _clip_gradients(network)
        for optimiser in optimisers:
            optimiser.param_groups[0]["lr"] = rate
            optimiser.step()
        return loss.detach()

    if not isinstance(loss_at, Batched):
        return lambda step, rate: descend(rate, step)
    if not replayed:
        return lambda step, rate: descend(rate, *loss_at.batch_at(step))
    warnings.filterwarnings("ignore", "This instance was constructed with capturable")  # Adam's, in the rehearsals
    device = next(network.parameters()).device
    replay = Replayed(descend, device)
    return lambda step, rate: replay(torch.full((), rate, device=device), *loss_at.batch_at(step))


def _clip_gradients(network: nn.Module) -> None:
    """Limit the gradient's norm to 1. One that is not finite becomes zero."""
    nn.utils.clip_grad_norm_(network.parameters(), 1.0)
    for parameter in network.parameters():
        if parameter.grad is not None:
            parameter.grad.nan_to_num_(0, 0, 0)


def _is_filter(parameter: Tensor) -> bool:
    return parameter.ndim > 1 and min(len(parameter), parameter[0].numel()) >= 8


def _save(path: Path, network: nn.Module, optimisers: list[Optimizer], losses: list[float]) -> None:
    partial = path.with_name(f".{path.name}.partial")
    states = [optimiser.state_dict() for optimiser in optimisers]
    torch.save({"network": network.state_dict(), "optimisers": states, "losses": losses}, partial)
    partial.replace(path)


def _resume(path: Path | None, network: nn.Module, optimisers: list[Optimizer]) -> list[float]:
    if path is None or not path.exists():
        return []
    try:
        saved: dict[str, Any] = torch.load(path, map_location="cpu", weights_only=True)
        network.load_state_dict(saved["network"])
        for optimiser, state in zip(optimisers, saved["optimisers"], strict=True):
            optimiser.load_state_dict(state)
    except Exception as error:  # torch raises many kinds for a file that is cut, or is of another size of network
        raise InputError(f"cannot go on from {path}; delete it to start anew ({str(error)[:120]})") from None
    return list(saved["losses"])
