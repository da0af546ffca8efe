"""VSR-Net learns from the refinement's own iterates: each new case runs through the network as it is by then."""

from collections.abc import Callable, Iterator
from dataclasses import asdict

import numpy as np
import torch
from torch import Tensor

from polytomo.methods.mars.denoiser import half_size, with_partner
from polytomo.methods.mars.prior import start_from_prior
from polytomo.methods.mars.refinement import Refinement
from polytomo.methods.mars.settings import Schedule, Settings
from polytomo.methods.problem import Problem
from polytomo.methods.steps import Steps
from polytomo.monitor import SILENT
from polytomo.networks.precision import mixed_precision
from polytomo.networks.vsr import VsrNet
from polytomo.training.cases import RANGES, Case, random_case
from polytomo.training.examples import Example, Stock, batch, draw, error_unit
from polytomo.training.losses import value_loss
from polytomo.training.run import Run

STEPS, SIZE = 16_000, {"width": 48, "outer_blocks": 1, "inner_blocks": 3, "groups": 2, "aliasing": True}
RATE, DECAY = 3e-4, 0.4
STEPS_PER_CASE, CASES_IN_STOCK = 28, 130
SINGLE_SLICES, THIN_STACKS = 0.22, 0.04  # shares of the steps
DATA = "simulated limbs, textures and specimens"


def train(run: Run) -> None:
    learn(run, lambda seed: random_case(seed, run.device), {"data": DATA, "ranges": RANGES})


def learn(run: Run, case: Callable[[int], Case], record: dict[str, object]) -> None:
    """Train on the scans that `case` makes from seeds."""
    network = run.build(VsrNet).to(memory_format=torch.channels_last_3d)  # type: ignore[call-overload]
    settings = Settings()

    def mixed(*inputs: Tensor, **conditions: Tensor | float) -> Tensor:
        with mixed_precision(run.device):
            return network(*inputs, **conditions)

    stock = Stock(lambda seed: _examples(case(seed), mixed, settings, seed), run.seed, STEPS_PER_CASE, CASES_IN_STOCK)

    def loss_at(step: int) -> Tensor:
        rng = np.random.default_rng([run.seed, step])
        drawn, shape = _draw(stock.at(step, run.steps), rng)
        (noisy, estimate, noise, truth), level = batch(drawn, shape, rng)
        first, aliasing = level.new_tensor([example.conditions for example in drawn]).T[..., None, None, None, None]
        # A spectral component points as bone does, but not in every scan.
        sign = torch.ones_like(truth[..., :1, :1, :1])
        sign[:, 1, 0, 0, 0] = sign.new_tensor(rng.choice([-1.0, 1.0], len(sign), p=[0.1, 0.9]))
        output = mixed(noisy * sign, estimate * sign, noise, first=first, aliasing=aliasing)
        return value_loss(output, truth * sign, level)

    run.train(network, loss_at, RATE, {**record, "solver": asdict(settings)}, DECAY)


def started(
    problem: Problem, network: Callable[..., Tensor], settings: Settings, seed: int
) -> tuple[Refinement, Steps]:
    """Return the default refinement of a problem, and the steps that hold its start."""
    schedule = Schedule.of(settings, problem.noise_model, problem.sampling, problem.orbit, problem.grid)
    steps = Steps(SILENT, problem.values.device)
    start_from_prior(problem, settings, schedule, steps)
    return Refinement(problem, network, settings, schedule, seed=seed), steps


def _draw(examples: list[Example], rng: np.random.Generator) -> tuple[list[Example], tuple[int, int, int]]:
    """Return the examples of one batch, and the shape of their patches."""
    slices, stacks = ([e for e in examples if (e.volumes[0].shape[1] == 1) == single] for single in (True, False))
    kind = rng.random()
    if slices and (kind < SINGLE_SLICES or not stacks):
        return [draw(slices, rng) for _ in range(6)], (1, 64, 64)
    if kind > 1 - THIN_STACKS:
        return [draw(stacks, rng) for _ in range(4)], (int(rng.integers(2, 7)), 48, 48)
    return [draw(stacks, rng) for _ in range(3)], (16, 36, 36)


def _examples(case: Case, network: Callable[..., Tensor], settings: Settings, seed: int) -> Iterator[Example]:
    """Yield what the network is given in each iteration, beside the truth."""
    refinement, steps = started(case.problem, network, settings, seed)
    components, schedule = refinement.components, refinement.schedule
    truth, level = components.of(case.truth[:, case.problem.focus]), components.tissue
    refinement.begin(steps)
    for index in range(schedule.iterations):
        if index:
            refinement.z_step(index - 1, steps)
            refinement.x_step(steps)
        found = list(refinement.network_inputs(steps.state))
        for pair in found:
            wanted = with_partner(truth, pair.component)
            unit = error_unit(pair.noise, level)
            volumes = pair.noisy, pair.estimate, pair.noise, half_size(wanted) if pair.halved else wanted
            share = (0.2 if pair.halved else 1) / sum(other.halved == pair.halved for other in found)
            stored = [(v / unit).clamp(-6e4, 6e4).half() for v in volumes]
            yield Example(stored, level / unit, share / schedule.iterations, (index == 0, schedule.aliasing))
