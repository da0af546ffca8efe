"""What the engine must know of a method before it runs it: its parameters, halo, memory and outputs.

Nothing here loads torch.
"""

from dataclasses import dataclass
from typing import Annotated, ClassVar

from pydantic import Field

from polytomo.errors import InputError
from polytomo.fields import Strict
from polytomo.geometry import Grid, Orbit
from polytomo.networks.weights import Weights
from polytomo.options import MOST_ITERATIONS

Iterations = Annotated[int, Field(ge=1, le=MOST_ITERATIONS)]
Strength = Annotated[float, Field(ge=0, le=1e4, description="A factor on the strength that the scan's noise calls for")]
Share = Annotated[float, Field(ge=0, le=1)]
WeightsName = Annotated[str, Field(min_length=1, max_length=4096, description="The name of installed weights")]


VOLUME = "volume"  # the name of a method's main output


@dataclass(frozen=True)
class Needs:
    """A method's halo, memory and work.

    Memory is counted in float32 copies of the slab or of its rays, beyond the data and the projector's workspace.
    """

    halo: int = 1  # slices on each side of the kept ones that must be solved as well as they are
    alignment: int = 1  # a halo starts at a multiple of so many slices
    volumes: float = 1  # per bin
    sinograms: float = 0  # per bin
    lone_volumes: float = 0  # for the few bins that are worked on at one time, however many there are in all
    lone_sinograms: float = 0
    fixed_mb: float = 0
    # Volumes per bin, sinograms per bin and MB that are held only while nothing is projected, as by a network.
    between: tuple[float, float, float] = (0, 0, 0)
    passes: float = 1  # its work, in projections and back-projections of all bins
    models_outside: bool = True  # whether it must account for what the rays cross beside the volume


@dataclass(frozen=True)
class Output:
    """The channels of one image that a method returns, and their unit."""

    channels: tuple[str, ...]
    unit: str

    @classmethod
    def attenuation(cls, bins: int) -> "Output":
        return cls(tuple(f"bin {index}" for index in range(bins)), "1/mm")


class Parameters(Strict):
    # A subclass's fields become the job's `params` and the dashboard's form, and its docstring their description.

    def needs(self, bins: int) -> Needs:
        raise NotImplementedError

    def outputs(self, bins: int) -> dict[str, Output]:
        """Return the images that the method returns, by name. `VOLUME` is always the attenuation in each bin."""
        return {VOLUME: Output.attenuation(bins)}

    def weights(self) -> dict[str, Weights]:
        """Return the checked weights that it will load, by network."""
        return {}

    def check(self, bins: int, orbit: Orbit, grid: Grid) -> None:
        """Raise `InputError`, saying what the method needs, if it cannot do this scan."""

    def clips_negatives(self) -> bool:
        """Return whether it assumes that attenuation is never negative."""
        return False


class Learning(Parameters):
    # The parameters of a method whose U-Net learns from the scan.

    cell: ClassVar[int] = 2
    steps: int = Field(400, ge=1, le=1_000_000, description="Of the training, which is done once per job")
    strength: Strength = 1.0
    width: int = Field(32, ge=8, le=64, description="Channels of the U-Net's finest level")
    levels: int = Field(2, ge=1, le=4, description="Of the U-Net")
    seed: int = Field(0, ge=0, lt=2**32, description="Of the network's start and of the patches")

    def clips_negatives(self) -> bool:
        return True


def require_orbit(method: str, orbit: Orbit) -> None:
    """Refuse poses that filtered back-projection cannot take."""
    if not orbit.regular:
        raise InputError(f"{method} needs poses that go round a line along z; for these, use an iterative method")
