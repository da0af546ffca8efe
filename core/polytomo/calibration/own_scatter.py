"""The scatter of the slabs or the phantom that a calibration is fitted to.

To first order, a thin object at the distance d before the detector scatters into the pixel at r

    s(r) = ∫ q(r′) · P(θ) · cos³θ / d² dr′,   with tan θ = |r − r′| / d

q is the primary beam at r′ times its line integral of the scattering coefficient, and P the chance of a direction.
Compton scattering is taken to follow Thomson's law with Klein and Nishina's gain in the forward direction, and
Rayleigh scattering to be a lobe that narrows with the energy. Further orders grow with the object's thickness.

The fit finds the amount. It may also change these parts' shares, and flatten the field, as a wider beam does.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from polytomo.geometry import Geometry

SCATTER_PARAMETERS = 6
# further orders over the first, per scattering depth; and per logarithm of the energy
_FURTHER = 0.8
_SOFTENING = 1.4
# Deviations of Rayleigh's share, the field's flattening, the two numbers above, and Rayleigh's slope in energy.
_DEVIATIONS = np.array([0.3, 0.4, 0.3, 0.5, 0.3])
_ELECTRON_KEV = 511.0
_LOBE_KEV_RADIANS = 11.0  # Rayleigh scattering in light elements has half of its photons within this over the energy.
_NODE_ROWS = 5
_NODE_COLUMNS = 48
_SOURCE_ROWS = 16


def scatter_amounts(parameters: np.ndarray) -> np.ndarray:
    """Return the factors on the fields, from parameters whose prior is the standard normal distribution."""
    return np.asarray(parameters[0] * np.r_[1, _DEVIATIONS * parameters[1:]])


def node_columns(columns: int) -> np.ndarray:
    """Return the columns at which the scatter is worked out, and from which it comes."""
    return np.linspace(0, columns - 1, min(columns, _NODE_COLUMNS))


@dataclass(frozen=True)
class OwnScatter:
    fields: np.ndarray  # (field, bin, scene, row, column) on a coarse grid, as shares of the flat
    pixels: tuple[int, int]

    @classmethod
    def of(cls, geometry: Geometry, sources: np.ndarray, flat: np.ndarray, kev: np.ndarray, depths: np.ndarray) -> Self:
        """`sources` (process, bin, scene, column) are q over the `flat` (bin, column), for Rayleigh and then Compton.

        `kev` (bin,) are the mean energies, and `depths` (scene,) the mean line integrals of Compton scattering.
        """
        _, rows, columns = geometry.shape
        height, width = np.multiply((rows, columns), geometry.detector.pixel_mm)
        # A parallel beam states no distance, and a virtual detector may stand on the axis.
        gap = max(float(np.median(np.hypot(*geometry.center[:, :2].T))), geometry.field_radius_mm)
        across = np.linspace(-width / 2, width / 2, flat.shape[1])
        up = np.linspace(-height / 2, height / 2, min(rows, _NODE_ROWS)) * (rows > 1)
        from_up = ((np.arange(_SOURCE_ROWS) + 0.5) / _SOURCE_ROWS - 0.5) * height
        # (source's row, row, column, source's column)
        squared = ((up - from_up[:, None])[..., None, None] ** 2 + (across[:, None] - across) ** 2) / gap**2
        steradians = width * height / (len(across) * _SOURCE_ROWS * gap**2) * (1 + squared) ** -1.5
        compton = (3 / (16 * np.pi) * (1 + 1 / (1 + squared)) * steradians).sum(axis=0)
        lobes = (_LOBE_KEV_RADIANS / kev) ** 2
        rayleigh = np.stack([(lobe / np.pi / (lobe + squared) ** 2 * steradians).sum(axis=0) for lobe in lobes])
        emitted = sources * flat[:, None]
        narrow = np.einsum("brcq,bsq->bsrc", rayleigh, emitted[0], optimize=True)
        broad = np.einsum("rcq,bsq->bsrc", compton, emitted[1], optimize=True)
        broad *= 1 + 2 * kev[:, None, None, None] / _ELECTRON_KEV
        # Photons that scatter again have lost more energy, so the low bins get more of them.
        softer = np.log(kev.mean() / kev)[:, None, None, None]
        further = broad * depths[:, None, None]
        whole = narrow + broad + further * (_FURTHER + _SOFTENING * softer)
        level = whole.mean(axis=(2, 3), keepdims=True) - whole
        fields = np.stack([whole, narrow, level, further, further * softer, narrow * softer])
        return cls((fields / flat[:, None, None]).astype(np.float32), (rows, columns))

    def at(self, where: np.ndarray) -> np.ndarray:
        """Return (field, bin, …) for rays whose scene, row and column are `where`."""
        scene = where[0].astype(int)
        cells = []
        for place, pixels, nodes in zip(where[1:], self.pixels, self.fields.shape[3:], strict=True):
            node = place * (nodes - 1) / max(pixels - 1, 1)
            share = (node % 1).astype(np.float32)
            cells.append([(node.astype(int), 1 - share), (np.ceil(node).astype(int).clip(max=nodes - 1), share)])
        return np.asarray(sum(self.fields[:, :, scene, r, c] * (a * b) for r, a in cells[0] for c, b in cells[1]))
