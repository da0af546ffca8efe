"""VSR-Net learns from the refinement's own iterates: each new case runs through the network as it is by then."""

from collections.abc import Callable, Iterator
from dataclasses import asdict
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from polytomo.methods.common.fitting import Batched
from polytomo.methods.mars.denoiser import half_size, network_inputs, pairs
from polytomo.methods.mars.prior import Start
from polytomo.methods.mars.refinement import Refinement
from polytomo.methods.mars.settings import Schedule, Settings
from polytomo.methods.mars.state import Setup, State
from polytomo.methods.problem import Problem
from polytomo.methods.steps import Work
from polytomo.networks.precision import mixed_precision
from polytomo.networks.vsr import PAIR, VsrNet
from polytomo.training.cases import RANGES, Case, random_case
from polytomo.training.examples import Example, Shelf, beside, error_unit, patches
from polytomo.training.losses import value_loss
from polytomo.training.run import Run
from polytomo.training.stock import device_of, supply

STEPS = 16_000
SIZE = {"width": 32, "outer_blocks": 1, "inner_blocks": 3, "groups": 2, "aliasing": True, "widening": 3}
STEPS_PER_CASE = 28
CASES_IN_STOCK = 130
THIN_STACKS = 0.08  # the share of the stacks that are cut to a few slices
DATA = "simulated limbs, textures and specimens"


class Pace(NamedTuple):
    """A step's patches, with their slices and their side, and the rate and weight decay that suit so many voxels."""

    patches: int
    slices: int
    side: int
    rate: float
    decay: float


ON_CPU = Pace(4, 16, 32, 3e-4, 0.4)
ON_GPU = Pace(12, 32, 64, 4e-4, 0.15)


def train(run: Run) -> None:
    learn(run, random_case, {"data": DATA, "ranges": RANGES})


def learn(run: Run, case: Callable[[int, str], Case], record: dict[str, object]) -> None:
    """Train on the scans that `case` makes from a seed, on a device."""
    network = run.build(VsrNet).to(memory_format=torch.channels_last_3d)  # type: ignore[call-overload]
    settings = Settings()
    pace = ON_GPU if run.on_gpu else ON_CPU
    with supply(partial(_examples, case, network, settings), run, STEPS_PER_CASE, CASES_IN_STOCK) as shelf_at:
        loss = Batched(lambda step: _batch(shelf_at(step), pace, run.rng(step)), partial(_loss, network))
        run.train(network, loss, pace.rate, {**record, "solver": asdict(settings)}, pace.decay)


def started(problem: Problem, network: Callable[..., Tensor], settings: Settings, seed: int) -> Refinement:
    """Return the default refinement of a problem, with its start made."""
    schedule = Schedule.of(settings, problem)
    refinement = Refinement(Setup(problem, network, settings, schedule, seed=seed), State())
    run_all(Start(refinement.setup, refinement.state).steps())
    return refinement


def run_all(work: Work) -> None:
    for step in work:
        step()


def _batch(shelf: Shelf, pace: Pace, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
    """Return the patches, and for each its level, its conditions, and the signs to give its two components."""
    drawn = shelf.alike(pace.patches, rng)
    # A spectral component points as bone does, but not in every scan.
    signs = rng.choice([-1, 1], len(drawn), p=[0.1, 0.9])
    facts = [(example.level, *example.conditions, 1, sign) for example, sign in zip(drawn, signs, strict=True)]
    cut = patches(drawn, _patch_shape(drawn, pace, rng), rng)
    return cut, beside(cut, facts)


def _loss(network: nn.Module, cut: Tensor, facts: Tensor) -> Tensor:
    noisy, estimate, noise, truth = cut.float().split([PAIR, PAIR, 1, PAIR], dim=1)
    level, first, aliasing, sign = facts[..., None, None, None].split([1, 1, 1, PAIR], dim=1)
    output = _mixed(network, noisy * sign, estimate * sign, noise, first=first, aliasing=aliasing)
    return value_loss(output, truth * sign, level)


def _patch_shape(drawn: list[Example], pace: Pace, rng: np.random.Generator) -> tuple[int, int, int]:
    """Sides are powers of two, since a GPU plans its convolutions anew for each shape."""
    slices = int(rng.choice([2, 3, 4, 6])) if rng.random() < THIN_STACKS else pace.slices
    widest = pace.side * (2 if drawn[0].shape[0] == 1 else 1)
    side = 2 ** int(np.log2(min(widest, *(min(example.shape[1:]) for example in drawn))))
    return slices, side, side


def _mixed(network: nn.Module, *inputs: Tensor, **conditions: Tensor | float) -> Tensor:
    with mixed_precision(inputs[0].device):
        return network(*inputs, **conditions)


def _examples(make: Callable[[int, str], Case], network: nn.Module, settings: Settings, seed: int) -> Iterator[Example]:
    """Yield what the network is given in each iteration of a new case, beside the truth."""
    case = make(seed, device_of(network))
    refinement = started(case.problem, partial(_mixed, network), settings, seed)
    setup = refinement.setup
    truth = case.truth[:, case.problem.focus]
    level = setup.components.tissue
    found = pairs(setup)
    for index in range(settings.iterations):
        if index:
            run_all(refinement.z_step(index - 1))
            run_all(refinement.x_step())
        for pair in found:
            noisy, estimate, noise = network_inputs(setup, refinement.state, pair, slice(0, truth.shape[2]))
            wanted = setup.components.beside_structure(truth, pair.component)
            unit = error_unit(noise, level)
            volumes = noisy, estimate, noise, half_size(wanted) if pair.halved else wanted
            share = (0.2 if pair.halved else 1) / sum(other.halved == pair.halved for other in found)
            stored = [(v / unit).clamp(-6e4, 6e4).half() for v in volumes]
            yield Example.of(stored, level / unit, share, (index == 0, setup.aliasing), kind=pair.halved)
