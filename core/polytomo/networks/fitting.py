"""The one training loop, for shipped weights and for networks that learn from a scan."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from polytomo.errors import InputError
from polytomo.monitor import SILENT, Monitor
from polytomo.networks.muon import Muon

SAVE_EVERY = 250
WARM_UP = 0.02


def fit(
    network: nn.Module,
    loss_at: Callable[[int], Tensor],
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
    filters = [parameter for parameter in network.parameters() if _is_filter(parameter)]
    others = [parameter for parameter in network.parameters() if not _is_filter(parameter)]
    optimisers: list[torch.optim.Optimizer] = [torch.optim.Adam(others, rate, betas=(0.9, 0.99))] if others else []
    if filters:
        optimisers.append(Muon(filters, rate, decay))
    losses = _resume(checkpoint, network, optimisers)
    latest: list[Tensor] = []  # read only now and then, since a GPU would have to stop for it
    for step in range(len(losses), steps):
        monitor.progress(step / steps, "training")
        network.zero_grad()
        loss = loss_at(step)
        loss.backward()
        latest.append(loss.detach())
        _clip_gradients(network)
        _step(optimisers, rate * min((step + 1) / (WARM_UP * steps + 1), 1, (1 - step / steps) / 0.7))
        if (step + 1) % SAVE_EVERY == 0 or step + 1 == steps:
            losses += torch.stack(latest).tolist()
            latest.clear()
            if checkpoint:
                _save(checkpoint, network, optimisers, losses)
    return losses


def _clip_gradients(network: nn.Module) -> None:
    """Limit the gradient's norm to 1. One that is not finite becomes zero."""
    nn.utils.clip_grad_norm_(network.parameters(), 1.0)
    for parameter in network.parameters():
        if parameter.grad is not None:
            parameter.grad.nan_to_num_(0, 0, 0)


def _is_filter(parameter: Tensor) -> bool:
    return parameter.ndim > 1 and min(len(parameter), parameter[0].numel()) >= 8


def _step(optimisers: list[torch.optim.Optimizer], rate: float) -> None:
    for optimiser in optimisers:
        optimiser.param_groups[0]["lr"] = rate
        optimiser.step()


def _save(path: Path, network: nn.Module, optimisers: list[torch.optim.Optimizer], losses: list[float]) -> None:
    partial = path.with_name(f".{path.name}.partial")
    states = [optimiser.state_dict() for optimiser in optimisers]
    torch.save({"network": network.state_dict(), "optimisers": states, "losses": losses}, partial)
    partial.replace(path)


def _resume(path: Path | None, network: nn.Module, optimisers: list[torch.optim.Optimizer]) -> list[float]:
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
