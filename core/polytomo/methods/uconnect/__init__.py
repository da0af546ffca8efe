"""Uconnect of Wang et al., "Synergistic Spectral CT Reconstruction with U-Nets Connecting the Energy Bins"."""

from typing import Literal

from pydantic import Field

from polytomo.geometry import Grid, Orbit
from polytomo.methods.declaration import Method
from polytomo.methods.parameters import Iterations, Needs, Parameters, Strength, WeightsName, require_orbit
from polytomo.networks.weights import DEFAULT, Weights, find_weights


class Uconnect(Parameters):
    form: Literal["reconstruct", "denoise"] = Field(
        "reconstruct", description="denoise works on the filtered back-projection, and projects nothing"
    )
    iterations: Iterations = Field(2, description="Iterations of L-BFGS on the latent image and SQS on the bins")
    strength: Strength = 1.0
    uconnect_weights: WeightsName = DEFAULT

    def needs(self, bins: int) -> Needs:
        passes = 4 * (self.iterations + 3) + (75 + 60 * self.iterations) / bins
        return Needs(halo=4, volumes=9, sinograms=2.3, lone_volumes=18, lone_sinograms=9, fixed_mb=200, passes=passes)

    def weights(self) -> dict[str, Weights]:
        return {"uconnect": find_weights("uconnect", self.uconnect_weights)}

    def check(self, bins: int, orbit: Orbit, grid: Grid) -> None:
        if self.form == "denoise":
            require_orbit("uconnect's form denoise", orbit)

    def clips_negatives(self) -> bool:
        return True


METHOD = Method(f"{__name__}.solver", Uconnect, "A U-Net draws all bins from one latent image: for low counts")
