"""What a photon-counting sensor records of a photon: the energy response of one pixel."""

from dataclasses import dataclass

import numpy as np

_REFERENCE_KEV = 60.0
_FWHM_OVER_SIGMA = 2.3548
_K_EDGE_OVER_LINE = 1.15  # cadmium's edge at 26.7 keV over its line at 23.2, and alike for other sensors


@dataclass(frozen=True)
class Response:
    """The shares are per incident photon, and the defaults are those of a small-pixel CdTe sensor.

    A photon is recorded at its energy, or less the K line's if that escapes, or at any lower energy if it shares its
    charge with a neighbour. K photons from the neighbours add counts at the line's own energy.
    """

    fwhm_kev: float = 7.0  # at 60 keV
    widening: float = 0.2  # the power of the energy with which the peak widens
    charge_sharing: float = 0.3
    tail_slope: float = 0.0  # from −1 to 1: above 0, shared charge is more often small than large
    k_escape: float = 0.12
    k_fluorescence: float = 0.06
    k_line_kev: float = 24.0

    def above(self, thresholds_kev: np.ndarray, kev: np.ndarray) -> np.ndarray:
        """(threshold, energy): the counts that one photon of each energy adds above each threshold."""
        from scipy.special import ndtr

        threshold = np.asarray(thresholds_kev, float)[:, None]
        sigma = self.fwhm_kev / _FWHM_OVER_SIGMA * (kev / _REFERENCE_KEV) ** self.widening

        def peak(centre_kev: np.ndarray | float) -> np.ndarray:
            return np.asarray(ndtr((centre_kev - threshold) / sigma))

        # The edge is softened over 1 keV, so that a fit can move the line smoothly.
        excited = ndtr(kev - _K_EDGE_OVER_LINE * self.k_line_kev)
        escape = self.k_escape * excited
        whole = (1 - escape) * peak(kev) + escape * peak(kev - self.k_line_kev)

        margin = (kev - threshold) / sigma
        blurred_kev = sigma * (margin * ndtr(margin) + np.exp(-(margin**2) / 2) / np.sqrt(2 * np.pi))
        even_tail = np.minimum(blurred_kev / kev, 1)
        tail = even_tail * (1 - self.tail_slope * (1 - even_tail))

        fluorescence = self.k_fluorescence * excited * peak(self.k_line_kev)
        return np.asarray((1 - self.charge_sharing) * whole + self.charge_sharing * tail + fluorescence)
