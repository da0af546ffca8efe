"""The steps and counts of Li et al., "Deep Few-view High-resolution Photon-counting Extremity CT at Halved Dose".

Each bin is refined alone, from the prior, by steps along SIRT's gradient. β and μ are in that gradient's units.
"""

from functools import partial

import torch
from torch import Tensor

from polytomo.methods.mars import prior, tuning
from polytomo.methods.mars.denoiser import STAGE, Pair, denoise
from polytomo.methods.mars.refinement import Refinement
from polytomo.methods.problem import Problem
from polytomo.methods.steps import Steps
from polytomo.networks.patches import turn_for
from polytomo.projection.projector import Projector
from polytomo.solvers.resampling import doubled, smoothed
from polytomo.solvers.sirt import Sirt

# All are the paper's.
DEFAULTS = {"iterations": 30, "gamma": 0.8, "mix": 0.5}
PRIOR_ITERATIONS, GRADIENT_STEPS, TUNING_ITERATIONS = 80, 3, 30
MU, BETA = 0.03, 0.5


def start_from_prior(problem: Problem, steps: Steps) -> None:
    """Reconstruct the summed bins by SIRT, from nothing at half the scale and then at the full one."""
    summed, state = prior.Summed(problem), steps.state
    for level, grid in enumerate((problem.grid.coarsened((1, 2, 2)), problem.grid)):
        part, support = steps.part(level / 2, (level + 1) / 2), problem.support(grid)
        sirt = Sirt(Projector(problem.geometry, grid), summed.data.values, summed.data.weights > 0, support)
        if part.due(prior.STAGE):
            state["prior"] = (
                doubled(state["prior"], grid.shape) * support if level else summed.ratios.new_zeros(1, *grid.shape)
            )
        for _ in part.each(range(PRIOR_ITERATIONS), prior.STAGE):
            sirt.iterate(state["prior"])
    if steps.due(prior.STAGE, 1):
        state["noisy"] = summed.ratios * state["prior"]


def refine(refinement: Refinement, iterations: int, steps: Steps) -> None:
    """Iterate the paper's equations 5, 7 and 4. The state holds x, x + u as `noisy`, and z as `estimate`."""
    problem, state, sirt = refinement.problem, steps.state, _sirt(refinement.problem)
    if steps.due(STAGE):
        state["x"], state["estimate"] = state["noisy"].clone(), state["noisy"].clone()
    for index in range(iterations):
        part = steps.part(index / iterations, (index + 1) / iterations)
        if part.due(STAGE):
            x, z = state["x"], state["estimate"]
            u = state["noisy"].sub_(z)
            for _ in range(GRADIENT_STEPS):
                gradient = (x - z).add_(u)
                sirt.iterate(x, relaxation=BETA).sub_(gradient, alpha=BETA * MU)
            z.copy_(u.add_(x))
        for b, sigma in enumerate(problem.noise_model.sigma.tolist() if refinement.strength else ()):
            own = state["estimate"][b, None, problem.focus]
            turn, bins = turn_for(refinement.seed, index), len(problem.values)
            _denoise_bin(refinement, own, sigma, turn, part.part(b / bins, (b + 1) / bins))
    if steps.due(STAGE, 1):
        del state["x"]


def mix_with_sirt(problem: Problem, mix: float, steps: Steps) -> None:
    """Mix the tuned estimate with what SIRT makes of it."""
    state, sirt = steps.state, _sirt(problem)
    if steps.due(tuning.STAGE):
        state["noisy"].copy_(state["estimate"])
    for _ in steps.each(range(TUNING_ITERATIONS), tuning.STAGE):
        sirt.iterate(state["noisy"])
    if steps.due(tuning.STAGE, 1):
        state["estimate"].lerp_(state["noisy"], mix)


@torch.no_grad()
def _denoise_bin(refinement: Refinement, z: Tensor, sigma: float, turn: int, steps: Steps) -> None:
    if steps.due(STAGE):
        steps.state["denoised"] = torch.empty_like(z)
    alone = torch.cat([z, torch.zeros_like(z)])
    pair = Pair(0, False, alone, smoothed(alone), refinement.noise[None] * (sigma * refinement.strength))
    denoise(partial(refinement.network, first=True), pair, turn, steps)
    if steps.due(STAGE, 1):
        z.lerp_(steps.state.pop("denoised"), refinement.gamma)


def _sirt(problem: Problem) -> Sirt:
    return Sirt(problem.projector, problem.values, problem.usable, problem.support())
