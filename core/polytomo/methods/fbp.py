"""Filtered back-projection."""

from typing import TYPE_CHECKING, Literal

from pydantic import Field

from polytomo.geometry import Grid, Orbit
from polytomo.methods.declaration import Method
from polytomo.methods.parameters import Needs, Parameters, require_orbit
from polytomo.methods.solution import Solution
from polytomo.monitor import Monitor

if TYPE_CHECKING:
    from polytomo.methods.problem import Problem, Shared


class Fbp(Parameters):
    filter: Literal["ramp", "shepp-logan", "cosine", "hann"] = Field("ramp", description="From sharpest to smoothest")
    cutoff: float = Field(1.0, ge=0.01, le=1, description="Where the filter ends, as a share of the Nyquist frequency")

    def needs(self, bins: int) -> Needs:
        return Needs(volumes=1, lone_sinograms=2, models_outside=False)

    def check(self, bins: int, orbit: Orbit, grid: Grid) -> None:
        require_orbit("fbp", orbit)


METHOD = Method(__name__, Fbp, "Filtered back-projection (FDK on a cone): linear, and the quickest")


def solve(problem: "Problem", params: Fbp, shared: "Shared", monitor: Monitor) -> Solution:
    monitor.progress(0, "fbp")
    return Solution(problem.fbp(window=params.filter, cutoff=params.cutoff, hold=False))
