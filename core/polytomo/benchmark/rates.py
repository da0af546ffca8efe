"""The share of the processor's measured multiply-add rate that the kernel and the networks reach."""

from collections.abc import Callable, Iterator
from functools import cache

import torch
from torch import nn
from torch.utils.flop_counter import FlopCounterMode

from polytomo.benchmark.kernels import Kernels, multiply_adds
from polytomo.benchmark.timing import seconds, table
from polytomo.networks.precision import for_speed
from polytomo.networks.rfcan import Rfcan
from polytomo.networks.storing import load_network
from polytomo.networks.vsr import PAIR, VsrNet
from polytomo.networks.weights import find_weights

SIDE = 1536


def rates_table(kernels: Kernels) -> str:
    work, own = multiply_adds(kernels.scene), kernels.own
    rates = [("Forward projection", torch.float32, work / own.forward)]
    rates += [("Back-projection", torch.float32, work / own.back), *_networks(kernels)]
    rows = [
        (name, str(kind).removeprefix("torch."), rate / 1e9, _peak(kind) / 1e9, f"{rate / _peak(kind):.0%}")
        for name, kind, rate in rates
    ]
    return table("Multiply-adds, 10⁹ a second", ("", "Type", "Reached", "A matrix product", "Share"), rows)


@cache
def _peak(kind: torch.dtype) -> float:
    """Measures the better of torch's two matrix libraries, since neither is the quicker on every processor."""
    a = torch.rand(SIDE, SIDE).to(kind)
    image = a.view(1, 48, -1, SIDE).permute(0, 3, 1, 2)
    by_convolution = seconds(lambda: nn.functional.conv2d(image, a[..., None, None]), 3)
    return SIDE**3 / min(seconds(lambda: a @ a, 3), by_convolution)


def _networks(kernels: Kernels) -> Iterator[tuple[str, torch.dtype, float]]:
    slices, *plane = kernels.scene.grid.shape
    vsr = for_speed(load_network(VsrNet, find_weights("vsr")))
    pair = torch.rand(1, PAIR, slices // 2, *plane)
    yield "VSR-Net", next(vsr.parameters()).dtype, _rate(lambda: vsr(pair, pair, pair[:, :1]))
    weights = find_weights("rfcan")
    rfcan, batch = for_speed(load_network(Rfcan, weights)), torch.rand(8, weights.size["inputs"], *plane)
    yield "RFCAN", next(rfcan.parameters()).dtype, _rate(lambda: rfcan(batch))


def _rate(work: Callable[[], object]) -> float:
    with FlopCounterMode(display=False) as counter:
        work()
    return counter.get_total_flops() / 2 / seconds(work, 2)
