"""The method that the tests install as a package of its own."""

import math

from pydantic import Field

from polytomo.methods.declaration import Method
from polytomo.methods.parameters import Needs, Parameters
from polytomo.methods.solution import Solution


class Plain(Parameters):
    value: float = Field(gt=0, description="In 1/mm")
    factors: list[int] = Field([], description="They multiply the value")

    def needs(self, bins):
        return Needs(models_outside=False)


METHOD = Method(__name__, Plain, "Fills the volume with <b>one value")


def solve(problem, params, shared, monitor):
    shape = (len(problem.values), *problem.grid.shape)
    return Solution(problem.values.new_full(shape, params.value * math.prod(params.factors)))
