"""A method's declaration, through which the engine calls its solver. It imports without the solver."""

from dataclasses import dataclass, replace
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType
from typing import TYPE_CHECKING

from polytomo.methods.parameters import Parameters
from polytomo.methods.preparation import Overview, Preparation
from polytomo.methods.solution import Solution
from polytomo.monitor import Monitor

if TYPE_CHECKING:
    from polytomo.methods.problem import Problem, Shared

BOTH_SIGNS = (
    "The line integrals have both signs, as in a difference image or under a flat that is too dim. This method assumes "
    "that attenuation is never negative, so negative regions and those near them are wrong: use fbp or sirt."
)


@dataclass(frozen=True)
class Method:
    """`module` has `solve(problem, params, shared, monitor) -> Solution`.

    If the method must decide or learn anything once for all segments, the module also has
    `prepare(overview, params, monitor) -> Preparation`.
    """

    module: str  # its full name, or a name within `polytomo.methods`
    params: type[Parameters]
    summary: str

    def load(self) -> ModuleType:
        """Import the solver's module."""
        within = f"polytomo.methods.{self.module}"
        return import_module(within if "." not in self.module and find_spec(within) else self.module)

    def prepare(self, overview: Overview, params: Parameters, monitor: Monitor) -> Preparation:
        """Run the module's `prepare`, if it has one, and warn of data that the method cannot fit."""
        module = self.load()
        found = module.prepare(overview, params, monitor) if hasattr(module, "prepare") else Preparation(params)
        if overview.noise_model.both_signs and params.clips_negatives():
            return replace(found, warnings=[*found.warnings, BOTH_SIGNS])
        return found

    def solve(self, problem: "Problem", params: Parameters, shared: "Shared", monitor: Monitor) -> Solution:
        """Run the module's `solve`, and check that it returns what it declared."""
        solution: Solution = self.load().solve(problem, params, shared, monitor)
        solution.check(params.outputs(len(problem.values)), problem.grid.shape)
        return solution
