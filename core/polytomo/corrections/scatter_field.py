"""The scatter that physics expects of an object, from its own line integrals."""

import numpy as np

from polytomo.calibration.own_scatter import OwnScatter, node_columns
from polytomo.geometry import Geometry
from polytomo.physics import Energies
from polytomo.physics.materials import mass_scattering
from polytomo.physics.spectral import energy_bands

_NODES = (3, 17)  # along the rows and the columns: what is kept of each view's smooth field
_VIEWS_AT_ONCE = 128


class ScatterField:
    """The object is taken as water and bone. `places` (cell,) says where a profile's cells lie, from 0 to 1."""

    def __init__(self, geometry: Geometry, energies: Energies, places: np.ndarray) -> None:
        kev, spectra = energies.weights()
        materials = ("water", "bone")[: len(spectra)]
        membership, self._attenuation = energy_bands(kev, spectra, materials)
        emitted = energies.flux() @ spectra
        in_bands = membership * emitted[:, None] / (emitted @ membership)
        self._spectra = spectra @ membership
        self._scattering = np.stack([mass_scattering(name, kev) @ in_bands for name in materials], axis=2)
        self._geometry = geometry
        self._kev = spectra @ kev
        self._weights = np.sqrt(energies.flux())[:, None]
        self._places = places
        self._sources = np.linspace(0, 1, len(node_columns(geometry.shape[2])))
        self.nodes = _NODES

    def of(self, profiles: np.ndarray) -> np.ndarray:
        """Return shares of the flat (bin, view, row node, column node), for line integrals (bin, view, cell)."""
        parts = np.array_split(profiles, -(-profiles.shape[1] // _VIEWS_AT_ONCE), axis=1)
        return np.concatenate([self._field(self._paths(part)) for part in parts], axis=1)

    def _paths(self, profiles: np.ndarray) -> np.ndarray:
        """Return (material, view, source). A source takes the mean of the cells about it that have values."""
        near = (1 - np.abs(self._places[:, None] - self._sources) * (len(self._sources) - 1)).clip(min=0)
        near += 1e-6 * np.exp(-np.abs(self._places[:, None] - self._sources) * len(self._sources) / 2)  # over gaps
        known = np.isfinite(profiles)
        values = np.where(known, profiles, 0).clip(min=0) @ near / np.maximum(known @ near, 1e-30)
        matrix = self._weights * (self._spectra @ self._attenuation)
        paths = np.tensordot(np.linalg.pinv(matrix), self._weights[..., None] * values, 1)
        # Noise and hardening give negative amounts, which the other material then makes up for.
        lost = np.tensordot(matrix[:, 0] @ matrix / (matrix[:, 0] @ matrix[:, 0]), paths.clip(max=0), 1)
        paths = paths.clip(min=0)
        paths[0] = (paths[0] + lost).clip(min=0)
        return np.asarray(paths)

    def _field(self, paths: np.ndarray) -> np.ndarray:
        passed = np.exp(-np.tensordot(self._attenuation, paths, 1))
        scattered = np.tensordot(self._scattering, paths, 1) * passed
        sources = np.einsum("be,pevc->pbvc", self._spectra, scattered, optimize=True)
        depths = (sources[1] / np.tensordot(self._spectra, passed, 1).clip(min=1e-30)).mean(axis=0)
        usual = np.average(depths, axis=1, weights=depths + 1e-30)
        flat = np.ones((len(self._spectra), len(self._sources)))
        field = OwnScatter.of(self._geometry, sources, flat, self._kev, usual).fields[0]
        return np.asarray(_resampling(field.shape[2], _NODES[0]).T @ field @ _resampling(field.shape[3], _NODES[1]))


def _resampling(given: int, wanted: int) -> np.ndarray:
    """Return the matrix (given, wanted) of linear interpolation between two even grids with the same ends."""
    rows = [np.interp(np.linspace(0, 1, wanted), np.linspace(0, 1, given), row) for row in np.eye(given)]
    return np.array(rows, np.float32)
