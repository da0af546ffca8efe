"""`Lineariser` against Beer's law, summed here over every energy: it must turn −ln Σ S e^(−μp) into (Σ S μ) p."""

import numpy as np
import pytest

from polytomo.calibration.linearising import Lineariser
from polytomo.physics import Energies, SpectralModel
from polytomo.physics.materials import mass_attenuation

ENERGIES = Energies([[20, 33], [33, 42], [42, 50], [50, 70], [70, 118]], spectrum={"kvp": 118, "filters_mm": {"Al": 3}})
BASIS = ("water", "bone", "iodine")


def lineariser(photons):
    return Lineariser(SpectralModel.of(ENERGIES, BASIS), photons * ENERGIES.flux())


def beer(paths):
    """The hardened and the straight line integrals (bin, …) of paths (material, …) in mm · mg/mL."""
    kev, spectra = ENERGIES.weights()
    exponents = np.tensordot(np.stack([mass_attenuation(name, kev) for name in BASIS], axis=1), paths, axes=1)
    return -np.log(np.tensordot(spectra, np.exp(-exponents), axes=1)), np.tensordot(spectra, exponents, axes=1)


def limb(rows=1, columns=96):
    """The chords of 80 mm of water that holds 15 mm of bone at 800 mg/mL, and 10 mm of iodine at 20."""
    place = np.linspace(-48, 48, columns)
    discs = ((1000, 0, 40), (800, -12, 7.5), (20, 15, 5))
    paths = [
        mg_ml * 2 * np.sqrt(np.clip(radius**2 - (place - center) ** 2, 0, None)) for mg_ml, center, radius in discs
    ]
    return np.repeat(np.stack(paths)[:, None], rows, axis=1)


def corrected(photons, lines, valid=None):
    values = lines.astype(np.float32)
    lineariser(photons).correct(values, np.ones(values.shape, bool) if valid is None else valid)
    return values


def test_exact_rays_become_proportional_to_their_paths():
    hardened, straight = beer(limb())
    assert np.abs(hardened - straight).max() > 0.1 * straight.max()
    assert np.abs(corrected(1e8, hardened) - straight).max() < 0.002 * straight.max()


def test_air_stays_air():
    assert np.abs(corrected(1e8, np.zeros((5, 2, 20)))).max() < 1e-5


@pytest.mark.parametrize("photons", [20_000, 200_000])
def test_noise_leaves_no_bias(photons):
    """The noise is Gaussian with Poisson's variance, so that the logarithm's own bias stays out of the test."""
    hardened, straight = beer(limb(rows=200))
    counts = photons * ENERGIES.flux()[:, None, None] * np.exp(-hardened)
    noise = np.random.default_rng(0).normal(size=counts.shape) / np.sqrt(counts)
    errors = corrected(photons, hardened + noise) - noise - straight
    assert np.abs(errors.mean(axis=(1, 2)) / straight.mean(axis=(1, 2))).max() < 0.002
    assert np.abs(errors.mean(axis=1)).max() < 0.02 * straight.max()


def test_a_row_depends_on_no_other_row_and_on_no_invalid_ray():
    hardened, _ = beer(limb(rows=3) * np.reshape([0.5, 1, 1.5], (3, 1)))
    valid = np.ones(hardened.shape, bool)
    valid[:, :, 40] = False
    alone = corrected(20_000, hardened[:, 1:2], valid[:, 1:2])
    hardened[:, :, 40] = 9
    among_others = corrected(20_000, hardened, valid)[:, 1:2]
    assert np.allclose(among_others[valid[:, 1:2]], alone[valid[:, 1:2]], atol=1e-4)
