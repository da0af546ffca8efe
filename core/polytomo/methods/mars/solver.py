"""MARS in its four stages: the prior, the refinement with VSR-Net, the tuning with RFCAN, and data consistency."""

from torch import Tensor

from polytomo.methods.mars import Mars, paper, prior, tuning
from polytomo.methods.mars.consistency import make_consistent
from polytomo.methods.mars.limits import warnings_for
from polytomo.methods.mars.refinement import Refinement
from polytomo.methods.mars.settings import Schedule, Settings
from polytomo.methods.preparation import Overview, Preparation
from polytomo.methods.problem import Problem, Shared, Solution
from polytomo.methods.steps import Steps
from polytomo.monitor import Monitor
from polytomo.networks.precision import for_speed
from polytomo.networks.storing import load_network
from polytomo.networks.vsr import VsrNet

PRIOR_ENDS, REFINEMENT_ENDS, TUNING_ENDS = 0.2, 0.8, 0.9  # shares of the work, for the progress


def prepare(overview: Overview, params: Mars, monitor: Monitor) -> Preparation:
    """Fill in the parameters that were left to the preset or to the scan."""
    settings = Settings.of(params.weights()["vsr"].record)
    schedule = Schedule.of(settings, overview.noise_model, overview.sampling, overview.orbit, overview.grid)
    keeps_vendors_values = params.harmonises() and params.look == "smooth"
    usual = {"iterations": schedule.iterations, "gamma": 1.0, "mix": 0.0 if keeps_vendors_values else 1.0}
    preset = paper.DEFAULTS if params.preset == "paper" else usual
    chosen = {name: value for name, value in preset.items() if getattr(params, name) is None}
    return Preparation(params.model_copy(update=chosen), schedule.to_shared(), list(warnings_for(overview, params)))


def solve(problem: Problem, params: Mars, shared: Shared, monitor: Monitor) -> Solution:
    assert params.iterations is not None and params.gamma is not None and params.mix is not None
    steps, refinement = Steps(monitor, problem.values.device), _refinement(problem, params, shared)
    state, as_paper = steps.state, params.preset == "paper"

    _start(refinement, params, steps.part(0, PRIOR_ENDS))
    refine = paper.refine if as_paper else Refinement.run
    refine(refinement, params.iterations, steps.part(PRIOR_ENDS, REFINEMENT_ENDS))
    if params.keep_stages and steps.part(REFINEMENT_ENDS, 1).due(tuning.STAGE):
        state["refined"] = _clipped(state["estimate"].clone(), problem, refinement.nonnegative)

    # The networks never saw a negative object, so such a scan gets the look that relies on them the least.
    natural, last = params.look == "natural" or not refinement.nonnegative, steps.part(TUNING_ENDS, 1)
    if params.tuning:
        tuning.tune(refinement, params.weights()["rfcan"], steps.part(REFINEMENT_ENDS, TUNING_ENDS))
    if params.mix and params.tuning and as_paper:
        paper.mix_with_sirt(problem, params.mix, last)
    elif params.mix and (params.tuning or natural):
        make_consistent(refinement, params.mix, natural, last)

    stages = {name: state[name] for name in ("prior", "refined") if params.keep_stages}
    return Solution(_clipped(state["estimate"], problem, refinement.nonnegative and not natural), stages)


def _refinement(problem: Problem, params: Mars, shared: Shared) -> Refinement:
    assert params.gamma is not None
    weights, model = params.weights()["vsr"], problem.noise_model
    network, settings = for_speed(load_network(VsrNet, weights, problem.values.device)), Settings.of(weights.record)
    # A job that an earlier version prepared has no schedule.
    schedule = (
        Schedule.from_shared(shared)
        if shared
        else Schedule.of(settings, model, problem.sampling, problem.orbit, problem.grid)
    )
    return Refinement(problem, network, settings, schedule, params.strength, params.gamma, params.seed)


def _start(refinement: Refinement, params: Mars, steps: Steps) -> None:
    """Leave each bin's start in the state as `noisy`, and the `prior` at each bin's scale if it is to be published."""
    problem, state = refinement.problem, steps.state
    if params.prior and params.preset == "paper":
        paper.start_from_prior(problem, steps)
    elif params.prior:
        prior.start_from_prior(problem, refinement.settings, refinement.schedule, steps)
    elif steps.due(prior.STAGE):
        state["noisy"] = problem.fbp()
    if steps.due(prior.STAGE, 1):
        structure = state.pop("prior", None)
        if params.keep_stages:
            state["prior"] = state["noisy"].clone() if structure is None else prior.Summed(problem).ratios * structure


def _clipped(x: Tensor, problem: Problem, nonnegative: bool) -> Tensor:
    """Set x to zero outside the field of view, and where it is negative if it must not be."""
    return (x.clamp_(min=0) if nonnegative else x).mul_(problem.support())
