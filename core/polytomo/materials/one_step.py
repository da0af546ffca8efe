"""Material maps x from the counts N, by Poisson likelihood through the spectral model (one-step decomposition).

    min over x of  Σ_rays Σ_bins (N̄(Ax) − N · ln N̄(Ax)) + R(x)

It starts from the method's reconstructed bins, which also give the prior R its structure. Each iteration is

    δ ← F⁻¹ ∇   in each ray: Fisher's scoring step for its paths, from the likelihood's gradient ∇ and information F
    u ← x + A⁺δ   with filtered back-projection as A⁺
    x ← the prior's proximal step at u

δ is linear in the counts, so u has no bias at any dose, and A⁺ is exact for the broad errors that the start has. That
is why two iterations do what takes separable surrogates about a hundred.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from polytomo.checkpoints import Steps
from polytomo.materials.structure_prior import StructurePrior
from polytomo.monitor import Monitor
from polytomo.noise.roi_mean import mean_noise
from polytomo.physics import SpectralModel
from polytomo.solvers.gaps import fill_gaps
from polytomo.solvers.poisson import PoissonTerm
from polytomo.solvers.problem import Problem

ITERATIONS = 2
_GUIDE_CHANNELS = 3  # spectral components: tissue, bone and an agent
_CELLS = (2, 4)  # the narrowest and the widest cell of the prior's window, in voxels
_CELL_PER_NOISE = 40.0  # A cell grows with the 2/3 power of the noise, as the noise of FBP's mean demands.


class MaterialFit(NamedTuple):
    """Each is (material, z, y, x) in mg/mL, and may be negative."""

    maps: Tensor  # x
    unbiased: Tensor  # u
    noise: Tensor  # a draw of u's noise


def fit_materials(
    problem: Problem, data: PoissonTerm, volume: Tensor, bins: list[int], monitor: Monitor
) -> MaterialFit:
    """`volume` holds all of the method's reconstructed bins, and `data` the counts of those in `bins`."""
    model = data.model.spectral
    support = problem.support()
    prior = StructurePrior(_guide(problem, volume), _cell(problem, bins, model))
    loop = Steps(monitor.part(0, 0.4), volume.device)
    if loop.due("materials"):
        start = torch.tensordot(problem.unmixing(model.mean_attenuation, bins), volume[bins], dims=1)
        loop.state["maps"] = prior.filtered(start).mul_(support)
        del start
    for _ in loop.each(range(ITERATIONS - 1), "materials"):
        maps = loop.state["maps"]
        loop.state["maps"] = prior.filtered(maps.add_(_reconstructed(problem, *data.scoring_steps(maps)))).mul_(support)
    monitor.progress(0.4, "materials")
    maps = loop.state.pop("maps")
    steps, known = data.scoring_steps(maps)
    unbiased = maps.add_(_reconstructed(problem, steps, known))
    monitor.progress(0.8, "materials")
    noise = _reconstructed(problem, _with_random_signs(steps, problem.first_slice), known)
    maps = prior.filtered(unbiased)
    maps.add_(prior.filtered(unbiased - maps))  # gives small regions back what the first filtering spread around them
    return MaterialFit(maps.mul_(support), unbiased, noise)


def _reconstructed(problem: Problem, steps: Tensor, known: Tensor) -> Tensor:
    """A⁺ of `steps`, whose unknown rays it interpolates in place."""
    fill_gaps(steps, known, problem.orbit.order)
    return problem.inverse(steps, known)


def _with_random_signs(steps: Tensor, first_slice: int) -> Tensor:
    """The last steps are the data's noise. With random signs they are another draw of it (a wild bootstrap)."""
    rng = np.random.default_rng(abs(first_slice))
    for one in steps:
        one.mul_(torch.from_numpy(2 * rng.integers(2, size=one.shape, dtype=np.int8) - 1).to(one.device))
    return steps


def _guide(problem: Problem, volume: Tensor) -> Tensor:
    """The strongest spectral components of the bins, over tissue's value in the first."""
    noise = problem.noise_model
    mixing = noise.basis[:_GUIDE_CHANNELS] / noise.sigma / np.linalg.norm(noise.level / noise.sigma)
    return torch.tensordot(volume.new_tensor(mixing), volume, dims=1)


def _cell(problem: Problem, bins: list[int], model: SpectralModel) -> int:
    """Return the prior's cell in voxels, which grows with the noise of the least certain material."""
    noise = problem.noise_model
    matrix = model.mean_attenuation
    single_slice = problem.grid.slab(0, 1)  # the same in every task
    deviations = mean_noise(noise, problem.sampling, single_slice)[bins].clip(min=1e-12)
    uncertainty = np.linalg.norm(np.linalg.pinv(matrix / deviations[:, None]), axis=1)
    worst = np.max(uncertainty * np.linalg.norm(matrix, axis=0)) / np.linalg.norm(noise.level[bins])
    return int(np.clip(round((_CELL_PER_NOISE * worst) ** (2 / 3)), *_CELLS))
