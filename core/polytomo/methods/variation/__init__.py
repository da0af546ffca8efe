"""The classical baselines `tv`, `huber`, `jtv`, `tnv` and `dtv`: weighted least squares with a penalty on edges."""

from typing import ClassVar

from pydantic import Field

from polytomo.methods.declaration import Method
from polytomo.methods.parameters import Iterations, Needs, Parameters, Strength


class Tv(Parameters):
    penalty: ClassVar[str] = "tv"
    iterations: Iterations = Field(40, description="Iterations over all views")
    strength: Strength = 1.0

    def needs(self, bins: int) -> Needs:
        volumes = 14.5 if self.penalty == "huber" else 10.5
        lone = 14 if self.penalty == "dtv" else 4
        return Needs(
            halo=4,
            volumes=volumes,
            sinograms=8.5,
            lone_volumes=lone,
            fixed_mb=80 if self.penalty == "tnv" else 0,
            passes=3 * self.iterations,
        )

    def clips_negatives(self) -> bool:
        return True


class Huber(Tv):
    penalty = "huber"


class Jtv(Tv):
    penalty = "jtv"


class Tnv(Tv):
    penalty = "tnv"


class Dtv(Tv):
    penalty = "dtv"


_SOLVER = f"{__name__}.solver"
TV = Method(_SOLVER, Tv, "Total variation in each bin, with rays weighted by their counts")
HUBER = Method(_SOLVER, Huber, "A Huber penalty in each bin: like tv, with softer flats")
JTV = Method(_SOLVER, Jtv, "Joint total variation: the bins share their edges")
TNV = Method(_SOLVER, Tnv, "Total nuclear variation: the bins share their edges' directions")
DTV = Method(_SOLVER, Dtv, "Directional total variation, guided by the sum of the bins")
