"""Material maps x from the counts N, by Poisson likelihood through the spectral model (one-step decomposition).

    min over x of  Σ_rays Σ_bins (N̄(Ax) − N · ln N̄(Ax)) + R(x)

It starts from the method's reconstructed bins, which also give the prior R its structure. Each iteration is

    δ ← F⁻¹ ∇   in each ray: Fisher's scoring step for its paths, from the likelihood's gradient ∇ and information F
    u ← x + A⁺δ   with filtered back-projection as A⁺
    x ← the prior's proximal step at u

δ is linear in the counts, so u has no bias at any dose, and A⁺ is exact for the broad errors that the start has. That
is why two iterations do what takes separable surrogates about a hundred.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from polytomo.materials.structure_prior import StructurePrior
from polytomo.methods.iterating import Iteration
from polytomo.methods.problem import Problem
from polytomo.monitor import Monitor
from polytomo.noise.roi_mean import mean_noise
from polytomo.physics import SpectralModel
from polytomo.physics.ray_fit import weighted_step
from polytomo.solvers.data_term import DataTerm
from polytomo.solvers.gaps import fill_gaps

ITERATIONS = 2
_GUIDE_CHANNELS = 3  # spectral components: tissue, bone and an agent
_CELLS, _CELL_PER_DOUBT = (
    (2, 4),
    40.0,
)  # the prior's windows grow with the 2/3 power of the noise, as FBP's mean demands
_RAYS_AT_ONCE = {"cpu": 2**14, "cuda": 2**22}  # on a CPU their energy bands must stay in the cache
_LARGEST_STEP = 10.0  # of a line integral: the prior on δ, which only keeps rays without counts finite
_MOST_SURPRISE = 30.0  # times the expected counts; more is a fault that no correction caught
_POSE_STIFFNESS, _POSE_ITERATIONS = 0.1, 12  # of the least-squares step that stands for A⁺ where FBP cannot


@dataclass(frozen=True)
class CountedRays:
    """A task's rays as (bin, view, row, column), for the bins that are decomposed."""

    counts: Tensor
    flat: Tensor  # it broadcasts to the counts
    usable: Tensor
    exterior: Tensor | None  # the line integrals of what lies around a region of interest


class MaterialFit(NamedTuple):
    """Each is (material, z, y, x) in mg/mL, and may be negative."""

    maps: Tensor  # x
    unbiased: Tensor  # u
    noise: Tensor  # a draw of u's noise


def fit_materials(
    problem: Problem, rays: CountedRays, volume: Tensor, bins: list[int], model: SpectralModel, monitor: Monitor
) -> MaterialFit:
    """`volume` holds all of the method's reconstructed bins, and `model` describes those of `bins`."""
    sigma, support = problem.noise_model.sigma[bins], problem.support()
    unmixing = volume.new_tensor(np.linalg.pinv(model.mean_attenuation / sigma[:, None]) / sigma)
    outside = 0 if rays.exterior is None else torch.tensordot(unmixing, rays.exterior, dims=1)
    prior = StructurePrior(_guide(problem, volume), _cell(problem, bins, model))

    def start() -> dict[str, Tensor]:
        return {"maps": prior.filtered(torch.tensordot(unmixing, volume[bins], dims=1)).mul_(support)}

    def scored(maps: Tensor) -> tuple[Tensor, Tensor]:
        return _scoring_steps(model, rays, problem.projector.forward(maps).add_(outside))

    loop = Iteration(monitor.part(0, 0.4), volume.device, start)
    for _ in loop.until(ITERATIONS - 1, "materials"):
        maps = loop.state["maps"]
        loop.state["maps"] = prior.filtered(maps.add_(_reconstructed(problem, *scored(maps)))).mul_(support)
    monitor.progress(0.4, "materials")
    steps, known = scored(maps := loop.state.pop("maps"))
    unbiased = maps.add_(_reconstructed(problem, steps, known))
    monitor.progress(0.8, "materials")
    noise = _reconstructed(problem, _with_random_signs(steps, problem.first_slice), known)
    maps = prior.filtered(unbiased)
    maps.add_(prior.filtered(unbiased - maps))  # gives small regions back what the first filtering spread around them
    return MaterialFit(maps.mul_(support), unbiased, noise)


def _scoring_steps(model: SpectralModel, rays: CountedRays, paths: Tensor) -> tuple[Tensor, Tensor]:
    """Turns the `paths` (material, view, row, column) into δ in place, and says which rays have enough bins for it."""
    ridge = ((model.mean_attenuation.mean(axis=0) / _LARGEST_STEP) ** 2).tolist()
    step = max(1, _RAYS_AT_ONCE.get(paths.device.type, 2**14) // paths[0, 0].numel())
    flat = rays.flat.expand_as(rays.counts)
    for views in (slice(start, start + step) for start in range(0, paths.shape[1], step)):
        transmission, slopes = model.linearised(paths[:, views])
        expected = _partial_volume_gain(transmission).mul_(transmission).mul_(flat[:, views])
        residuals = 1 - (rays.counts[:, views] / expected).clamp_(max=_MOST_SURPRISE)
        paths[:, views] = torch.stack(weighted_step(slopes, expected * rays.usable[:, views], residuals, ridge))
    return paths, rays.usable.sum(dim=0, keepdim=True, dtype=torch.uint8) >= len(paths)


def _partial_volume_gain(transmission: Tensor) -> Tensor:
    """A pixel averages the counts over its width, not their logarithm. So at a bone's edge it counts more than the mean
    path lets pass, most of all in the low bins, which would read as a contrast agent.
    """
    gain = torch.ones_like(transmission)
    half_slope = (transmission[..., 2:] / transmission[..., :-2]).log_() / 4
    gain[..., 1:-1] += half_slope.square_().clamp_(max=1) / 6  # sinh(h)/h
    return gain


def _reconstructed(problem: Problem, steps: Tensor, known: Tensor) -> Tensor:
    """A⁺ of `steps`, whose unknown rays it interpolates in place."""
    fill_gaps(steps, known, problem.orbit.order)
    if problem.orbit.regular:
        return problem.fbp(steps)
    data = DataTerm(problem.projector, steps, known.float().expand_as(steps), problem.sampling)
    return data.proximal(steps.new_zeros(len(steps), *problem.grid.shape), _POSE_STIFFNESS, _POSE_ITERATIONS)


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
    """From how much of tissue's attenuation the noise of a small region's mean lets the worst material take."""
    noise, matrix = problem.noise_model, model.mean_attenuation
    single_slice = problem.grid.slab(0, 1)  # the same in every task
    deviations = mean_noise(noise, problem.sampling, single_slice)[bins].clip(min=1e-12)
    uncertainty = np.linalg.norm(np.linalg.pinv(matrix / deviations[:, None]), axis=1)
    doubt = np.max(uncertainty * np.linalg.norm(matrix, axis=0)) / np.linalg.norm(noise.level[bins])
    return int(np.clip(round((_CELL_PER_DOUBT * doubt) ** (2 / 3)), *_CELLS))
