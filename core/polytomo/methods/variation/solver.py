"""The solver of the five classical baselines."""

from polytomo.methods.common.penalised import minimise
from polytomo.methods.common.strength import Channels, excess_variance, voxel_noise
from polytomo.methods.preparation import Overview, Preparation
from polytomo.methods.problem import Problem, Shared, Solution
from polytomo.methods.variation import Tv
from polytomo.monitor import Monitor


def prepare(overview: Overview, params: Tv, monitor: Monitor) -> Preparation:
    return Preparation(params, {"excess": excess_variance(overview.sample(0.5, 1))})


def solve(problem: Problem, params: Tv, shared: Shared, monitor: Monitor) -> Solution:
    monitor.progress(0, params.penalty)
    channels = Channels.bins(problem, shared["excess"])
    u = minimise(problem, channels, params.penalty, params.iterations, params.strength, monitor)
    return Solution(u.mul_(problem.per_bin(voxel_noise(problem, channels.sigma))))
