"""VSR-Net learns from the refinement's own iterates: each new case runs through the network as it is by then."""

from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from polytomo.methods.mars.denoiser import half_size, pairs, with_partner
from polytomo.methods.mars.prior import Summed
from polytomo.methods.mars.refinement import Refinement, turn_for
from polytomo.monitor import SILENT
from polytomo.networks.precision import mixed_precision
from polytomo.networks.vsr import VsrNet
from polytomo.training.cases import RANGES, Case, random_case
from polytomo.training.examples import Example, Stock, batch, draw, error_unit
from polytomo.training.losses import value_loss
from polytomo.training.run import Run

STEPS, SIZE = 13_000, {"width": 48, "outer_blocks": 1, "inner_blocks": 3, "groups": 2}
RATE, DECAY = 3e-4, 0.4
STEPS_PER_CASE, CASES_IN_STOCK = 70, 130
SINGLE_SLICES, THIN_STACKS = 0.17, 0.04  # shares of the steps


def train(run: Run) -> None:
    network = run.build(VsrNet).to(memory_format=torch.channels_last_3d)  # type: ignore[call-overload]

    def mixed(*inputs: Tensor) -> Tensor:
        with mixed_precision(run.device):
            return network(*inputs)

    stock = Stock(
        lambda seed: _examples(random_case(seed, run.device), mixed, seed), run.seed, STEPS_PER_CASE, CASES_IN_STOCK
    )

    def loss_at(step: int) -> Tensor:
        rng = np.random.default_rng([run.seed, step])
        (noisy, estimate, noise, truth), level = _batch(stock.at(step, run.steps), rng)
        # A spectral component points as bone does, but not in every scan.
        sign = torch.ones_like(truth[..., :1, :1, :1])
        sign[:, 1, 0, 0, 0] = sign.new_tensor(rng.choice([-1.0, 1.0], len(sign), p=[0.1, 0.9]))
        return value_loss(mixed(noisy * sign, estimate * sign, noise), truth * sign, level)

    run.train(network, loss_at, RATE, {"data": "simulated limb and texture phantoms", "ranges": RANGES}, DECAY)


def _batch(examples: list[Example], rng: np.random.Generator) -> tuple[list[Tensor], Tensor]:
    slices, stacks = ([e for e in examples if (e.volumes[0].shape[1] == 1) == single] for single in (True, False))
    kind = rng.random()
    if slices and (kind < SINGLE_SLICES or not stacks):
        return batch([draw(slices, rng) for _ in range(6)], (1, 64, 64), rng)
    if kind > 1 - THIN_STACKS:
        return batch([draw(stacks, rng) for _ in range(4)], (int(rng.integers(2, 7)), 48, 48), rng)
    return batch([draw(stacks, rng) for _ in range(3)], (20, 36, 36), rng)


def _examples(case: Case, network: Callable[..., Tensor], seed: int) -> Iterator[Example]:
    """What the network is given in each round, beside the truth."""
    summed = Summed(case.problem)
    refinement = Refinement(case.problem, network, *summed.starts(summed.reconstruct(SILENT)))
    components = refinement.components
    truth, rounds, level = (
        components.of(case.truth[:, case.problem.focus]),
        refinement.trained_rounds,
        components.tissue,
    )
    for index in range(rounds):
        if index:
            refinement.denoise(index == 1, turn_for(seed, index))
            refinement.fit_data()
        found = list(pairs(*refinement.network_inputs(index == 0), refinement.fine))
        for pair in found:
            wanted = with_partner(truth, pair.component)
            unit = error_unit(pair.noise, level)
            volumes = pair.noisy, pair.estimate, pair.noise, half_size(wanted) if pair.halved else wanted
            weight = (0.2 if pair.halved else 1) / sum(other.halved == pair.halved for other in found) / rounds
            yield Example([(v / unit).clamp(-6e4, 6e4).half() for v in volumes], level / unit, weight)
