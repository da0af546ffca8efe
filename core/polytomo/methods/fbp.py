"""Filtered back-projection."""

from polytomo.methods.parameters import Fbp
from polytomo.methods.problem import Problem, Shared, Solution
from polytomo.monitor import Monitor


def solve(problem: Problem, params: Fbp, shared: Shared, monitor: Monitor) -> Solution:
    monitor.progress(0, "fbp")
    return Solution(problem.fbp(window=params.filter, cutoff=params.cutoff, hold=False))
