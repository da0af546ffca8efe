"""The scatter of the slabs or the phantom that a calibration is fitted to.

To first order, a thin object at the distance d before the detector scatters into the pixel at r

    s(r) = ∫ q(r′) · P(θ) · cos³θ / d² dr′,   with tan θ = |r − r′| / d

q is the primary beam at r′ times its line integral of the scattering coefficient, and P the chance of a direction.
Compton scattering is taken to follow Thomson's law with Klein and Nishina's gain in the forward direction, and
Rayleigh scattering to be a lobe that narrows with the energy. Further orders grow with the object's thickness.

The fit finds the amount. It may also change these parts' shares, and flatten the field, as a wider beam does.
"""

from dataclasses import dataclass

import numpy as np

from polytomo.geometry import Geometry

SCATTER_PARAMETERS = 6
_FURTHER = 0.8  # further orders over the first, for each unit of scattering depth
_FURTHER_RECOIL = 0.7  # the 1 − cos θ that they add
# Deviations: Rayleigh's share, the field's flattening, the further orders' share, their slope in energy, the whole's.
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


class Kernels:
    """What a unit of q in each column adds to each pixel, on a coarse grid and for a tube of this spectrum."""

    def __init__(self, geometry: Geometry, kev: np.ndarray, emitted: np.ndarray) -> None:
        _, rows, columns = geometry.shape
        height, width = np.multiply((rows, columns), geometry.detector.pixel_mm)
        # A parallel beam states no distance, and a virtual detector may stand on the axis.
        gap = max(float(np.median(np.hypot(*geometry.center[:, :2].T))), geometry.field_radius_mm)
        across = np.linspace(-width / 2, width / 2, len(node_columns(columns)))
        up = np.linspace(-height / 2, height / 2, min(rows, _NODE_ROWS)) * (rows > 1)
        from_up = ((np.arange(_SOURCE_ROWS) + 0.5) / _SOURCE_ROWS - 0.5) * height
        # tan²θ, as (source's row, row, column, source's column)
        squared = ((up - from_up[:, None])[..., None, None] ** 2 + (across[:, None] - across) ** 2) / gap**2
        steradians = width * height / (len(across) * _SOURCE_ROWS * gap**2) * (1 + squared) ** -1.5
        thomson = (3 / (16 * np.pi) * (1 + 1 / (1 + squared)) * steradians).sum(axis=0)
        compton = np.multiply.outer(1 + 2 * kev / _ELECTRON_KEV, thomson)
        lobes = (_LOBE_KEV_RADIANS / kev) ** 2
        rayleigh = np.stack([(lobe / np.pi / (lobe + squared) ** 2 * steradians).sum(axis=0) for lobe in lobes])
        self._kernels = np.stack([rayleigh, compton]).reshape(2, len(kev), -1, len(across)).astype(np.float32)
        self._nodes = len(up), len(across)
        self._pixels = rows, columns
        self._kev = kev
        self._emitted = emitted
        self._recoil = float(np.average(1 - (1 + squared) ** -0.5, weights=steradians))

    def scatter(self, sources: np.ndarray, spectra: np.ndarray, flat: np.ndarray, depths: np.ndarray) -> "OwnScatter":
        """Return the scatter of `sources` (process, energy, scene, column), which are q for Rayleigh and for Compton.

        `spectra` are (bin, energy), `flat` is (bin, column), and `depths` (scene,) are those of Compton scattering.
        """
        arriving = sources.astype(np.float32) @ self._kernels.swapaxes(2, 3)
        # Compton photons count at a lower energy, and those that scatter again at a still lower one.
        parts = [(arriving[0], 0.0), (arriving[1], self._recoil), (arriving[1], self._recoil + _FURTHER_RECOIL)]
        narrow, broad, further = (
            np.tensordot(self._after_recoil(spectra, recoil), photons, axes=1).reshape(len(spectra), -1, *self._nodes)
            for photons, recoil in parts
        )
        kev = spectra @ self._kev
        softer = np.log(kev.mean() / kev)[:, None, None, None]
        further *= depths[:, None, None]
        whole = narrow + broad + further * _FURTHER
        level = whole.mean(axis=(2, 3), keepdims=True) - whole
        fields = np.stack([whole, narrow, level, further, further * softer, whole * softer])
        return OwnScatter((fields / flat[:, None, None]).astype(np.float32), self._pixels)

    def _after_recoil(self, spectra: np.ndarray, recoil: float) -> np.ndarray:
        """Return the spectra of photons that have been turned by angles whose 1 − cos θ add up to `recoil`."""
        lowered = self._kev / (1 + recoil * self._kev / _ELECTRON_KEV)
        return (
            np.array([np.interp(lowered, self._kev, response) for response in spectra / self._emitted]) * self._emitted
        )


@dataclass(frozen=True)
class OwnScatter:
    fields: np.ndarray  # (field, bin, scene, row, column) on a coarse grid, as shares of the flat
    pixels: tuple[int, int]

    def at(self, where: np.ndarray) -> np.ndarray:
        """Return (field, bin, …) for rays whose scene, row and column are `where`."""
        scene = where[0].astype(int)
        cells = []
        for place, pixels, nodes in zip(where[1:], self.pixels, self.fields.shape[3:], strict=True):
            node = place * (nodes - 1) / max(pixels - 1, 1)
            share = (node % 1).astype(np.float32)
            cells.append([(node.astype(int), 1 - share), (np.ceil(node).astype(int).clip(max=nodes - 1), share)])
        return np.asarray(sum(self.fields[:, :, scene, r, c] * (a * b) for r, a in cells[0] for c, b in cells[1]))
