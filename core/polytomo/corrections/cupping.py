"""The cupping of an object's main material, and the polynomials that remove it.

A fit follows Kachelrieß, Sourbelle and Kalender's empirical cupping correction. Reconstruction is linear, so the
images of p, p² and p³ are made once, and mixed until the object's main material reads the same everywhere.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from numpy.polynomial import Polynomial
from scipy import ndimage

from polytomo.corrections.coarse_image import CoarseImage
from polytomo.imaging.body import body_mask
from polytomo.noise.robust import robust_sigma
from polytomo.physics import Energies, SpectralModel
from polytomo.statistics.significance import LEAST_COLUMNS, LEAST_EFFECT, cutoff

TERMS = 4  # A quartic follows water to 0.1% at any usual depth.
UNCORRECTED = np.eye(TERMS)[0]
_DEGREES_OF_FREEDOM = 4  # of an unevenness as broad as cupping, such as a rim of fat
_SOFT_TISSUE = 0.1  # Fat and muscle attenuate as water does within this share, in all but the lowest bins.
_ALIKE = 1.35  # the factor within which a voxel is of the main material


def water_polynomials(energies: Energies, limits: np.ndarray) -> np.ndarray:
    """Fit polynomials that take water's line integral to its depth times its attenuation in the incident spectrum."""
    model = SpectralModel.of(energies, ["water"])
    polynomials = []
    for index, (mean, limit) in enumerate(zip(model.mean_attenuation[:, 0], limits, strict=True)):
        depths = np.geomspace(1e-3, 50, 600) * limit / mean
        measured = model.line_integrals(depths[None])[index]
        p = np.linspace(0, limit, 65)[1:]
        gain = mean * np.interp(p, measured, depths) / p
        polynomials.append(np.polynomial.polynomial.polyfit(p, gain, TERMS - 1, w=np.sqrt(p)))
    return np.array(polynomials)


class Share(NamedTuple):
    """How much of the stated tube's hardening some evidence shows: 1 if all of it, and 0 if none."""

    value: float
    error: float

    @property
    def verdict(self) -> bool | None:
        """Whether the beam hardened, or None if the evidence allows both, or favours neither."""
        if abs(self.value - 1 / 2) < max(2 * self.error - 1 / 2, self.error):
            return None
        return self.value > 1 / 2

    @property
    def is_none(self) -> bool:
        """Whether the evidence fits a beam that did not harden, and rules out one that did."""
        return abs(self.value) < 2 * self.error < 1 - self.value


def shows_hardening(energies: Energies, image: CoarseImage, main: "MainMaterial | None", of_water: np.ndarray) -> bool:
    """Tell whether the object reads as behind a tube, and not as in a beam of one energy per bin.

    Where the data cannot tell, a stated tube is believed, and one that was only assumed is not.
    """
    if len(of_water) > 2:
        if (verdict := _share_in_spectrum(energies, image, of_water).verdict) is not None:
            return verdict
        if _share_in_rays(energies, image).is_none:
            return False
    if main is None:
        return not energies.assumed
    readings = np.stack([main.samples[:, 0], main.values(of_water)])
    before, after = np.abs(np.median(readings, axis=2) / energies.attenuation("water") - 1).max(axis=1)
    if after < LEAST_EFFECT + before / 10 or after < _SOFT_TISSUE < before:
        return True  # The material is water, or soft tissue that reads far from any as it is.
    cupping = main.share_of_cupping(of_water)
    if before < LEAST_EFFECT + after / 10 and cupping.value < 1 / 2:
        return False
    # A rim of fat hides cupping, so only a flat material speaks against it, and not one that is denser inside.
    return not energies.assumed if cupping.verdict is None or cupping.value < -1 / 2 else cupping.verdict


def _share_in_spectrum(energies: Energies, image: CoarseImage, of_water: np.ndarray) -> Share:
    """Measure how far the bins are from a mixture of water and bone, which they are but for hardening and K edges."""
    water = energies.attenuation("water")
    pair = np.stack([np.ones(len(water)), energies.attenuation("bone") / water], axis=1)
    unexplained = (np.eye(len(water)) - pair @ np.linalg.pinv(pair)) / water
    corrected = sum(terms[:, None, None, None] * image.values**power for power, terms in enumerate(of_water.T, 1))
    plain, change = (
        ndimage.gaussian_filter(voxels, 1, axes=(2, 3))
        for voxels in (image.voxels, image.reconstruct((image.values - corrected).astype(np.float32), image.grid))
    )
    body = body_mask(plain.mean(axis=0))
    expected = unexplained @ change[:, body].mean(axis=1) if body.any() else np.zeros(len(water))
    if not expected.any():
        return Share(0.0, np.inf)
    mixing = expected @ unexplained / (expected @ expected)
    shares = np.sort(mixing @ plain[:, body])
    # The mean of the middle half is steadier than a median, and spares vessels with an agent too.
    value = shares[len(shares) // 4 : len(shares) - len(shares) // 4].mean()
    shadow = body_mask(image.values.mean(axis=0)) & image.valid.all(axis=0)
    noise = robust_sigma(np.diff(np.where(shadow, np.tensordot(mixing, image.values, 1), np.nan), 2)) / np.sqrt(6)
    length_mm = image.values[:, shadow].sum() / plain[:, body].mean(axis=1).sum()  # of all rays through the body
    return Share(float(value), float(2 * noise * np.sqrt(shadow.sum()) / max(length_mm, 1e-9)))


def _share_in_rays(energies: Energies, image: CoarseImage) -> Share:
    """Measure the same in whole rays. Bone hardens the beam more than tissue does, but an agent would mislead here."""
    model = SpectralModel.of(energies, ["water", "bone"])
    water = model.mean_attenuation[:, :1]
    pair = model.mean_attenuation / water
    rays = image.values[:, body_mask(image.values.mean(axis=0)) & image.valid.all(axis=0)] / water
    paths = np.linalg.pinv(pair) @ rays
    unexplained = np.eye(len(pair)) - pair @ np.linalg.pinv(pair)
    expected = unexplained @ (model.line_integrals(paths) / water)
    power = max(np.sum(expected**2), 1e-30)
    value = np.sum(expected * rays) / power
    left = np.sum(expected * (rays - value * expected), axis=0)
    return Share(float(value), float(2 * np.linalg.norm(left) / power))


@dataclass(frozen=True)
class MainMaterial:
    """The smoothed images of p, p², … in the voxels of a slice's main material."""

    samples: np.ndarray  # (bin, power, voxel)

    @classmethod
    def of(cls, image: CoarseImage, z_mm: float) -> Self | None:
        """Return None if the slice at this height has too little of any one material."""
        grid = replace(image.grid, shape=(1, *image.grid.shape[1:]), center_mm=(z_mm, *image.grid.center_mm[1:]))
        plain = image.reconstruct(image.values, grid)
        inside = _main_material(plain.mean(axis=(0, 1)))
        if inside.sum() < LEAST_COLUMNS**2:
            return None
        powers = [image.reconstruct(image.values**power, grid) for power in range(2, TERMS + 1)]
        images = np.concatenate([plain, *powers], axis=1)
        blur = np.sqrt(inside.sum()) / 25
        sums = ndimage.gaussian_filter(images * inside, blur, axes=(2, 3))
        return cls(sums[..., inside] / ndimage.gaussian_filter(inside.astype(float), blur)[inside])

    def values(self, polynomials: np.ndarray) -> np.ndarray:
        """Return what each voxel (bin, voxel) reads after these polynomials."""
        return np.asarray(np.einsum("bt,btv->bv", polynomials, self.samples))

    def flattening(self, index: int, limit: float) -> np.ndarray:
        """Fit a cubic if it earns its extra term, or else a parabola. It must bend upwards, as hardening demands."""
        best = UNCORRECTED
        for terms in (2, 3):
            mix = np.pad(_uniform_mix(self.samples[index, :terms]), (0, TERMS - terms))
            curve = Polynomial([0, *mix])
            rises = curve.deriv()(np.linspace(0, limit, 33)).min() >= 1 - LEAST_EFFECT
            plausible = mix[1] > 0 and rises and curve(limit) < 2.5 * limit
            if plausible and not self.agree(index, best, mix, 1 / cutoff() if terms == 2 else 1):
                best = mix
        return best

    def agree(self, index: int, mix: np.ndarray, better: np.ndarray, share: float = 1) -> bool:
        """Tell whether two polynomials' images differ by under a share of the unevenness that the better one leaves."""
        first = mix @ self.samples[index]
        second = better @ self.samples[index]
        second = second / np.median(second)
        return bool(np.std(first / np.median(first) - second) < max(LEAST_EFFECT / 2, share * robust_sigma(second - 1)))

    def share_of_cupping(self, polynomials: np.ndarray) -> Share:
        """Measure how much of the cupping that the polynomials would remove is there."""
        plain = self.samples[:, 0] / np.median(self.samples[:, 0], axis=1, keepdims=True) - 1
        corrected = self.values(polynomials)
        change = corrected / np.median(corrected, axis=1, keepdims=True) - 1 - plain
        change -= change.mean(axis=1, keepdims=True)
        power = max(np.sum(change**2), 1e-30)
        share = -np.sum(change * plain) / power
        left = plain + share * change
        error = np.sqrt(np.sum((left - left.mean(axis=1, keepdims=True)) ** 2) / power / _DEGREES_OF_FREEDOM)
        return Share(float(share), float(error))


def _uniform_mix(samples: np.ndarray) -> np.ndarray:
    """Find the most nearly constant mix with a first term of 1, with robust weights against other materials."""
    weights = np.ones(samples.shape[1])
    for _ in range(8):
        mix = np.linalg.lstsq((samples * weights).T, weights, rcond=None)[0]
        misfit = mix @ samples - 1
        weights = np.maximum(1 - (misfit / (cutoff(len(misfit)) * robust_sigma(misfit) + LEAST_EFFECT)) ** 2, 0)
    return mix / mix[0] if mix[0] > 0 else np.zeros_like(mix)


def _main_material(plane: np.ndarray) -> np.ndarray:
    """Mark the voxels near the object's commonest value, clear of every edge."""
    plane = ndimage.gaussian_filter(plane, 1)
    body = body_mask(plane)
    if not body.any():
        return body
    level = np.median(plane[body])
    alike = (plane > level / _ALIKE) & (plane < level * _ALIKE)
    slope = ndimage.gaussian_gradient_magnitude(plane, 0.7)
    calm = slope < max(cutoff() * np.median(slope[alike]), 0.02 * level)
    return np.asarray(ndimage.binary_erosion(alike, iterations=2) & calm)
