"""The one training loop, for shipped weights and for networks that learn from a scan."""

import warnings
from collections.abc import Callable, Sequence
from math import ceil
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.optim import Adam, Optimizer

from polytomo.methods.iterating import Iteration
from polytomo.monitor import SILENT, Monitor
from polytomo.networks.muon import Muon
from polytomo.networks.replay import Replayed

SAVE_EVERY = 250  # steps
SAVE_RARER_IF_REPLAYED = 20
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
    decay: float = 0.02,
) -> list[float]:
    """Lower `loss_at(step)`, and return the losses. If the monitor keeps checkpoints, a stopped run goes on.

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
    length = SAVE_EVERY * (SAVE_RARER_IF_REPLAYED if replayed else 1)
    runs = ceil(steps / length)
    loop = Iteration(monitor.part(0, runs * length / steps), torch.device("cpu"), lambda: {"losses": torch.zeros(0)})
    if loop.done:
        _restore(loop.state, network, optimisers)
    learn = _learner(network, optimisers, loss_at, replayed)
    for run in loop.until(runs, "training"):
        losses = []  # read only now and then, since a GPU would have to stop for it
        for step in range(run * length, min(steps, (run + 1) * length)):
            monitor.progress(step / steps, "training")
            losses.append(learn(step, rate * min((step + 1) / (WARM_UP * steps + 1), 1, (1 - step / steps) / 0.7)))
        loop.state["losses"] = torch.cat([loop.state["losses"], torch.stack(losses).cpu()])
        loop.state.update(_tensors(network, optimisers))
    return loop.state["losses"].tolist()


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


def _tensors(network: nn.Module, optimisers: list[Optimizer]) -> dict[str, Tensor]:
    """Return the weights and all that the optimisers remember, by name."""
    tensors = {f"network/{name}": value for name, value in network.state_dict().items()}
    for number, optimiser in enumerate(optimisers):
        for parameter, moments in optimiser.state_dict()["state"].items():
            tensors |= {f"{number}/{parameter}/{name}": value for name, value in moments.items()}
    return tensors


def _restore(tensors: dict[str, Tensor], network: nn.Module, optimisers: list[Optimizer]) -> None:
    """Undo `_tensors`."""
    network.load_state_dict({name: tensors[f"network/{name}"] for name in network.state_dict()})
    for number, optimiser in enumerate(optimisers):
        moments: dict[int, dict[str, Tensor]] = {}
        for key in tensors:
            if key.startswith(f"{number}/"):
                _, parameter, name = key.split("/")
                moments.setdefault(int(parameter), {})[name] = tensors[key]
        optimiser.load_state_dict(optimiser.state_dict() | {"state": moments})
