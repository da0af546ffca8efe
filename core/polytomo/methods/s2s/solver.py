"""Spectral2Spectral of Guo et al.: SIRT alternates with a U-Net f that learns from the scan's own noise.

    X ← SIRT(X + η (f(X) − X))

f learns to foresee one voxel of each 2 × 2 block from its neighbour, while that goes on over a sample of the scan.
It works on whitened spectral components. All tasks then alternate in the same way with the finished network.
"""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from polytomo.methods.common.components import Components
from polytomo.methods.common.data_consistency import guided, with_measured_means
from polytomo.methods.common.fitting import fit
from polytomo.methods.common.learning import fullest_tiles, new_network, patch, samples, share, shared_network
from polytomo.methods.common.mixture import Mixture
from polytomo.methods.common.strength import excess_variance
from polytomo.methods.iterating import Iteration, ticks
from polytomo.methods.preparation import Overview, Preparation
from polytomo.methods.problem import Problem, Shared, Solution
from polytomo.methods.s2s import S2s
from polytomo.monitor import Callback, Monitor
from polytomo.networks.neighbours import neighbour_loss, similarity
from polytomo.networks.patches import turn_for
from polytomo.networks.precision import mixed_precision
from polytomo.networks.slices import GROUP, Tick, box, by_groups, by_tiles, filled, groups
from polytomo.networks.unet import UNet
from polytomo.solvers.sirt import Sirt, ordered_subsets, subsets_for

RATE = 3e-3
BATCH = 4
SIDE = 64
ETA = 0.2  # the network's share in each iteration
ITERATIONS_IN_TRAINING = 6
SIMILARITY = 8.0  # its weight at the end of the training
SPECTRAL_GRADIENT = 0.1  # the share of the SSIM term's gradient that reaches the spectral components
FINAL_TURNS = (0, 3, 5, 6)  # the result is the network's mean answer under these flips and turns
EDGE = 0.04  # the least step in the structure that parts two regions, over the usual tissue
SPECTRA_RADIUS = 3  # voxels
MEANS_RADIUS = 8  # wider, or the data would bring back what the spectra's filter took out


def prepare(overview: Overview, params: S2s, monitor: Monitor) -> Preparation:
    problem = max((p for p, _ in samples(overview, monitor.part(0, 0.05), 4)), key=lambda p: float(p.values.mean()))
    network = new_network(params, GROUP, problem.values.device)
    training = _Training(problem, network, params, monitor.part(0.05, 0.1))
    fit(network, training.loss_at, params.steps, RATE, Callback(monitor.part(0.1, 1).progress))
    return Preparation(params, share(network))


def solve(problem: Problem, params: S2s, shared: Shared, monitor: Monitor) -> Solution:
    monitor.progress(0, "s2s")
    device = problem.values.device
    count = params.iterations
    rounds = monitor.part(0, 0.7)
    alternation = _Alternation(problem, shared_network(params, GROUP, shared, device), params.strength)
    loop = Iteration(rounds, device, lambda: {"x": problem.fbp()})
    for done in loop.until(count, "s2s"):
        alternation.advance(loop.state["x"], turn_for(params.seed, done), ticks(rounds, done, count, "s2s"))
    x = loop.state.pop("x")
    out = torch.zeros_like(x)
    for done, turn in enumerate(FINAL_TURNS):
        out += alternation.denoised(x, turn, ticks(monitor.part(0.7, 0.9), done, len(FINAL_TURNS), "s2s"))
    del alternation
    out = _with_spectra_along_structure(Components(problem), out.div_(len(FINAL_TURNS)))
    return Solution(with_measured_means(problem, x.lerp_(out, min(1, params.strength)), MEANS_RADIUS, EDGE))


def _with_spectra_along_structure(components: Components, x: Tensor) -> Tensor:
    """Make each spectral component a locally linear function of the structure, in place.

    Neighbouring voxels share their coarse noise, so the network takes it for signal. Material maps amplify it.
    """
    for z in range(x.shape[1] if len(x) > 1 else 0):
        parts = components.of(x[:, z, None])
        parts[1:] = guided(parts[1:], parts[:1] / components.tissue, SPECTRA_RADIUS, EDGE**2)
        x[:, z, None] = components.bins(parts)
    return x


class _Alternation:
    def __init__(self, problem: Problem, network: UNet, strength: float) -> None:
        subsets = ordered_subsets(problem.orbit.order, subsets_for(problem.orbit))
        self._sirt = Sirt(problem.projector, problem.values, problem.usable, problem.support(), subsets)
        self._components = Components(problem)
        self._eta = min(1, ETA * strength)
        self._noise = self._components.usual_noise
        self.denoise = partial(_denoise, network)

    def of(self, bins: Tensor) -> Tensor:
        """Return the components, in units of a back-projection's noise."""
        return self._components.of(bins).div_(self._noise)

    def advance(self, x: Tensor, turn: int, tick: Tick = lambda share: None) -> None:
        self._sirt.iterate(x.lerp_(self.denoised(x, turn, tick), self._eta))

    @torch.no_grad()
    def denoised(self, x: Tensor, turn: int, tick: Tick) -> Tensor:
        components = by_tiles(partial(by_groups, self.denoise), [self.of(x)], turn, tick)
        return self._components.bins(components.mul_(self._noise))


class _Training:
    """The loss, on a sample that the alternation improves while the network learns."""

    def __init__(self, problem: Problem, network: UNet, params: S2s, monitor: Monitor) -> None:
        self._params = params
        self._focus = problem.focus
        self._x = problem.fbp()
        self._alternation = _Alternation(problem, network, params.strength)
        self._correlation = _correlation(problem)
        mixture = Mixture(problem, excess_variance(problem))
        self._tiles = list[Tensor]()
        self._full_spectrum = mixture.reconstruct(1, monitor)
        self._span = max(1.0, float(self._full_spectrum[:, problem.focus].max()))
        spectra = problem.noise_model.basis.T * problem.noise_model.sigma[:, None] * Components(problem).usual_noise
        self._to_bins = problem.per_bin(spectra).view(len(spectra), -1) * mixture.scales.view(-1, 1)  # normalised ones

    def loss_at(self, step: int) -> Tensor:
        self._renew(step)
        rng = np.random.default_rng([self._params.seed, step])
        sets = list(groups(len(self._x)))
        group = sets[0 if rng.random() < 0.5 else rng.integers(len(sets))]
        batch = torch.stack([patch(self._tiles, [0, *(1 + c for c in group)], SIDE, rng) for _ in range(BATCH)])
        noisy = filled(batch[:, 1:])
        denoise = self._alternation.denoise
        whole = denoise(noisy)
        alike = similarity(self._some_bin(whole, group, rng), batch[:, :1], self._span)
        weight = SIMILARITY * self._params.strength * (step + 1) / self._params.steps
        return neighbour_loss(denoise, noisy, whole.detach(), self._correlation, rng) + weight * (1 - alike)

    def _some_bin(self, components: Tensor, group: list[int], rng: np.random.Generator) -> Tensor:
        """What sets a bin apart takes little of the gradient, or likeness to the full spectrum would erase it."""
        parts = components[:, : len(group)] * self._to_bins[rng.integers(len(self._to_bins)), group].view(-1, 1, 1)
        apart = parts[:, 1:].sum(dim=1, keepdim=True)
        return parts[:, :1] + torch.lerp(apart.detach(), apart, SPECTRAL_GRADIENT)

    def _renew(self, step: int) -> None:
        done, into = divmod(step, -(-self._params.steps // (ITERATIONS_IN_TRAINING + 2)))
        if into == 0:
            if done > 1:
                self._alternation.advance(self._x, turn_for(self._params.seed, done))
            self._tiles = fullest_tiles(torch.cat([self._full_spectrum, self._alternation.of(self._x)])[:, self._focus])


def _correlation(problem: Problem) -> float:
    """Return the correlation of neighbouring voxels' noise, from a back-projection of white noise."""
    white = np.random.default_rng(0).standard_normal(problem.values[:1].shape, np.float32)
    noise = problem.fbp(torch.from_numpy(white).to(problem.values.device))[:, problem.focus]
    return min(0.7, float((noise[..., 1:] * noise[..., :-1]).sum() / (noise.square().sum() + 1e-30)))


def _denoise(network: UNet, x: Tensor) -> Tensor:
    """The network corrects a plain smoothing, which is nearly right for the components that hold little."""
    with mixed_precision(x.device):
        return box(x, 1) + network(x)
