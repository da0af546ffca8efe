"""What a method may look at, and decide, once per job. It imports without torch."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from polytomo.geometry import Geometry, Grid, Orbit
from polytomo.methods.parameters import Parameters
from polytomo.noise.model import NoiseModel
from polytomo.noise.sampling import Sampling

if TYPE_CHECKING:
    from polytomo.methods.problem import Problem, Shared


@dataclass(frozen=True)
class Overview:
    geometry: Geometry
    orbit: Orbit
    grid: Grid
    noise_model: NoiseModel
    sampling: Sampling
    # sample(position, slices): a problem whose focus is about so many slices, from 0 (bottom) to 1 (top) of the volume
    sample: Callable[[float, int], "Problem"]


@dataclass(frozen=True)
class Preparation:
    params: Parameters  # with every value that was left to the method filled in
    shared: "Shared" = field(default_factory=dict)
    warnings: Sequence[str] = ()
