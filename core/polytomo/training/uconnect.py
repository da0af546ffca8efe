"""Uconnect's U-Net learns from the latent images that the method itself finds, with the network as it is by then."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor, nn

from polytomo.methods.common.strength import excess_variance
from polytomo.methods.uconnect.alternation import Alternation, links_from
from polytomo.methods.uconnect.latent import TRAINED_KEV, build_network, heads
from polytomo.monitor import SILENT
from polytomo.networks.precision import mixed_precision
from polytomo.physics import Energies
from polytomo.training.cases import SLICE_RANGES, slice_case
from polytomo.training.examples import Example, Shelf, batch
from polytomo.training.run import Run
from polytomo.training.stock import Stock

STEPS = 4500
SIZE = {"width": 40, "levels": 2, "cell": 2}
RATE = 9e-4
DECAY = 0.2
STEPS_PER_CASE = 28
CASES_IN_STOCK = 120
SIDES = (96, 128)
PATCH = (1, 56, 56)
BATCH = 6
ROUNDS = 2
SPECTRAL = 0.25  # the weight of the bins' differences in the loss


def train(run: Run) -> None:
    network = run.build(build_network)
    stock = Stock(lambda seed: _examples(seed, network, run.device), run.seed, STEPS_PER_CASE, CASES_IN_STOCK)

    def loss_at(step: int) -> Tensor:
        rng = run.rng(step)
        examples = stock.at(step, run.steps)
        volumes, _ = batch(Shelf(examples).any(BATCH, rng), PATCH, rng)
        latent, noise, truth = (volume[:, :, 0] for volume in volumes)
        with mixed_precision(run.device):
            squares = (heads(network, latent, noise) - truth).square().mean(dim=(2, 3))
        # The paper's squared error; its root here, or the patches that no network can mend would count the most.
        return (squares[:, 0].sqrt() + SPECTRAL * squares[:, 1:].mean(dim=1).add(1).log()).mean()

    record = {"data": "simulated slices of limb and texture phantoms", "ranges": SLICE_RANGES, "kev": TRAINED_KEV}
    run.train(network, loss_at, RATE, record, DECAY)


def _examples(seed: int, network: nn.Module, device: str) -> Iterator[Example]:
    """The latent image of each round, beside the heads that the truth gives."""
    case = slice_case(seed, SIDES, device, Energies(effective_kev=TRAINED_KEV))
    strength = float(np.exp(np.random.default_rng([seed, 9]).uniform(-0.4, 0.3)))
    alternation = Alternation(case.problem, network, excess_variance(case.problem), strength)
    mixture = alternation.mixture
    state = alternation.first_guess(SILENT)
    links = links_from(alternation.moments(state))
    clean = mixture.of(case.truth * mixture.scales)
    bins = case.truth * clean.sum() / case.truth.sum(dim=(1, 2, 3), keepdim=True)  # the paper's scale factors
    truth = torch.cat([clean, bins - clean])
    unit = float((state["latent"] - clean).square().mean().sqrt())
    alternation.start(state, links)
    for done in range(ROUNDS + 1):
        if done:
            alternation.advance(state, links, lambda share: None)
        yield Example.of([volume / unit for volume in (state["latent"], alternation.noise, truth)], mixture.snr / unit)
