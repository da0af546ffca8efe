"""SOUL-Net learns through the projector, three blocks at a step: each scan in stock goes on from where it was left."""

from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from polytomo.methods.soul.solver import Unrolled
from polytomo.networks.patches import TURNS
from polytomo.networks.soul import SoulNet
from polytomo.training.cases import SLICE_RANGES, slice_case
from polytomo.training.run import Run
from polytomo.training.stock import Stock

STEPS = 3600
SIZE = {"width": 64, "depth": 3, "blocks": 10}
RATE = 9e-4
DECAY = 0.2
STEPS_PER_CASE = 12
CASES_IN_STOCK = 60
SIDES = (64, 104)
BLOCKS_AT_ONCE = 3


@dataclass
class Episode:
    """A scan on its way through the blocks."""

    unrolled: Unrolled
    truth: Tensor
    state: dict[str, Tensor] = field(default_factory=dict)
    done: int = 0
    end: int = 0

    def restart(self, blocks: int, rng: np.random.Generator) -> None:
        """Some run on past the last block, so that repeating it does no harm."""
        self.state = self.unrolled.start()
        self.done = 0
        self.end = blocks * rng.choice([1, 1, 1, 2])
        signs = np.r_[1, rng.choice([-1, 1], len(self.truth) - 1)]  # which way a component points is arbitrary
        self.unrolled.units.mul_(self.unrolled.problem.per_bin(signs))

    def advance(self, rng: np.random.Generator) -> Tensor:
        state = self.state
        count = BLOCKS_AT_ONCE if self.done else int(rng.integers(2, BLOCKS_AT_ONCE + 2))
        for index in range(self.done, self.done + count):
            state = self.unrolled.block(state, index, int(rng.integers(TURNS)))
        self.state = {name: value.detach() for name, value in state.items()}
        self.done = self.done + count
        return self._loss(state["x"])

    def _loss(self, x: Tensor) -> Tensor:
        """The paper's L1 and the squared error, as logarithms, so that scans of every dose count alike."""
        units = self.unrolled.units.abs()
        error = self.unrolled.components.of(x - self.truth) / torch.sqrt(units * units[0])
        return (error.abs().mean().log() + error.square().mean().log()) / 3


def train(run: Run) -> None:
    network = run.build(SoulNet)
    assert isinstance(network, SoulNet)

    def episodes(seed: int) -> list[Episode]:
        case = slice_case(seed, SIDES, run.device)
        return [Episode(Unrolled(case.problem, network), case.truth)]

    stock = Stock(episodes, run.seed, STEPS_PER_CASE, CASES_IN_STOCK)

    def loss_at(step: int) -> Tensor:
        rng = run.rng(step)
        choice = stock.at(step, run.steps)
        episode = choice[rng.integers(len(choice))]
        if episode.done >= episode.end:
            episode.restart(network.blocks, rng)
        return episode.advance(rng)

    run.train(
        network, loss_at, RATE, {"data": "simulated slices of limb and texture phantoms", "ranges": SLICE_RANGES}, DECAY
    )
