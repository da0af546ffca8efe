"""SOUL-Net of Chen et al.: ADMM on ½‖Ax − y‖²_W + λ‖Γ‖_* + R(x) with Γ = x, unrolled. One block is

    Γ ← x − Ω with its singular values thresholded, a slice at a time
    x ← x − ρ (x − Γ − Ω) + m (x − the x before)
    x ← x − t P AᵀW (Ax − y)
    x ← x + CNN(x)
    Ω ← Ω + Γ − x

P is the data term's preconditioner. Γ, Ω and the CNN work on whitened spectral components, whatever their number.
"""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from polytomo.methods.common.aperture import overshoot
from polytomo.methods.common.components import Components
from polytomo.methods.common.penalised import minimise
from polytomo.methods.common.strength import Channels, excess_variance, voxel_noise
from polytomo.methods.iterating import Iteration, ticks
from polytomo.methods.preparation import Overview, Preparation
from polytomo.methods.problem import Problem, Shared, Solution
from polytomo.methods.soul import Soul
from polytomo.monitor import Callback, Monitor
from polytomo.networks.low_rank import thresholded
from polytomo.networks.patches import turn_for
from polytomo.networks.slices import Tick, by_groups, by_tiles
from polytomo.networks.soul import SoulNet
from polytomo.networks.storing import load_network
from polytomo.noise.voxel import voxel_snr
from polytomo.solvers.descent import Descent

STREAKS = 0.04  # of a component's signal: the error that a start has without any noise, with a view for each voxel
BLOCKS = 10  # as many as were trained
CLEAN = 25.0  # a voxel's SNR from which missing views limit the picture, and noise does not
JTV_ITERATIONS = 30
BLOCKS_AFTER_JTV = 6  # further blocks add more of the network's own error than they take out
FORGETTING = 0.25  # of the running mean
STIFFNESS = 4.0  # of the last step
LIMITED_BY_VIEWS = 100.0  # the signal over noise under which the last step fades


def prepare(overview: Overview, params: Soul, monitor: Monitor) -> Preparation:
    """Decide whether to start from joint total variation. The blocks alone leave streaks that it takes out."""
    clean = voxel_snr(overview.noise_model, overview.grid, overview.sampling)[0] > CLEAN
    blocks = params.iterations or (BLOCKS_AFTER_JTV if clean else BLOCKS)
    shared = {"excess": excess_variance(overview.sample(0.5, 1))} if clean else {}
    return Preparation(params.model_copy(update={"iterations": blocks}), shared)


def solve(problem: Problem, params: Soul, shared: Shared, monitor: Monitor) -> Solution:
    monitor.progress(0, "soul")
    assert params.iterations is not None
    device = problem.values.device
    count = params.iterations
    network = load_network(SoulNet, params.weights()["soul"], device)
    unrolled = Unrolled(problem, network, params.strength)
    clean = "excess" in shared
    starting = monitor.part(0, 0.6 * clean)
    blocks = monitor.part(0.6 * clean, 1)
    loop = Iteration(blocks, device, lambda: unrolled.start(_jtv(problem, shared, starting) if clean else None))
    for block in loop.until(count, "soul"):
        index = network.blocks - 1 if clean else block  # the last block was trained on nearly finished pictures
        state = unrolled.block(loop.state, index, turn_for(0, block), ticks(blocks, block, count, "soul"))
        mean = state["x"] if block < network.blocks else loop.state["mean"].lerp(state["x"], FORGETTING)
        loop.state = state | {"mean": mean}
    stiffness = STIFFNESS * max(1, LIMITED_BY_VIEWS / (unrolled.components.snr[0] + 1e-3)) ** 2
    excess = overshoot(loop.state["mean"], problem)
    x = problem.data.proximal(loop.state["mean"] + excess, stiffness * max(1, params.strength), 3).sub_(excess)
    return Solution(x.clamp_(min=0).mul_(problem.support()))


def _jtv(problem: Problem, shared: Shared, monitor: Monitor) -> Tensor:
    channels = Channels.bins(problem, shared["excess"])
    u = minimise(problem, channels, "jtv", JTV_ITERATIONS, 1, Callback(monitor.progress))
    return u.mul_(problem.per_bin(voxel_noise(problem, channels.sigma)))


class Unrolled:
    """The blocks on one problem. They are differentiable, and training runs these same ones."""

    def __init__(self, problem: Problem, network: SoulNet, strength: float = 1.0) -> None:
        self.problem = problem
        self._network = network
        self._strength = strength
        self._data = Descent(problem.projector, problem.values, problem.weights, problem.sampling)
        self.components = Components(problem)
        self._support = problem.support()
        self._noise = self._data.noise(self.components.scales)[None]
        streaks = STREAKS / np.sqrt(np.clip(problem.sampling.density(problem.grid), 0.1, 1))
        errors = self.components.usual_noise * np.hypot(1, streaks * self.components.snr)
        self.units = problem.per_bin(errors)  # the CNN sees each component over the error to expect of it

    def start(self, x: Tensor | None = None) -> dict[str, Tensor]:
        x = self.problem.fbp(window="hann") if x is None else x
        return {"x": x, "multiplier": torch.zeros_like(x), "change": torch.zeros_like(x)}

    def block(
        self, state: dict[str, Tensor], index: int, turn: int, tick: Tick = lambda share: None
    ) -> dict[str, Tensor]:
        scalars = self._network.scalars_of(index)
        components = self.components
        before = components.of(state["x"])
        target = _low_rank(before - state["multiplier"], scalars.threshold) + state["multiplier"]
        x = components.bins(torch.lerp(before, target, scalars.penalty).addcmul(scalars.momentum, state["change"]))
        x = components.of(self._data.descend(x, scalars.step / max(1, self._strength)))
        x = by_tiles(partial(self._sparsify, index=index), (x, before, self._noise), turn, tick)
        x = components.bins(x).clamp(min=0) * self._support
        after = components.of(x)
        return {"x": x, "multiplier": target - after, "change": after - before}

    def _sparsify(self, x: Tensor, before: Tensor, noise: Tensor, index: int) -> Tensor:
        units = self.units.view(1, -1, 1, 1)
        inputs = x / units, (x - before) / units, (noise / units.abs()).clamp(max=8)
        return x + by_groups(partial(self._network, block=index), *inputs) * (units * min(1, self._strength))


def _low_rank(x: Tensor, share: Tensor) -> Tensor:
    return thresholded(x.flatten(2).transpose(0, 1), share).transpose(0, 1).unflatten(2, x.shape[2:])
