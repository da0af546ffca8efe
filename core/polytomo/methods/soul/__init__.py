"""SOUL-Net of Chen et al., "A Sparse and Low-Rank Unrolling Network for Spectral CT Image Reconstruction"."""

from pydantic import Field

from polytomo.methods.declaration import Method
from polytomo.methods.parameters import Iterations, Needs, Parameters, Strength, WeightsName
from polytomo.networks.weights import DEFAULT, Weights, find_weights


class Soul(Parameters):
    iterations: Iterations | None = Field(
        None, description="Blocks. Default: 10, or 6 after jtv where there is little noise"
    )
    strength: Strength = 1.0
    soul_weights: WeightsName = DEFAULT

    def needs(self, bins: int) -> Needs:
        return Needs(
            halo=4,
            volumes=14,
            sinograms=9.5,
            lone_volumes=4,
            lone_sinograms=3,
            fixed_mb=150,
            passes=12 * (self.iterations or 10),
        )

    def weights(self) -> dict[str, Weights]:
        return {"soul": find_weights("soul", self.soul_weights)}

    def clips_negatives(self) -> bool:
        return True


METHOD = Method(f"{__name__}.solver", Soul, "An unrolled low-rank and sparse network: for few views")
