"""What the engine must know of a method before it runs it: its parameters, halo and memory. No torch is loaded."""

from dataclasses import dataclass
from typing import Annotated, ClassVar, Literal

from pydantic import Field

from polytomo.errors import InputError
from polytomo.fields import Strict
from polytomo.geometry import Grid, Orbit
from polytomo.networks.weights import DEFAULT, Weights, find_weights
from polytomo.options import MOST_ITERATIONS

Iterations = Annotated[int, Field(ge=1, le=MOST_ITERATIONS)]
Strength = Annotated[float, Field(ge=0, le=1e4, description="A factor on the strength that the scan's noise calls for")]
Share = Annotated[float, Field(ge=0, le=1)]
WeightsName = Annotated[str, Field(min_length=1, max_length=4096, description="The name of installed weights")]


@dataclass(frozen=True)
class Needs:
    """Memory is counted in float32 copies, beyond the data themselves and the projector's workspace."""

    halo: int = 1  # slices on each side of the kept ones that must be solved as well as they
    alignment: int = 1  # a halo starts at a multiple of so many slices
    volumes: float = 1  # of the slab, for each bin
    sinograms: float = 0  # of its rays, for each bin
    lone_volumes: float = 0  # of one bin's slab, however many bins there are
    lone_sinograms: float = 0
    fixed_mb: float = 0
    between: tuple[float, float, float] = (
        0,
        0,
        0,
    )  # volumes and sinograms a bin, and MB, only while nothing is projected
    passes: float = 1  # its work, in projections and back-projections of all bins
    models_outside: bool = True  # whether it must account for what the rays cross beside the volume


class Parameters(Strict):
    def needs(self, bins: int) -> Needs:
        raise NotImplementedError

    def weights(self) -> dict[str, Weights]:
        """The checked weights that it will load, by network."""
        return {}

    def check(self, bins: int, orbit: Orbit, grid: Grid) -> None:
        """Raises `InputError`, saying what it needs, if it cannot do this scan."""


class Fbp(Parameters):
    filter: Literal["ramp", "shepp-logan", "cosine", "hann"] = Field("ramp", description="From sharpest to smoothest")
    cutoff: float = Field(1.0, ge=0.01, le=1, description="Where the filter ends, as a share of the Nyquist frequency")

    def needs(self, bins: int) -> Needs:
        return Needs(volumes=1, lone_sinograms=2, models_outside=False)

    def check(self, bins: int, orbit: Orbit, grid: Grid) -> None:
        _check_orbit("fbp", orbit)


class Sirt(Parameters):
    iterations: Iterations = Field(12, description="Passes over all views")
    subsets: int | None = Field(None, ge=1, le=1024, description="Default: 15 views a turn in each, and at most 8")
    nonnegative: bool = Field(False, description="Clip at zero: it helps with few angles, but lifts noisy air")

    def needs(self, bins: int) -> Needs:
        return Needs(halo=4, volumes=2, sinograms=1, lone_volumes=3, lone_sinograms=3, passes=1.5 * self.iterations)


class Tv(Parameters):
    penalty: ClassVar[str] = "tv"
    iterations: Iterations = Field(40, description="Passes over all views")
    strength: Strength = 1.0

    def needs(self, bins: int) -> Needs:
        volumes = 14.5 if self.penalty == "huber" else 10.5
        lone = 14 if self.penalty == "dtv" else 4
        return Needs(halo=4, volumes=volumes, sinograms=8.5, lone_volumes=lone, passes=3 * self.iterations)


class Huber(Tv):
    penalty = "huber"


class Jtv(Tv):
    penalty = "jtv"


class Tnv(Tv):
    penalty = "tnv"


class Dtv(Tv):
    penalty = "dtv"


class Mars(Parameters):
    preset: Literal["default", "paper"] = Field(
        "default", description="paper: the paper's steps and counts; far slower"
    )
    iterations: Iterations | None = Field(None, description="Rounds of refinement. Default: 2 to 4, by the noise")
    strength: Strength = 1.0
    gamma: Share | None = Field(None, description="VSR-Net's share in each round. Default: 1, and 0.8 in the paper")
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


class Uconnect(Parameters):
    form: Literal["reconstruct", "denoise"] = Field(
        "reconstruct", description="denoise works on the filtered back-projection, and projects nothing"
    )
    iterations: Iterations = Field(2, description="Rounds of L-BFGS on the latent image and SQS on the bins")
    strength: Strength = 1.0
    uconnect_weights: WeightsName = DEFAULT

    def needs(self, bins: int) -> Needs:
        passes = 4 * (self.iterations + 3) + (75 + 60 * self.iterations) / bins
        return Needs(halo=4, volumes=9, sinograms=2.3, lone_volumes=18, lone_sinograms=9, fixed_mb=200, passes=passes)

    def weights(self) -> dict[str, Weights]:
        return {"uconnect": find_weights("uconnect", self.uconnect_weights)}

    def check(self, bins: int, orbit: Orbit, grid: Grid) -> None:
        if self.form == "denoise":
            _check_orbit("uconnect's form denoise", orbit)


class Soul(Parameters):
    iterations: Iterations | None = Field(None, description="Blocks. Default: 10, and 30 on a scan with little noise")
    strength: Strength = 1.0
    soul_weights: WeightsName = DEFAULT

    def needs(self, bins: int) -> Needs:
        return Needs(
            halo=4,
            volumes=14,
            sinograms=4,
            lone_volumes=4,
            lone_sinograms=3,
            fixed_mb=150,
            passes=12 * (self.iterations or 10),
        )

    def weights(self) -> dict[str, Weights]:
        return {"soul": find_weights("soul", self.soul_weights)}


class Learning(Parameters):
    """Of a method whose U-Net learns from the scan."""

    cell: ClassVar[int] = 2
    steps: int = Field(400, ge=1, le=1_000_000, description="Of the training, which is done once a job")
    strength: Strength = 1.0
    width: int = Field(32, ge=8, le=64, description="Channels of the U-Net's finest level")
    levels: int = Field(2, ge=1, le=4, description="Of the U-Net")
    seed: int = Field(0, ge=0, lt=2**32, description="Of the network's start and of the patches")


class Low2High(Learning):
    cutoff: float | None = Field(
        None, ge=0.01, le=1, description="Of the Hann filter. Default: 0.2, and more on a scan with little noise"
    )

    def needs(self, bins: int) -> Needs:
        return Needs(halo=4, volumes=4, sinograms=1.3, lone_volumes=7, lone_sinograms=3, fixed_mb=350, passes=20)

    def check(self, bins: int, orbit: Orbit, grid: Grid) -> None:
        _check_orbit("low2high", orbit)


class S2s(Learning):
    iterations: Iterations = Field(6, description="Turns of SIRT and the network")

    def needs(self, bins: int) -> Needs:
        passes = 6 * self.iterations + 25
        return Needs(halo=4, volumes=5, sinograms=2.3, lone_volumes=7, lone_sinograms=4, fixed_mb=350, passes=passes)


def _check_orbit(method: str, orbit: Orbit) -> None:
    if not orbit.regular:
        raise InputError(f"{method} needs poses that go round a line along z; for these, use an iterative method")
