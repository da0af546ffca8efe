"""`metal`: metal artefact reduction. This step decides what counts as metal; `metal_trace` removes it in each task."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from pydantic import Field

from polytomo.corrections.step import Fitting, Step
from polytomo.fields import Strict

# Twice the mineral of cortical bone, in water. Titanium attenuates nearly three times as much, so that the threshold
# lies a little outside its blurred edge.
_DENSEST_TISSUE_MG_ML = {"bone": 2000, "water": 400}


class MetalSettings(Strict):
    threshold: float | None = Field(None, gt=0, description="In 1/mm, in the least attenuated bin: above it is metal")


@dataclass(frozen=True, eq=False, kw_only=True)
class Metal(Step):
    name = "metal"
    Settings = MetalSettings

    bin: int | None  # the least attenuated one. Both are None where the bins' energies are not known.
    threshold: float | None

    @classmethod
    def fit(cls, fitting: Fitting, settings: MetalSettings) -> Self:
        energies = fitting.calibration.energies if fitting.calibration else fitting.scan.energies
        index, threshold = None, settings.threshold
        if energies.known:
            densest = sum(amount * energies.mass_attenuation(name) for name, amount in _DENSEST_TISSUE_MG_ML.items())
            index = int(energies.attenuation("water").argmin())
            threshold = threshold or float(np.asarray(densest)[index])
        return cls(report={"bin": index, "threshold": threshold}, bin=index, threshold=threshold)


STEP = Metal
