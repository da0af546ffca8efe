"""The spectra that a calibration can find: a tube, a sensor's response, and smooth factors for all that those miss.

    S_b(E) = tube(E) · (above(low_b, E) − above(high_b, E)) · exp(shared(E) + own_b(E))

The physical part says what happens at energies that the scanned materials tell little about, such as at a K edge. The
smooth factors let the data overrule it. Every parameter's prior is the standard normal distribution; the deviations
below turn them into physical values, and reach from a nearly ideal detector to one with much charge sharing.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy.ndimage import median_filter
from scipy.special import expit, logit

from polytomo.physics import Energies, density, mass_attenuation
from polytomo.physics.response import Response
from polytomo.physics.tube import tube_spectrum

_RESPONSE_PARAMETERS = 7
_TUBE_PARAMETERS = 3
# of the thresholds from their stated values
_COMMON_OFFSET_KEV = 1.5
_OWN_OFFSET_KEV = 0.8
_EXTRA_ALUMINIUM_MM = 1.0  # the tube's window, the anode's own absorption, covers and air
_UNSTATED_COPPER_MM = 0.2  # where the scan does not state its tube
_K_LINE_DEVIATION = 0.7  # of the logarithm of the lines' strength
# of the logarithm: the sensor's efficiency, and errors of Kramers' law
_SHARED_KNOTS = 10
_SHARED_DEVIATION = 0.25
# the same for the shape of each bin's response
_OWN_KNOTS = 14
_OWN_DEVIATION = 0.1
_LOWEST_THRESHOLD_KEV = 5.0  # electronic noise keeps any real threshold above it
_NEGLIGIBLE = 1e-6  # of the tube's strongest energy
_LEAST_RESPONSE = 1e-9  # keeps every spectrum positive


@dataclass(frozen=True)
class SpectrumFamily:
    """The spectra that a scan with these stated `energies` may really have."""

    energies: Energies

    @property
    def kev(self) -> np.ndarray:
        return self._tube[0]

    @property
    def emitted(self) -> np.ndarray:
        return self._tube[1]

    @property
    def parameter_count(self) -> int:
        return sum(self._sizes)

    def spectra(self, parameters: np.ndarray, threshold_shifts_kev: np.ndarray | float = 0.0) -> np.ndarray:
        """(bin, energy). The shifts are added to `thresholds_kev`."""
        sensor, tube, offsets, shared, own = np.split(parameters, np.cumsum(self._sizes)[:-1])
        thresholds = self.thresholds_kev + _COMMON_OFFSET_KEV * offsets[0] + _OWN_OFFSET_KEV * offsets[1:]
        recorded = self._recorded(tuple(sensor), tuple(thresholds + threshold_shifts_kev), tuple(tube))
        shared_factor, own_factors = self._knots
        smooth = _SHARED_DEVIATION * shared @ shared_factor + _OWN_DEVIATION * own.reshape(-1, _OWN_KNOTS) @ own_factors
        return np.asarray(recorded * np.exp(smooth))

    @cached_property
    def _recorded(self) -> Callable[..., np.ndarray]:
        """The spectra without their smooth factors. They are kept, since most parameters leave them as they are."""

        @lru_cache(maxsize=64)
        def recorded(sensor: tuple[float, ...], thresholds: tuple[float, ...], tube: tuple[float, ...]) -> np.ndarray:
            above = _response(np.array(sensor)).above(np.array(thresholds), self.kev)
            return np.asarray(self._filtered(np.array(tube)) * np.maximum(self._bounds @ above, _LEAST_RESPONSE))

        return recorded

    @cached_property
    def thresholds_kev(self) -> np.ndarray:
        """The distinct edges of the bins. An upper edge at or beyond the tube's voltage is no threshold."""
        return np.unique(self._edges[self._edges < self.energies.tube["kvp"]])

    @cached_property
    def _edges(self) -> np.ndarray:
        return np.maximum(self.energies.bins_kev or [(0.0, np.inf)], _LOWEST_THRESHOLD_KEV)

    @cached_property
    def _bounds(self) -> np.ndarray:
        """(bin, threshold): 1 at each bin's lower threshold, and −1 at its upper one."""
        low, high = (edge[:, None] == self.thresholds_kev for edge in self._edges.T)
        return np.asarray(low.astype(float) - high)

    @cached_property
    def _sizes(self) -> list[int]:
        offsets = 1 + len(self.thresholds_kev)
        own = len(self._edges) * _OWN_KNOTS
        return [_RESPONSE_PARAMETERS, _TUBE_PARAMETERS, offsets, _SHARED_KNOTS, own]

    @cached_property
    def _tube(self) -> tuple[np.ndarray, np.ndarray]:
        kev, photons = tube_spectrum(self.energies.tube["kvp"], self.energies.tube.get("filters_mm") or {})
        kept = (photons > _NEGLIGIBLE * photons.max()) & (kev > _LOWEST_THRESHOLD_KEV)
        return kev[kept], photons[kept]

    @cached_property
    def _tube_parts(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The continuum, the K lines, and the depths (2, energy) of one deviation of aluminium and of copper."""
        continuum = np.minimum(median_filter(self.emitted, 5), self.emitted)
        thickness = {"Al": _EXTRA_ALUMINIUM_MM, "Cu": 0 if self.energies.spectrum else _UNSTATED_COPPER_MM}
        depths = [mm * density(name) * mass_attenuation(name, self.kev) for name, mm in thickness.items()]
        return continuum, self.emitted - continuum, np.stack(depths)

    def _filtered(self, parameters: np.ndarray) -> np.ndarray:
        continuum, lines, depths = self._tube_parts
        # Less filtration than was stated can at most undo the stated filters.
        extra = np.maximum(parameters[1:] @ depths, np.log(self.emitted / self.emitted.max()) / 2 - 0.5)
        return np.asarray((continuum + np.exp(_K_LINE_DEVIATION * parameters[0]) * lines) * np.exp(-extra))

    @cached_property
    def _knots(self) -> tuple[np.ndarray, np.ndarray]:
        return _bumps(self.kev, _SHARED_KNOTS), _bumps(self.kev, _OWN_KNOTS)


def _response(parameters: np.ndarray) -> Response:
    width, widening, sharing, slope, escape, fluorescence, line = parameters.tolist()
    usual = Response()
    return Response(
        fwhm_kev=usual.fwhm_kev * np.exp(0.6 * width),
        widening=usual.widening + 0.25 * widening,
        charge_sharing=expit(logit(usual.charge_sharing) + 1.5 * sharing),
        tail_slope=np.tanh(0.5 * slope),
        k_escape=expit(logit(usual.k_escape) + 1.2 * escape),
        k_fluorescence=expit(logit(usual.k_fluorescence) + 1.5 * fluorescence),
        k_line_kev=usual.k_line_kev + 2 * line,
    )


def _bumps(kev: np.ndarray, count: int) -> np.ndarray:
    """(knot, energy): overlapping Gaussians along the root of the energy, whose squares sum to 1."""
    place = np.sqrt(kev)
    centres, spacing = np.linspace(place[0], place[-1], count, retstep=True)
    bumps = np.exp(-(((place - centres[:, None]) / spacing) ** 2) / 2)
    return np.asarray(bumps / np.linalg.norm(bumps, axis=0))
