"""Fat as a tissue. Without a K edge, attenuation has two degrees of freedom, so a fit sees fat as water less some bone.

A prior on volumes tells the three apart: once bone's own volume is taken out, soft tissue is a mixture of fat and water
that fills the voxel, or it is denser water, as muscle is. A voxel that not even fat would fill holds air, and there the
prior says nothing. Porous bone would pass for fatty marrow, so marrow is sought only in an object that shows fat.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from polytomo.materials.smoothing import Planes
from polytomo.physics import density, mass_attenuation

FAT = "fat"
TISSUES = ("water", "bone")  # what is fitted in a body, besides the agents
FAT_MG_ML = 920.0
_KEV = np.linspace(30, 120, 19)  # where water and bone stand in for fat
_USUAL_KEV = 65.0  # A scan measures attenuation best near here.
_LEAST_BONE = 15.0  # mg/mL. An error of 1% in water reads as so much bone in fatty marrow.
_BONE_DEVIATIONS = 4.0  # of the fit's bone. The prior more than doubles its noise.
_AIR = 0.03  # of a voxel. With so much air the prior is half believed, and with twice as much not at all.
_FATTY = (0.8, 0.96)  # of water's attenuation: what fat reads, from pure to half water
_AROUND = 5  # voxels across the window that must agree on bone, and hold no air


class Fat(NamedTuple):
    """The fat in a slice (y, x), in mg/mL. `filling` marks how far it was set so that the voxel is full."""

    amount: Planes
    filling: Planes


class Body:
    """The model's `materials` are the `fitted` ones and then fat, if both water and bone are fitted and fat is not.

    `named` are those that get maps, and `uncertainty` (fitted material,) is the noise of a small region's mean.
    `sample` holds the fitted amounts in some slices.
    """

    def __init__(
        self, fitted: Sequence[str], named: Sequence[str], uncertainty: np.ndarray, sample: Iterable[Planes]
    ) -> None:
        names = [name.lower() for name in fitted]
        self._has_fat = FAT not in names and set(TISSUES) <= set(names)
        self.materials = (*fitted, FAT) if self._has_fat else tuple(fitted)
        # Without a map of its own, fat counts as water.
        wanted = [name.lower() for name in named]
        owners = [*names, FAT if FAT in wanted else "water"][: len(self.materials)]
        self._to_maps = np.equal.outer(wanted, owners).astype(np.float32)
        self.uncertainty = np.array([uncertainty[names.index(name)] if name in names else np.nan for name in wanted])
        self._stand_in = np.zeros(len(names), np.float32)  # the fitted amounts that attenuate as 1 mg/mL of fat does
        if self._has_fat:
            self._water, self._bone = map(names.index, TISSUES)
            self._bone_noise = float(np.nan_to_num(uncertainty[self._bone]))
            relative = np.transpose([mass_attenuation(name, _KEV) / mass_attenuation(FAT, _KEV) for name in TISSUES])
            self._stand_in[[self._water, self._bone]] = np.linalg.lstsq(relative, np.ones(len(_KEV)), rcond=None)[0]
            self._has_marrow = FAT in wanted or any(map(self._shows_fat, sample))

    def fat(self, fitted: Planes) -> Fat:
        """Find the fat in unclipped amounts (fitted material, y, x)."""
        from scipy.ndimage import maximum_filter, uniform_filter

        if not self._has_fat:
            return self.no_fat(fitted)
        water = fitted[self._water]
        bone = fitted[self._bone]
        most = (water / self._stand_in[self._water]).clip(min=0)
        to_fill = (1 - self._volume(fitted)) / self._gain
        filling = to_fill.clip(0, most)
        air = (to_fill - most).clip(min=0) * self._gain
        air = np.maximum(air, maximum_filter(air, _AROUND) / 4)

        # Where no bone stands out, the fat only makes up for negative bone, as far as a low attenuation bears it out.
        by_attenuation = density(FAT) * (1 - self._of_water(fitted)) / (1 - density(FAT) * _relative(FAT))
        boneless = np.minimum(bone / self._stand_in[self._bone], by_attenuation).clip(0, most)
        # Noise makes negative bone too, together with an agent that fat would then leave standing.
        boneless *= (-uniform_filter(bone, _AROUND) / max(2 * self._bone_noise, 1e-3) - 1).clip(0, 1)

        with_marrow = bone - self._stand_in[self._bone] * filling
        least = max(_LEAST_BONE, _BONE_DEVIATIONS * self._bone_noise)
        trust = (np.minimum(with_marrow, uniform_filter(with_marrow, _AROUND)) / least - 1).clip(0, 1)
        trust *= (1 - air / (2 * _AIR)).clip(0, 1) * self._has_marrow
        amount = boneless + trust * (filling - boneless)
        return Fat(amount.astype(np.float32), (trust * (filling == to_fill)).astype(np.float32))

    @staticmethod
    def no_fat(fitted: Planes) -> Fat:
        return Fat(*np.zeros((2, *fitted.shape[1:]), np.float32))

    def noise(self, draw: Planes, fat: Fat) -> Planes:
        """Return a draw of the model's noise for one of the fit's. Fat is as uncertain as the volume makes it."""
        if not self._has_fat:
            return draw
        of_fat = (-self._volume(draw) / self._gain).astype(np.float32)
        model = self.with_fat(draw, fat.filling * of_fat)
        model[self._water] -= (1 - fat.filling) * of_fat
        model[-1] = of_fat
        return model

    def with_fat(self, fitted: Planes, fat: Planes) -> Planes:
        """Return the amounts of all the model's materials, with this fat in place of what stood in for it."""
        return np.concatenate([fitted - self._stand_in[:, None, None] * fat, fat[None]])[: len(self.materials)]

    def as_fitted(self, amounts: Planes) -> Planes:
        """Undo `with_fat`."""
        return amounts[: len(self._stand_in)] + self._stand_in[:, None, None] * amounts[-1]

    def maps(self, amounts: Planes) -> Planes:
        """Return the named materials' maps, for the amounts of all the model's."""
        return np.tensordot(self._to_maps, amounts, 1)

    def _shows_fat(self, fitted: Planes) -> bool:
        """Tell whether some window of a slice attenuates as fat does throughout, which no edge to air does."""
        from scipy.ndimage import minimum_filter, uniform_filter

        attenuation = uniform_filter(self._of_water(fitted), 3)
        return bool(minimum_filter((_FATTY[0] < attenuation) & (attenuation < _FATTY[1]), _AROUND).any())

    def _of_water(self, amounts: Planes) -> Planes:
        """Return the tissue's attenuation as a share of water's."""
        return amounts[self._water] * _relative("water") + amounts[self._bone] * _relative("bone")

    def _volume(self, amounts: np.ndarray) -> np.ndarray:
        return np.asarray(amounts[self._water] / density("water") + amounts[self._bone] / density("bone"))

    @property
    def _gain(self) -> float:
        """The volume that 1 mg/mL of fat takes beyond what stood in for it."""
        return float(1 / FAT_MG_ML - self._volume(self._stand_in))


def _relative(material: str) -> float:
    """Return what 1 mg/mL attenuates, as a share of what water does."""
    return float(mass_attenuation(material, _USUAL_KEV) / mass_attenuation("water", _USUAL_KEV) / density("water"))
