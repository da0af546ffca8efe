"""The MARS pipeline: a structural prior, deep iterative refinement from it, and tuning."""

from typing import Literal, Self

from pydantic import Field, model_validator

from polytomo.errors import InputError
from polytomo.geometry import Grid, Orbit
from polytomo.methods.declaration import Method
from polytomo.methods.parameters import Iterations, Needs, Output, Parameters, Share, Strength, WeightsName
from polytomo.networks.weights import DEFAULT, Weights, find_weights


class Mars(Parameters):
    preset: Literal["default", "paper"] = Field(
        "default", description="paper: the paper's steps and counts; far slower"
    )
    look: Literal["smooth", "natural"] = Field(
        "smooth", description="smooth has the least error; natural keeps low contrast and some noise texture"
    )
    iterations: Iterations | None = Field(None, description="Of the refinement. Default: 2 or 3, by the scan")
    strength: Strength = 1.0
    gamma: Share | None = Field(None, description="VSR-Net's share in each iteration. Default: 1, and 0.8 in the paper")
    prior: bool = Field(True, description="false starts each bin from its own back-projection")
    tuning: bool = Field(True, description="false skips RFCAN, and the data-consistency step after it")
    mix: Share | None = Field(
        None, description="The share of the data-consistency step. Default: 1, and 0.5 in the paper"
    )
    seed: int = Field(0, ge=0, lt=2**32, description="Of the flips and turns under which VSR-Net sees the volume")
    keep_stages: bool = Field(False, description="Also publish the images prior and refined")
    vsr_weights: WeightsName = DEFAULT
    rfcan_weights: WeightsName = DEFAULT

    @model_validator(mode="after")
    def _one_look(self) -> Self:
        if self.preset == "paper" and self.look == "natural":
            raise ValueError("look=natural replaces the paper's last step, so it does not go with preset=paper")
        return self

    def needs(self, bins: int) -> Needs:
        paper = self.preset == "paper"
        rounds = self.iterations or (30 if paper else 2)
        return Needs(
            halo=8,
            alignment=8,
            volumes=2.3 + 2 * self.keep_stages + (4 if paper else 2 if rounds > 2 else 0),
            sinograms=2.3 if paper else 1.1,
            # The prior's total variation works on one image, before the bins' own volumes are there.
            lone_volumes=max(7, 14 - 2.3 * bins),
            lone_sinograms=max(4, 12 - 1.6 * bins),
            between=(3.2 if paper else 1 + 5.5 / bins, 0.7, 280),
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

    def harmonises(self) -> bool:
        """Return whether RFCAN's weights are a site's own, which change the values to its vendor's on purpose."""
        return self.tuning and "bins" in self.weights()["rfcan"].record

    def outputs(self, bins: int) -> dict[str, Output]:
        stages = ("prior", "refined") if self.keep_stages else ()
        return super().outputs(bins) | dict.fromkeys(stages, Output.attenuation(bins))


METHOD = Method(f"{__name__}.solver", Mars, "Structural prior, VSR-Net refinement and RFCAN tuning: the best picture")
