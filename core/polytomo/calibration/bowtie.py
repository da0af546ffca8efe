"""A spectrum that varies across the detector, as behind a bowtie filter or from the anode's heel.

Whatever hardens the beam also dims it, so the filter's thickness is a function of the flat's smooth trend. The fit
finds that function and the filter's material. It finds no filter where the flat falls off only with distance.
"""

import numpy as np
from scipy.ndimage import median_filter
from scipy.signal import savgol_filter

from polytomo.calibration.departures import shadow_depth
from polytomo.physics import SpectralModel, mass_attenuation

FILTER_MATERIALS = ("aluminium", "pmma")  # Aluminium less some plastic attenuates as a heavier metal does.
FILTER_PARAMETERS = 3
# Deviations of the priors: the filter's line integral per unit of dimming and per its square, and the plastic's share.
_DEPTH = 1.0
_CURVATURE = 0.3
_PLASTIC = 0.7
_ODD_COLUMNS = 5  # The median over so many columns hides faulty and wide ones.
_SMOOTHED_SHARE = 0.2  # of the columns, over which the flat's trend is a parabola
_LEVELS = 17  # of the dimming, between which the factors are interpolated
_RAY_NOISE = 0.002  # of a line integral: keeps the factors from amplifying the noise of the rays that they correct


def flat_dimming(flat: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """Return (row, column): the logarithm of the brightest place's counts over each pixel's, as a smooth trend.

    It is a curve across the columns, plus a line along them.
    """
    depth = np.ma.array(-np.log(flat.sum(axis=0)), mask=~usable)
    rows, columns = (np.arange(count) for count in depth.shape)
    across = np.ma.median(depth, axis=0)
    across = np.interp(columns, columns[~np.ma.getmaskarray(across)], across.compressed())
    along = np.ma.median(depth - across, axis=1)
    rises = (along[len(rows) - len(rows) // 2 :] - along[: len(rows) // 2]).compressed()
    slope = np.median(rises) / (len(rows) - len(rows) // 2) if len(rises) else 0.0
    if (window := int(_SMOOTHED_SHARE * len(columns)) | 1) > _ODD_COLUMNS:
        across = savgol_filter(median_filter(across, _ODD_COLUMNS, mode="nearest"), window, 2)
    trend = across + slope * rows[:, None]
    return np.asarray(trend - trend.min())


def filter_paths(parameters: np.ndarray, dimming: np.ndarray, per_path: np.ndarray) -> np.ndarray:
    """Return (material, …) in mm · mg/mL. `per_path` is what `filter_attenuation` gives."""
    depth = dimming * (_DEPTH * parameters[0] + _CURVATURE * parameters[1] * dimming)
    plastic = _PLASTIC * parameters[2]
    return np.multiply.outer(np.array([1 - plastic, plastic]) / per_path, depth)


def filter_attenuation(kev: np.ndarray, photons: np.ndarray) -> np.ndarray:
    """Return (material,): the attenuation of one mg/mL of the filter's materials, at a spectrum's mean energy."""
    return np.array([mass_attenuation(name, np.average(kev, weights=photons)) for name in FILTER_MATERIALS])


def dimming_levels(dimming: np.ndarray) -> np.ndarray:
    return np.linspace(0, dimming.max(), _LEVELS)


def conversion(own: SpectralModel, shares: np.ndarray, reference: SpectralModel, paths: np.ndarray) -> np.ndarray:
    """Return (bin, term): the factors that give a filtered pixel's line integrals less those of the `reference`.

    The terms are its `own` line integrals, and then those times the shadow's depth. They are fitted over these `paths`.
    `shares` are those of the bins in its flat.
    """
    lines = own.line_integrals(paths)
    terms = np.concatenate([lines, lines * shadow_depth(shares @ np.exp(-lines))])
    ridge = _RAY_NOISE**2 * lines.shape[1] * np.eye(len(terms))
    return np.linalg.solve(terms @ terms.T + ridge, terms @ (lines - reference.line_integrals(paths)).T).T
