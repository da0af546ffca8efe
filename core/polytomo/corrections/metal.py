"""`metal`: metal artefact reduction. This step decides whether there is metal; `metal_trace` removes it in each task.

Metal is a small, dense inclusion in lighter material that causes streaks. A steel part or a tooth is an object.
"""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import numpy as np
from pydantic import Field

from polytomo.corrections.fitting import Fitting
from polytomo.corrections.step import Step
from polytomo.fields import Strict
from polytomo.imaging.body import body_mask
from polytomo.methods.parameters import Needs
from polytomo.monitor import Monitor

if TYPE_CHECKING:
    from polytomo.corrections.metal_trace import RemovedMetal
    from polytomo.solvers.problem import Problem

# Twice the mineral of cortical bone, in water. Titanium attenuates nearly three times as much, so that the threshold
# lies a little outside its blurred edge.
_DENSEST_TISSUE_MG_ML = {"bone": 2000, "water": 400}
_OVER_TISSUE = 4.0  # Metal attenuates at least so many times as much as what lies around it.
_LARGEST_SHARE = 0.15  # of the body, in the slices that hold metal


class MetalSettings(Strict):
    threshold: float | None = Field(None, gt=0, description="In 1/mm, in the least attenuated bin: above it is metal")


@dataclass(frozen=True, eq=False, kw_only=True)
class Metal(Step):
    name = option = "metal"
    evidence = "image"
    Settings = MetalSettings
    needs = Needs(volumes=2, sinograms=3, lone_sinograms=2, passes=11)

    bin: int  # the least attenuated one
    threshold: float | None  # None where nothing tells what metal would be

    @classmethod
    def fit(cls, fitting: Fitting, settings: MetalSettings, forced: bool) -> Self | None:
        image = fitting.image
        energies = fitting.energies
        usual = None
        if image is not None and (body := body_mask(image.voxels[:, image.judged].mean(axis=0))).any():
            usual = np.median(image.voxels[:, image.judged][:, body], axis=1)
        if energies.known:
            index = int(energies.attenuation("water").argmin())
            threshold = float(
                sum(n * energies.mass_attenuation(name)[index] for name, n in _DENSEST_TISSUE_MG_ML.items())
            )
        else:
            index = 0 if usual is None else int(np.where(usual > 0, usual, np.inf).argmin())
            threshold = 0.0
        if usual is not None:
            threshold = max(threshold, _OVER_TISSUE * float(usual[index]) * (not forced or not energies.known))
        threshold = settings.threshold or threshold
        streaks = 0.0
        finer = fitting.finer_image
        if image and finer and usual is not None and _is_inclusion(image.voxels[index], threshold, usual[index]):
            from polytomo.corrections.metal_trace import try_removal  # It loads torch.

            hardened = energies.known and energies.effective_kev is None
            streaks, values = try_removal(finer, index, threshold, hardened, fitting.monitor)
            if streaks:
                fitting.use_image(replace(finer, values=values))
        if not (streaks or forced):
            return None
        return cls(
            report={"bin": index, "threshold": threshold or None},
            fault=f"Metal draws streaks of {streaks:.0%} of the tissue's attenuation." if streaks else "",
            bin=index,
            threshold=threshold or None,
        )

    def apply_to_problem(self, problem: "Problem", monitor: Monitor) -> "RemovedMetal":
        from polytomo.corrections.metal_trace import remove_metal

        threshold = self.threshold or _OVER_TISSUE * float(problem.noise_model.level[self.bin])
        return remove_metal(problem, self.bin, threshold, monitor)


STEP = Metal


def _is_inclusion(voxels: np.ndarray, threshold: float, usual: float) -> bool:
    """Tell whether some voxels (z, y, x) exceed the threshold, and are a small part of the body in their slices."""
    from scipy.ndimage import uniform_filter

    smooth = uniform_filter(voxels, (1, 2, 2))
    metal = (smooth > threshold).sum(axis=(1, 2))
    return bool(0 < metal.sum() < _LARGEST_SHARE * (smooth[metal > 0] > usual / 2).sum())
