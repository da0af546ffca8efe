"""SIRT with ordered subsets, from a smooth filtered back-projection."""

from pydantic import ConfigDict, Field

from polytomo.methods.declaration import Method
from polytomo.methods.parameters import Iterations, Needs, Parameters


class SirtParameters(Parameters):
    model_config = ConfigDict(title="Sirt")

    iterations: Iterations = Field(12, description="Iterations over all views")
    subsets: int | None = Field(None, ge=1, le=1024, description="Default: 15 views per turn in each, and at most 8")
    nonnegative: bool = Field(False, description="Clip at zero: it helps with few angles, but lifts noisy air")

    def needs(self, bins: int) -> Needs:
        return Needs(halo=4, volumes=2, sinograms=1, lone_volumes=3, lone_sinograms=3, passes=1.5 * self.iterations)

    def clips_negatives(self) -> bool:
        return self.nonnegative


METHOD = Method(f"{__name__}.solver", SirtParameters, "Simultaneous iterative reconstruction, with no prior")
