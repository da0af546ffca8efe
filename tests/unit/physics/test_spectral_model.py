import numpy as np
import pytest
import torch

from polytomo.physics import Energies, SpectralModel, mass_attenuation
from polytomo.physics.response import Response

WIDE = Energies([(20, 33), (33, 50), (50, 70), (70, 120)], spectrum={"kvp": 120, "filters_mm": {"Al": 3}})
MATERIALS = ("water", "bone", "iodine", "gadolinium")
PATHS = np.array([[0, 0, 0, 0], [2e5, 0, 0, 0], [4e4, 8e3, 0, 0], [4e4, 0, 300, 0], [3e4, 2e3, 100, 200]], float).T


def test_the_bands_agree_with_beers_law_summed_over_every_energy():
    kev, spectra = WIDE.weights()
    tables = np.stack([mass_attenuation(name, kev) for name in MATERIALS], axis=1)
    exact = -np.log(spectra @ np.exp(-tables @ PATHS))
    np.testing.assert_allclose(SpectralModel.of(WIDE, MATERIALS).line_integrals(PATHS), exact, rtol=1e-3, atol=1e-5)


def test_the_jacobian_is_torchs_own_derivative_and_tensors_read_as_arrays_do():
    model, paths = SpectralModel.of(WIDE, MATERIALS), torch.tensor(PATHS[:, 4])
    automatic = torch.autograd.functional.jacobian(lambda p: model.expected_counts(p, 500.0), paths)
    np.testing.assert_allclose(model.jacobian(paths, 500.0), automatic, rtol=1e-10)
    np.testing.assert_allclose(model.jacobian(PATHS, 500.0)[..., 4], automatic, rtol=1e-10)


def test_single_energies_do_not_harden_whatever_their_order():
    energies = Energies(effective_kev=[60, 30, 30.5])
    expected = np.stack([energies.mass_attenuation(name) for name in MATERIALS], axis=1) @ PATHS
    np.testing.assert_allclose(SpectralModel.of(energies, MATERIALS).line_integrals(PATHS), expected, atol=1e-12)


def test_calibrated_spectra_overrule_the_tube_and_survive_json():
    given = Energies([(20, 50), (50, 90)], calibrated={"kev": [40, 60], "spectra": [[3, 1], [0, 2]]})
    energies = Energies.from_json(given.select([1]).to_json())
    assert energies.assumption is None
    assert energies.mass_attenuation("water") == pytest.approx(mass_attenuation("water", [60]))


def test_the_response_matches_photons_drawn_one_by_one():
    response, rng, count = Response(tail_slope=0), np.random.default_rng(0), 400_000
    recorded = np.where(rng.random(count) < response.k_escape, 60 - response.k_line_kev, 60)
    recorded = np.where(rng.random(count) < response.charge_sharing, rng.uniform(0, 60, count), recorded)
    recorded = np.r_[recorded, np.full(round(count * response.k_fluorescence), response.k_line_kev)]
    recorded += rng.normal(0, response.fwhm_kev / 2.3548, len(recorded))
    thresholds = np.array([15, 25, 35, 55, 62])
    drawn = (recorded > thresholds[:, None]).sum(axis=1) / count
    np.testing.assert_allclose(response.above(thresholds, np.array([60.0]))[:, 0], drawn, atol=0.003)
