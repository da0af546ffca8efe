"""MARS in its four stages: the prior, the refinement with VSR-Net, the tuning with RFCAN, and data consistency."""

from functools import partial

from torch import Tensor

from polytomo.methods.mars import Mars, paper
from polytomo.methods.mars.consistency import Consistency
from polytomo.methods.mars.limits import warnings_for
from polytomo.methods.mars.paper import Paper
from polytomo.methods.mars.prior import Start, Summed, start_without_prior
from polytomo.methods.mars.refinement import Refinement
from polytomo.methods.mars.settings import Schedule, Settings
from polytomo.methods.mars.state import Setup, State
from polytomo.methods.mars.tuning import tune
from polytomo.methods.preparation import Overview, Preparation
from polytomo.methods.problem import Problem, Shared, Solution
from polytomo.methods.steps import Steps, Work
from polytomo.monitor import Monitor
from polytomo.networks.precision import for_speed
from polytomo.networks.storing import load_network
from polytomo.networks.vsr import VsrNet


def prepare(overview: Overview, params: Mars, monitor: Monitor) -> Preparation:
    """Fill in the parameters that were left to the preset or to the scan."""
    settings = Settings.of(params.weights()["vsr"].record)
    schedule = Schedule.of(settings, overview)
    keeps_vendors_values = params.harmonises() and params.look == "smooth"
    usual = {"iterations": schedule.iterations, "gamma": 1.0, "mix": 0.0 if keeps_vendors_values else 1.0}
    preset = paper.DEFAULTS if params.preset == "paper" else usual
    chosen = {name: value for name, value in preset.items() if getattr(params, name) is None}
    return Preparation(params.model_copy(update=chosen), schedule.to_shared(), list(warnings_for(overview, params)))


def solve(problem: Problem, params: Mars, shared: Shared, monitor: Monitor) -> Solution:
    setup = _setup(problem, params, shared)
    steps = Steps(monitor, problem.values.device)
    state = steps.named(State)
    # The networks never saw a negative object, so such a scan gets the look that relies on them the least.
    natural = params.look == "natural" or not setup.nonnegative

    steps.part(0, 0.2).run(_start(setup, state, params), "prior")
    steps.part(0.2, 0.8).run(_refine(setup, state, params), "refinement")
    if params.tuning:
        steps.part(0.8, 0.9).run(tune(setup, state, params.weights()["rfcan"]), "tuning")
    steps.part(0.9, 1).run(_return_to_data(setup, state, params, natural), "tuning")

    stages = {"prior": state.published_prior, "refined": state.published_refined} if params.keep_stages else {}
    return Solution(_clipped(state.estimate, problem, setup.nonnegative and not natural), stages)


def _setup(problem: Problem, params: Mars, shared: Shared) -> Setup:
    assert params.gamma is not None
    weights = params.weights()["vsr"]
    network = for_speed(load_network(VsrNet, weights, problem.values.device))
    settings = Settings.of(weights.record)
    return Setup(problem, network, settings, Schedule.from_shared(shared), params.strength, params.gamma, params.seed)


def _start(setup: Setup, state: State, params: Mars) -> Work:
    def publish() -> None:
        """Keep the prior at each bin's scale."""
        state.published_prior = Summed(setup.problem).ratios * state.prior if params.prior else state.noisy.clone()

    if not params.prior:
        yield partial(start_without_prior, setup.problem, state)
    elif params.preset == "paper":
        yield from Paper(setup, state).start()
    else:
        yield from Start(setup, state).steps()
    if params.keep_stages:
        yield publish
    if params.prior:
        yield partial(delattr, state, "prior")


def _refine(setup: Setup, state: State, params: Mars) -> Work:
    def publish() -> None:
        state.published_refined = _clipped(state.estimate.clone(), setup.problem, setup.nonnegative)

    assert params.iterations is not None
    if params.preset == "paper":
        yield from Paper(setup, state).refine(params.iterations)
    else:
        yield from Refinement(setup, state).steps(params.iterations)
    if params.keep_stages:
        yield publish


def _return_to_data(setup: Setup, state: State, params: Mars, natural: bool) -> Work:
    if params.mix and params.tuning and params.preset == "paper":
        yield from Paper(setup, state).mix_with_sirt(params.mix)
    elif params.mix and (params.tuning or natural):
        yield from Consistency(setup, state).steps(params.mix, natural)


def _clipped(x: Tensor, problem: Problem, nonnegative: bool) -> Tensor:
    """Set x to zero outside the field of view, and where it is negative if it must not be."""
    return (x.clamp_(min=0) if nonnegative else x).mul_(problem.support())
