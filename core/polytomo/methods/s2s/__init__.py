"""Spectral2Spectral of Guo et al.: SIRT alternates with a U-Net that learns from the scan's own noise."""

from pydantic import Field

from polytomo.methods.declaration import Method
from polytomo.methods.parameters import Iterations, Learning, Needs


class S2s(Learning):
    iterations: Iterations = Field(6, description="Alternations of SIRT and the network")

    def needs(self, bins: int) -> Needs:
        passes = 6 * self.iterations + 25
        return Needs(halo=4, volumes=5, sinograms=2.3, lone_volumes=7, lone_sinograms=4, fixed_mb=350, passes=passes)


METHOD = Method(f"{__name__}.solver", S2s, "SIRT with a denoiser that learns from the scan's own noise")
