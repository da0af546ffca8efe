"""Low2High of Inkinen et al., "Unsupervised denoising for sparse multi-spectral computed tomography".

A residual U-Net learns to turn the scan's smooth back-projection into its sharp one, on four neighbouring bins. It
cannot foresee the noise, and the total nuclear variation in its loss keeps it from drawing the streaks.
"""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from polytomo.methods.common.data_consistency import with_measured_means
from polytomo.methods.common.fitting import fit
from polytomo.methods.common.learning import fullest_tiles, new_network, patch, samples, share, shared_network
from polytomo.methods.iterating import ticks
from polytomo.methods.low2high import Low2High
from polytomo.methods.preparation import Overview, Preparation
from polytomo.methods.problem import Problem, Shared, Solution
from polytomo.monitor import Callback, Monitor
from polytomo.networks.precision import mixed_precision
from polytomo.networks.slices import by_tiles
from polytomo.networks.unet import UNet
from polytomo.noise.robust import MAD_TO_SIGMA

NEIGHBOURS = 4
RATE = 3e-3
BATCH = 4
SIDE = 64
VARIATION = 1.0  # λ over the sharp image's noise
PAPER_CUTOFF = 0.2
PAPER_NOISE = 0.5


def prepare(overview: Overview, params: Low2High, monitor: Monitor) -> Preparation:
    tiles = []
    noise = 0.0
    for problem, _ in samples(overview, monitor.part(0, 0.1), slices=4):
        sharp = _normalised(problem, problem.fbp())[:, problem.focus]
        noise = noise or _noise(sharp)
        params = params.model_copy(update={"cutoff": params.cutoff or _cutoff(noise)})
        tiles += fullest_tiles(torch.cat([_smooth(problem, params)[:, problem.focus], sharp]))
    bins = len(overview.noise_model.level)
    device = tiles[0].device
    channels = min(NEIGHBOURS, bins)
    network = new_network(params, channels, device)
    weight = VARIATION * params.strength

    def loss_at(step: int) -> Tensor:
        rng = np.random.default_rng([params.seed, step])
        chosen = (first + np.arange(channels) for first in rng.integers(bins - channels + 1, size=BATCH))
        smooth, sharp = torch.stack([patch(tiles, [*c, *(c + bins)], SIDE, rng) for c in chosen]).div(noise).chunk(2, 1)
        out = _restore(network, smooth)
        return (out - sharp).square().mean() / 2 + weight * nuclear_variation(out) / channels**0.5

    fit(network, loss_at, params.steps, RATE, Callback(monitor.part(0.1, 1).progress))
    return Preparation(params, share(network))


def solve(problem: Problem, params: Low2High, shared: Shared, monitor: Monitor) -> Solution:
    monitor.progress(0, "low2high")
    smooth = _smooth(problem, params)
    out = torch.empty_like(smooth)
    bins = len(smooth)
    channels = min(NEIGHBOURS, len(smooth))
    restore = partial(_restore, shared_network(params, channels, shared, smooth.device))
    firsts = [min(first, bins - channels) for first in range(0, bins, channels)]
    for done, first in enumerate(firsts):
        chosen = slice(first, first + channels)
        tick = ticks(monitor.part(0, 0.7), done, len(firsts), "low2high")
        out[chosen] = by_tiles(restore, [smooth[chosen]], tick=tick)
    del smooth
    return Solution(with_measured_means(problem, out.mul_(problem.per_bin(problem.noise_model.level))))


def nuclear_variation(x: Tensor) -> Tensor:
    """Return the mean over (batch, bin, y, x) of the sum of the two singular values of the bins' gradients."""
    down = x.diff(dim=2)[..., :-1]
    across = x.diff(dim=3)[:, :, :-1]
    a, b, c = ((p * q).sum(dim=1) for p, q in ((down, down), (across, across), (down, across)))
    return torch.sqrt(a + b + 2 * torch.sqrt((a * b - c * c).clamp(min=0) + 1e-4 * (a + b) ** 2 + 1e-8)).mean()


def _restore(network: UNet, smooth: Tensor) -> Tensor:
    with mixed_precision(smooth.device):
        return smooth + network(smooth)


def _smooth(problem: Problem, params: Low2High) -> Tensor:
    return _normalised(problem, problem.fbp(window="hann", cutoff=params.cutoff or PAPER_CUTOFF))


def _normalised(problem: Problem, x: Tensor) -> Tensor:
    return x.div_(problem.per_bin(problem.noise_model.level))


def _noise(sharp: Tensor) -> float:
    """Return the usual bin's noise and streaks, from the median difference between neighbouring voxels."""
    steps = sharp.diff(dim=3).abs_().flatten(1)
    medians = [row[row > 0].median().nan_to_num() for row in steps]
    return max(float(torch.stack(medians).median()) * MAD_TO_SIGMA / 2**0.5, 1e-3)


def _cutoff(noise: float) -> float:
    """Return the paper's cutoff on a scan as noisy as the paper's, and a higher one that keeps detail on others."""
    return round(float(np.clip(PAPER_CUTOFF * (PAPER_NOISE / noise) ** 0.67, PAPER_CUTOFF, 1)), 2)
