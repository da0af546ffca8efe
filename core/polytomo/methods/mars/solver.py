"""The MARS pipeline: a structural prior, deep iterative refinement from it, and tuning."""

from collections.abc import Callable

import torch
from torch import Tensor

from polytomo.methods.iterating import Iteration
from polytomo.methods.mars import Mars, paper, tuning
from polytomo.methods.mars.finishing import as_voxel_means, without_negatives
from polytomo.methods.mars.limits import outside_training
from polytomo.methods.mars.prior import Summed
from polytomo.methods.mars.refinement import Refinement, rounds_for, turn_for
from polytomo.methods.mars.restoring import restore
from polytomo.methods.preparation import Overview, Preparation
from polytomo.methods.problem import Problem, Shared, Solution
from polytomo.monitor import Monitor
from polytomo.networks.precision import for_speed
from polytomo.networks.rfcan import Rfcan
from polytomo.networks.storing import load_network
from polytomo.networks.vsr import VsrNet
from polytomo.noise.voxel import voxel_snr
from polytomo.runtime import release_memory
from polytomo.solvers.resampling import smoothed
from polytomo.solvers.sirt import Sirt

PRIOR_ENDS, REFINEMENT_ENDS = 0.2, 0.8  # shares of the work
STACK_CONTRAST = 6  # a stack of slices needs so many times a single one's contrast to gain from a further round


def prepare(overview: Overview, params: Mars, monitor: Monitor) -> Preparation:
    contrast = float(voxel_snr(overview.noise_model, overview.grid, overview.sampling)[0])
    rounds = rounds_for(contrast if overview.grid.shape[0] == 1 else contrast / STACK_CONTRAST)
    usual = {"iterations": rounds, "gamma": 1.0, "mix": 0.0 if _has_own_look(params) else 1.0}
    preset = paper.DEFAULTS if params.preset == "paper" else usual
    chosen = {name: value for name, value in preset.items() if getattr(params, name) is None}
    warnings = outside_training(overview, params.weights()["vsr"], contrast)
    return Preparation(params.model_copy(update=chosen), warnings=list(warnings))


def solve(problem: Problem, params: Mars, shared: Shared, monitor: Monitor) -> Solution:
    assert params.iterations is not None and params.gamma is not None
    device, as_paper = problem.values.device, params.preset == "paper"
    refining = monitor.part(PRIOR_ENDS, REFINEMENT_ENDS)
    loop = Iteration(refining, device, lambda: _start(problem, params, monitor.part(0, PRIOR_ENDS)))
    network = for_speed(load_network(VsrNet, params.weights()["vsr"], device))
    refinement = Refinement(
        problem, network, loop.state["noisy"], loop.state["estimate"], params.strength, params.gamma
    )
    sirt = Sirt(problem.projector, problem.values, problem.usable, problem.support()) if as_paper else None
    for index in loop.until(params.iterations, "refinement"):
        tick = _ticker(refining.part(index / params.iterations, (index + 1) / params.iterations), "refinement")
        if sirt:
            paper.refine_each_bin(refinement, sirt, loop.state["x"], turn_for(params.seed, index), tick)
        elif index < refinement.trained_rounds or not params.strength:
            if index + 1 == refinement.trained_rounds < params.iterations:
                loop.state["before"] = refinement.estimate.clone()
            refinement.round(index, params.seed, tick)
        else:
            refinement.repeat(loop.state["before"], index, params.seed, tick)
    rounds = 0 if as_paper else min(params.iterations, refinement.trained_rounds)
    stages = {}
    if params.keep_stages:
        refined = without_negatives(as_voxel_means(refinement.estimate.clone(), problem, rounds), problem, False)
        stages = {"prior": loop.state["prior"], "refined": refined}
    if _has_own_look(params):  # it learned from published volumes
        as_voxel_means(refinement.estimate, problem, rounds)
        rounds = 0
    if params.tuning:
        _tune(refinement, params, sirt, monitor.part(REFINEMENT_ENDS, 1))
    restored = bool(params.tuning and params.mix and not as_paper)
    return Solution(without_negatives(as_voxel_means(refinement.estimate, problem, rounds), problem, restored), stages)


def _has_own_look(params: Mars) -> bool:
    """Whether RFCAN's weights are a site's, which change the values on purpose."""
    return params.tuning and "bins" in params.weights()["rfcan"].record


def _start(problem: Problem, params: Mars, monitor: Monitor) -> dict[str, Tensor]:
    monitor.progress(0, "prior")
    if not params.prior:
        noisy = problem.fbp()
        estimate, prior = smoothed(noisy), noisy.clone()
    else:
        summed, as_paper = Summed(problem), params.preset == "paper"
        structure = (
            summed.reconstruct_by_sirt(paper.PRIOR_ITERATIONS, monitor) if as_paper else summed.reconstruct(monitor)
        )
        monitor.progress(0.8, "prior")
        noisy, estimate = (summed.ratios * structure,) * 2 if as_paper else summed.starts(structure)
        prior = summed.ratios * structure if params.keep_stages else structure
    state = {"noisy": noisy, "estimate": estimate} | ({"prior": prior} if params.keep_stages else {})
    return state | ({"x": noisy.clone(), "estimate": noisy.clone()} if params.preset == "paper" else {})


def _tune(refinement: Refinement, params: Mars, sirt: Sirt | None, monitor: Monitor) -> None:
    weights, tuned = params.weights()["rfcan"], refinement.estimate
    network = load_network(Rfcan, weights, tuned.device)
    with torch.no_grad():
        if _has_own_look(params):
            tuning.tune_bins(refinement, network, _ticker(monitor.part(0, 0.5), "tuning"))
        else:
            tuning.tune_components(refinement, for_speed(network), _ticker(monitor.part(0, 0.5), "tuning"))
    release_memory()
    monitor.progress(0.5, "tuning")
    if params.mix and sirt:
        tuned.lerp_(paper.more_sirt(sirt, refinement.noisy.copy_(tuned), monitor.part(0.5, 1)), params.mix)
    elif params.mix:
        restore(refinement, params.mix)


def _ticker(monitor: Monitor, stage: str) -> Callable[[float], None]:
    return lambda share: monitor.progress(share, stage)
