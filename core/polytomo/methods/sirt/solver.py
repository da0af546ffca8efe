"""SIRT with ordered subsets, from a smooth filtered back-projection."""

from polytomo.methods.iterating import Iteration
from polytomo.methods.preparation import Overview, Preparation
from polytomo.methods.problem import Problem, Shared, Solution
from polytomo.methods.sirt import SirtParameters
from polytomo.monitor import Monitor
from polytomo.solvers.sirt import Sirt, ordered_subsets, subsets_for


def prepare(overview: Overview, params: SirtParameters, monitor: Monitor) -> Preparation:
    subsets = params.subsets or subsets_for(overview.orbit)
    return Preparation(params.model_copy(update={"subsets": subsets}))


def solve(problem: Problem, params: SirtParameters, shared: Shared, monitor: Monitor) -> Solution:
    monitor.progress(0, "sirt")
    subsets = ordered_subsets(problem.orbit.order, params.subsets or 1)
    sirt = Sirt(problem.projector, problem.values, problem.usable, problem.support(), subsets)
    loop = Iteration(monitor, problem.values.device, lambda: {"x": problem.fbp(window="hann")})
    x = loop.state["x"]
    for iteration in loop.until(params.iterations, "sirt"):
        # Ever shorter steps at the end settle x between the subsets, instead of on the last of them.
        sirt.iterate(x, relaxation=min(1, (params.iterations - iteration) / 3) if len(subsets) > 1 else 1)
        if params.nonnegative:
            x.clamp_(min=0)
    return Solution(x)
