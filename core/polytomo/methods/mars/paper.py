"""The steps and counts of Li et al., "Deep Few-view High-resolution Photon-counting Extremity CT at Halved Dose".

Each bin is refined alone, from the prior, by steps of SIRT's gradient: β and μ are in its units.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from polytomo.methods.mars.denoiser import denoise
from polytomo.methods.mars.refinement import Refinement
from polytomo.monitor import Monitor
from polytomo.solvers.resampling import smoothed
from polytomo.solvers.sirt import Sirt

DEFAULTS = {"iterations": 30, "gamma": 0.8, "mix": 0.5}
PRIOR_ITERATIONS, STEPS, TUNING_ITERATIONS = 80, 3, 30
MU, BETA = 0.03, 0.5


def refine_each_bin(refinement: Refinement, sirt: Sirt, x: Tensor, turn: int, tick: Callable[[float], None]) -> None:
    """One round of the paper's equations 5, 7 and 4. `x` is carried from round to round."""
    problem, noisy, estimate = refinement.problem, refinement.noisy, refinement.estimate
    dual = noisy.sub_(estimate)
    for _ in range(STEPS):
        pull = (x - estimate).add_(dual)
        sirt.iterate(x, relaxation=BETA).sub_(pull, alpha=BETA * MU)
    estimate.copy_(dual.add_(x))
    for index, sigma in enumerate(problem.noise_model.sigma.tolist() if refinement.strength else ()):
        tick(index / len(x))
        own = estimate[index, None, problem.focus]
        with torch.no_grad():
            denoised = denoise(
                refinement.network, own, smoothed(own), refinement.noise * -sigma, 1, turn, lambda share: None
            )
        own.lerp_(denoised, refinement.gamma)


def more_sirt(sirt: Sirt, x: Tensor, monitor: Monitor) -> Tensor:
    for iteration in range(TUNING_ITERATIONS):
        monitor.progress(iteration / TUNING_ITERATIONS, "tuning")
        sirt.iterate(x)
    return x
