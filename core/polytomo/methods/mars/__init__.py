"""The MARS pipeline: a structural prior, deep iterative refinement from it, and tuning."""

from typing import Literal

from pydantic import Field

from polytomo.errors import InputError
from polytomo.geometry import Grid, Orbit
from polytomo.methods.declaration import Method
from polytomo.methods.parameters import Iterations, Needs, Output, Parameters, Share, Strength, WeightsName
from polytomo.networks.weights import DEFAULT, Weights, find_weights


class Mars(Parameters):
    preset: Literal["default", "paper"] = Field(
        "default", description="paper: the paper's steps and counts; far slower"
    )
    iterations: Iterations | None = Field(None, description="Of the refinement. Default: 2 to 4, by the noise")
    strength: Strength = 1.0
    gamma: Share | None = Field(None, description="VSR-Net's share in each iteration. Default: 1, and 0.8 in the paper")
    prior: bool = Field(True, description="false starts each bin from its own back-projection")
    tuning: bool = Field(True, description="false skips RFCAN, and the passes over the data after it")
    mix: Share | None = Field(
        None, description="The share of the last passes over the data. Default: 1, and 0.5 in the paper"
    )
    seed: int = Field(0, ge=0, lt=2**32, description="Of the flips and turns")
    keep_stages: bool = Field(False, description="Also publish the images prior and refined")
    vsr_weights: WeightsName = DEFAULT
    rfcan_weights: WeightsName = DEFAULT

    def needs(self, bins: int) -> Needs:
        paper = self.preset == "paper"
        rounds = self.iterations or (30 if paper else 2)
        return Needs(
            halo=8,
            alignment=8,
            volumes=2.3 + 2 * self.keep_stages + (4 if paper else 2 if rounds > 2 else 0),
            sinograms=2.3 if paper else 1.1,
            lone_volumes=7,
            lone_sinograms=4,
            between=(3.2, 0.7, 280),
            passes=(25 if paper else 8) * rounds,
        )

    def weights(self) -> dict[str, Weights]:
        names = {"vsr": self.vsr_weights} | ({"rfcan": self.rfcan_weights} if self.tuning else {})
        return {network: find_weights(network, name) for network, name in names.items()}

    def check(self, bins: int, orbit: Orbit, grid: Grid) -> None:
        rfcan = self.weights().get("rfcan")
        if rfcan and rfcan.record.get("bins", bins) != bins:
            raise InputError(
                f"the weights {self.rfcan_weights} are for {rfcan.record['bins']} bins; the scan has {bins}"
            )

    def clips_negatives(self) -> bool:
        return True

    def outputs(self, bins: int) -> dict[str, Output]:
        stages = ("prior", "refined") if self.keep_stages else ()
        return super().outputs(bins) | dict.fromkeys(stages, Output.attenuation(bins))


METHOD = Method(f"{__name__}.solver", Mars, "Structural prior, VSR-Net refinement and RFCAN tuning: the best picture")
