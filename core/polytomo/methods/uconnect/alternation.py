"""Uconnect's two steps, which alternate:

    z ← argmin ½ Σ γ ‖f(z) + r − s x‖²_μ + α Huber(z)       by L-BFGS
    x ← argmin ½‖Ax − y‖²_W + ½‖x − (f(z) + r)/s‖²_μ        by SQS

One latent image cannot tell iodine from bone. The remainder r, which the paper lacks, holds what the bins show and
f(z) does not, filtered along the latent image's edges: without it a contrast agent would fade.
"""

from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor, nn

from polytomo.methods.common.data_consistency import guided
from polytomo.methods.common.mixture import Mixture
from polytomo.methods.problem import Problem
from polytomo.methods.uconnect.latent import HEADS, LatentFit, heads
from polytomo.monitor import Monitor
from polytomo.networks.slices import Tick, box, by_tiles
from polytomo.solvers.descent import Sqs

HUBER_SHARE = 0.7  # of the weight that `huber` would take: the network does the rest
STIFFNESS = 3.0
LATENT_STEPS = 4
SQS_STEPS = 2
RADIUS = 3  # of the remainder's filter, in voxels
EPSILON = 0.5  # of that filter, for each bin that shares the photons
State = dict[str, Tensor]


class Alternation:
    """The reconstruction. A state holds `latent`, and `bins` and `remainder`, which are scaled like it."""

    def __init__(self, problem: Problem, network: nn.Module, excess: np.ndarray, strength: float) -> None:
        self.problem = problem
        self.mixture = Mixture(problem, excess)
        self._network = network
        self._strength = HUBER_SHARE * strength
        curvature = problem.data.curvature().div_(self.mixture.scales**2).sum(dim=0, keepdim=True)
        self.noise = curvature.clamp_(min=0.02).rsqrt_()

    def first_guess(self, monitor: Monitor) -> State:
        """A first latent image, and bins that are noisy but owe it little."""
        latent = self.mixture.reconstruct(self._strength, monitor)
        scales = self.mixture.scales
        return {"latent": latent, "bins": self.problem.data.proximal(latent / scales, 0.3, 4).mul_(scales)}

    def moments(self, state: State) -> Tensor:
        """(head, head + bin): the sums of products that `links_from` needs, over the focus."""
        latent, bins, noise = (x[:, self.problem.focus] for x in (state["latent"], state["bins"], self.noise))
        both = box(torch.cat([self._heads(latent, noise), bins - self.mixture.of(bins)]), 1).flatten(1).double()
        return both[:HEADS] @ both.T

    def start(self, state: State, links: Tensor) -> State:
        self._predict(state, links)
        return state

    def advance(self, state: State, links: Tensor, tick: Tick) -> None:
        state["bins"] = self.fit_bins(state["target"], STIFFNESS)
        fit = LatentFit(self._network, links, self.mixture.gamma, self._alpha, self.problem.grid)
        wanted = state["bins"] - state["remainder"]
        state["latent"] = fit.solve(state["latent"], wanted, self.noise, STIFFNESS, LATENT_STEPS, tick)
        self._predict(state, links)

    def fit_bins(self, target: Tensor, stiffness: float) -> Tensor:
        """SQS would need tens of passes for fine detail, so the preconditioned step gives it its start."""
        target = target / self.mixture.scales
        x = self.problem.data.proximal(target.clone(), stiffness, 2)
        return self._sqs.iterate(x, target, stiffness, SQS_STEPS).mul_(self.mixture.scales)

    def _predict(self, state: State, links: Tensor) -> None:
        found = self._heads(state["latent"], self.noise)
        predicted = torch.tensordot(links, found, dims=1)
        left = state.pop("bins").sub_(predicted)
        state["remainder"] = guided(left.sub_(self.mixture.of(left)), found[:1], RADIUS, EPSILON * len(left))
        state["target"] = predicted.add_(state["remainder"])

    def _heads(self, latent: Tensor, noise: Tensor) -> Tensor:
        with torch.no_grad():
            return by_tiles(partial(heads, self._network), (latent, noise))

    @property
    def _alpha(self) -> float:
        return self._strength * self.mixture.huber_weight

    @cached_property
    def _sqs(self) -> Sqs:
        return Sqs(self.problem.data)


class Denoising(Alternation):
    """The paper's second form: the filtered back-projection stands in for the data, and x has a closed form."""

    PRECISION = 1.5  # of a back-projection's voxel, in the unit of `stiffness`
    START_STEPS = 20

    @cached_property
    def _noisy(self) -> Tensor:
        return self.problem.fbp().mul_(self.mixture.scales)

    def first_guess(self, monitor: Monitor) -> State:
        mean = self.mixture.of(self._noisy)
        one = self.noise.new_ones(1, 1)
        fit = LatentFit(None, one, one, self._alpha, self.problem.grid)
        tick = partial(monitor.progress, stage="huber")
        latent = fit.solve(box(mean, 1), mean, self.noise, self.PRECISION, self.START_STEPS, tick)
        return {"latent": latent, "bins": self._noisy.clone()}

    def fit_bins(self, target: Tensor, stiffness: float) -> Tensor:
        return torch.lerp(target, self._noisy, self.PRECISION / (self.PRECISION + stiffness))


def links_from(moments: Tensor) -> Tensor:
    """(bin, head): each bin as the clean latent image, plus the mix of the heads that fits the rest of it best.

    Attenuation at any energy is nearly a linear mix of that at two others, so this serves bins that were not trained.
    """
    gram = moments[:, :HEADS]
    products = moments[:, HEADS:]
    ridge = 1e-3 * gram.diagonal()[1:].sum() + 1e-6 * gram[0, 0] + 1
    links = torch.linalg.solve(gram + ridge * torch.eye(HEADS).to(gram), products).T.float().contiguous()
    links[:, 0] += 1
    return links
