"""The shipped RFCAN learns to improve what the refinement, with the shipped VSR-Net, leaves."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn

from polytomo.methods.common.fitting import Batched
from polytomo.methods.mars.settings import Settings
from polytomo.methods.mars.tuning import INPUTS, features
from polytomo.networks.precision import for_speed, mixed_precision
from polytomo.networks.rfcan import Rfcan
from polytomo.networks.slices import GROUP, groups
from polytomo.networks.storing import load_network
from polytomo.networks.vsr import VsrNet
from polytomo.networks.weights import find_weights
from polytomo.training.cases import RANGES, random_case
from polytomo.training.examples import Example, Shelf, batch, beside, error_unit
from polytomo.training.losses import texture_loss
from polytomo.training.run import Run
from polytomo.training.stock import device_of, supply
from polytomo.training.vsr import DATA, Pace, run_all, started

STEPS = 15_000
SIZE = {"inputs": INPUTS, "outputs": GROUP, "width": 32, "blocks": 3}
ON_CPU = Pace(8, 1, 72, 3e-4, 0.4)
ON_GPU = Pace(20, 1, 72, 4e-4, 0.3)
STEPS_PER_CASE = 60
CASES_IN_STOCK = 100
FIRST_CASE = 500_000  # so that it sees VSR-Net's errors on scans that VSR-Net never saw


def train(run: Run) -> None:
    vsr = find_weights("vsr")
    pace = ON_GPU if run.on_gpu else ON_CPU
    refiner = load_network(VsrNet, vsr, run.device)
    network = run.build(Rfcan)
    with supply(partial(_examples, refiner, Settings.of(vsr.record)), run, STEPS_PER_CASE, CASES_IN_STOCK) as shelf_at:
        loss = Batched(lambda step: _batch(shelf_at(step), pace, run.rng(step)), partial(_loss, network))
        record = {"data": DATA, "ranges": RANGES, "after_vsr": vsr.checksum, "view_limited_scans": True}
        run.train(network, loss, pace.rate, record, pace.decay)


def _batch(shelf: Shelf, pace: Pace, rng: np.random.Generator) -> list[Tensor]:
    volumes, level = batch(shelf.any(pace.patches, rng), (pace.slices, pace.side, pace.side), rng)
    return [*_flipped([volume[:, :, 0] for volume in volumes], rng), level[..., 0]]


def _loss(network: nn.Module, inputs: Tensor, estimate: Tensor, truth: Tensor, level: Tensor) -> Tensor:
    with mixed_precision(inputs.device):
        change = network(inputs)
    present = inputs[:, GROUP : 2 * GROUP].flatten(2).any(dim=2)[..., None, None]
    return texture_loss(estimate + change * present, truth, level)


def _flipped(volumes: list[Tensor], rng: np.random.Generator) -> list[Tensor]:
    """A spectral component points as bone does, but not in every scan."""
    inputs, estimate, truth = volumes
    sign = beside(inputs, rng.choice([-1.0, 1.0], (len(inputs), GROUP, 1, 1), p=[0.1, 0.9]))
    sign[:, 0] = 1
    return [inputs * torch.cat([sign, sign, sign[:, :1], sign[:, :1]], dim=1), estimate * sign, truth * sign]


def _examples(refiner: nn.Module, settings: Settings, seed: int) -> Iterator[Example]:
    case = random_case((seed + FIRST_CASE) % (2 * FIRST_CASE), device_of(refiner))
    refinement = started(case.problem, for_speed(refiner), settings, seed)
    setup = refinement.setup
    focus = case.problem.focus
    run_all(refinement.steps(setup.schedule.iterations))
    noisy = setup.components.of(refinement.state.noisy[:, focus])
    estimate = setup.components.of(refinement.state.estimate[:, focus])
    truth = setup.components.of(case.truth[:, focus])
    noise = setup.noise
    level = setup.components.tissue
    unit = error_unit(noise, level)
    for group in groups(len(truth)):
        wanted = (torch.cat([v[group], v.new_zeros(GROUP - len(group), *noise.shape)]) for v in (estimate, truth))
        volumes = [(v / unit).clamp(-6e4, 6e4).half() for v in (features(noisy, estimate, noise, group), *wanted)]
        yield Example.of(volumes, level / unit, (1 if len(noise) > 1 else 0.4) * (1 if group[-1] < GROUP else 0.3))
