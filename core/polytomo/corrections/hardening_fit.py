"""Fitting the polynomials of `hardening`, to the stated spectrum or to the data.

A fit follows Kachelrieß, Sourbelle and Kalender's empirical cupping correction. Reconstruction is linear, so the
images of p, p² and p³ are made once, and mixed until the object's main material reads the same everywhere.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from numpy.polynomial import Polynomial
from scipy import ndimage

from polytomo.corrections.planes import Plane, Sinogram, planes
from polytomo.corrections.step import Fitting
from polytomo.geometry import Detector, Geometry, Grid, Orbit, centred
from polytomo.geometry.truncation import is_truncated
from polytomo.noise.robust import robust_sigma
from polytomo.physics import SpectralModel
from polytomo.scan import Scan

_TERMS = 4  # A quartic follows water to 0.1% at any usual depth.
_MOST_VIEWS, _MOST_PIXELS = 360, 128  # Cupping is smooth, so a small image shows it.
_LEAST_MEASURED = 0.9  # Of the lines through the slice. Gaps between chips take fewer.
_LEAST_PIXELS = 60  # of the main material: fewer show no cupping
_NEGLIGIBLE = 0.0015  # RMS unevenness, as a share of the material's value.
_UNCORRECTED = np.eye(_TERMS)[0]


class Polynomials(NamedTuple):
    coefficients: np.ndarray  # (bin, term)
    fitted_up_to: np.ndarray  # (bin,): the largest p
    sources: list[str]
    main_material: np.ndarray | None  # (bin,): its corrected attenuation in 1/mm, if a whole slice shows one


def fit_polynomials(fitting: Fitting) -> Polynomials:
    """Fits each bin's polynomial.

    The polynomial for water under the stated spectrum is taken, unless a central slice speaks clearly against it.
    """
    scan = fitting.scan
    plane = next(planes(scan, fitting.found, fitting.views, _MOST_VIEWS), None)
    deepest = np.full(scan.bins, 6.0) if plane is None else np.quantile(np.nan_to_num(plane.values), 0.999, axis=(1, 2))
    limit = np.maximum(deepest, 0.05)
    stated = scan.energies.known and scan.energies.effective_kev is None
    of_water = _from_spectrum(scan, 1.5 * limit) if stated else None
    images = None if plane is None else _Images.of(plane)
    polynomials, sources = np.tile(_UNCORRECTED, (scan.bins, 1)), ["none"] * scan.bins
    for index in range(scan.bins):
        if images is not None:
            polynomials[index], sources[index] = images.flattening(index, limit[index]), "data"
        if of_water is not None and (images is None or images.agree(index, of_water[index], polynomials[index])):
            polynomials[index], sources[index] = of_water[index], "spectrum"
            limit[index] *= 1.5
    main = None if images is None else np.median(np.einsum("bt,btp->bp", polynomials, images.samples), axis=1)
    return Polynomials(polynomials, limit, sources, main)


def _from_spectrum(scan: Scan, limit: np.ndarray) -> np.ndarray:
    """Fits polynomials that take water's line integral to its depth times its attenuation in the incident spectrum."""
    model, polynomials = SpectralModel.of(scan.energies, ["water"]), []
    for index, (mean, most) in enumerate(zip(model.mean_attenuation[:, 0], limit, strict=True)):
        depths = np.geomspace(1e-3, 50, 600) * most / mean
        measured = model.line_integrals(depths[None])[index]
        p = np.linspace(0, most, 65)[1:]
        ratio = mean * np.interp(p, measured, depths) / p
        polynomials.append(np.polynomial.polynomial.polyfit(p, ratio, _TERMS - 1, w=np.sqrt(p)))
    return np.array(polynomials)


@dataclass(frozen=True)
class _Images:
    """The smoothed images of p, p², … at the pixels of the main material."""

    samples: np.ndarray  # (bin, power, pixel)

    @classmethod
    def of(cls, plane: Plane) -> Self | None:
        bins = len(plane.values)
        powers = plane.values[:, None] ** np.arange(1, _TERMS + 1).reshape(-1, 1, 1)
        images = _reconstructed(Sinogram.of(Plane(powers.reshape(-1, *plane.values.shape[1:]), plane.geometry)))
        if images is None:
            return None
        images = images.reshape(bins, _TERMS, *images.shape[1:])
        inside = _main_material(images[:, 0].mean(axis=0))
        if inside.sum() < _LEAST_PIXELS:
            return None
        blur = np.sqrt(inside.sum()) / 25
        sums = ndimage.gaussian_filter(images * inside, blur, axes=(2, 3))
        return cls(sums[..., inside] / ndimage.gaussian_filter(inside.astype(float), blur)[inside])

    def flattening(self, index: int, limit: float) -> np.ndarray:
        """Fits a cubic if it earns its extra term, or else a parabola. It must bend upwards, as hardening demands."""
        best, depths = _UNCORRECTED, np.linspace(0, limit, 33)
        for terms in (2, 3):
            mix = np.pad(_uniform_mix(self.samples[index, :terms]), (0, _TERMS - terms))
            curve = Polynomial([0, *mix])
            plausible = mix[1] > 0 and curve.deriv()(depths).min() >= 0.999 and curve(limit) < 2.5 * limit
            if plausible and not self.agree(index, best, mix, scatters=0.3 if terms == 2 else 1):
                best = mix
        return best

    def agree(self, index: int, mix: np.ndarray, better: np.ndarray, scatters: float = 1) -> bool:
        """Tells whether two polynomials' images differ by less than the unevenness that the better one leaves."""
        first, second = (
            image / np.median(image) for image in (mix @ self.samples[index], better @ self.samples[index])
        )
        return bool(np.std(first - second) < max(_NEGLIGIBLE, scatters * robust_sigma(second - 1)))


def _uniform_mix(samples: np.ndarray) -> np.ndarray:
    """Finds the most nearly constant mix with a first term of 1, with robust weights against other materials."""
    weights, samples = np.ones(samples.shape[1]), samples.astype(np.float64)
    for _ in range(8):
        mix = np.linalg.lstsq((samples * weights).T, weights, rcond=None)[0]
        misfit = mix @ samples - 1
        weights = np.maximum(1 - (misfit / (4 * robust_sigma(misfit) + _NEGLIGIBLE)) ** 2, 0)
    return mix / mix[0] if mix[0] > 0 else np.zeros_like(mix)


def _main_material(image: np.ndarray) -> np.ndarray:
    """Marks the pixels near the object's commonest value, clear of every edge."""
    image = ndimage.gaussian_filter(image, 1)
    solid = image > 0.15 * np.quantile(image, 0.95)
    level = np.median(image[solid]) if solid.any() else 0
    slope = ndimage.gaussian_gradient_magnitude(image, 0.7)
    alike = (image > 0.75 * level) & (image < 1.35 * level)
    calm = slope < max(4 * np.median(slope[alike]) if alike.any() else 0, 0.02 * level)
    return np.asarray(ndimage.binary_erosion(alike, iterations=2) & calm)


def _reconstructed(sinogram: Sinogram) -> np.ndarray | None:
    """Reconstructs (channel, y, x) at a modest size, or gives None if lines through the object are missing."""
    from polytomo.solvers.fbp import fbp

    angles = np.linspace(0, np.pi, int(np.clip(np.pi / sinogram.step, 8, _MOST_VIEWS // 2)), endpoint=False)
    start, pitch = sinogram.span[0], sinogram.t[1] - sinogram.t[0]
    factor = int(np.ceil(2 * np.abs(sinogram.t).max() / pitch / _MOST_PIXELS))
    count = int(2 * np.abs(sinogram.t).max() / pitch / factor)
    places = (centred(count * factor) * pitch - sinogram.t[0]) / pitch
    both = np.stack(
        [_along(sinogram.at(start + angles), places), _along(sinogram.at(start + angles + np.pi), places)[..., ::-1]]
    )
    seen = np.isfinite(both).sum(axis=0)
    rows = (np.nansum(both, axis=0) / np.maximum(seen, 1)).reshape(*seen.shape[:2], count, factor).mean(axis=3)
    valid = seen.reshape(*rows.shape, factor).all(axis=3)
    pixel = float(factor * pitch)
    geometry = Geometry.orbit("parallel", Detector(1, count, (pixel, pixel)), np.degrees(angles))
    grid = Grid((1, count, count), (pixel, pixel, pixel))
    measured = np.where(valid[0], rows[0], np.nan)
    noise = robust_sigma(np.diff(measured, 2)) / np.sqrt(6)
    if valid.mean() < _LEAST_MEASURED or is_truncated(measured, geometry, Orbit.of(geometry), noise):
        return None  # Truncation cups an image by itself.
    images = fbp(rows[:, :, None].astype(np.float32), geometry, grid, valid[:, :, None])
    return np.asarray(images.numpy()[:, 0])


def _along(rows: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Interpolates rows at fractional columns, with NaN beyond their ends."""
    before = np.floor(places).astype(int).clip(0, rows.shape[2] - 2)
    share = np.where(np.abs(places - before - 0.5) <= 1, places - before, np.nan)
    return np.asarray(rows[..., before] * (1 - share) + rows[..., before + 1] * share)
