import json

import numpy as np
import pytest

from polytomo.errors import InputError
from polytomo.physics import Energies, density, mass_attenuation
from polytomo.physics.tube import tube_spectrum

BINS = [[7, 40], [40, 50], [50, 60], [60, 70], [70, 118]]
TUBE = {"kvp": 118, "filters_mm": {"Al": 2}}


@pytest.mark.parametrize(
    ("material", "kev", "nist_cm2_g"),
    [
        ("water", 30, 0.3756),
        ("H2O", 60, 0.2059),
        ("Water", 100, 0.1707),
        ("fat", 40, 0.2396),
        ("muscle", 50, 0.2262),
        ("Al", 50, 0.3681),
        ("iodine", 40, 22.10),
        ("gadolinium", 60, 11.75),
        ("pmma", 60, 0.1924),
    ],
)
def test_mass_attenuation_agrees_with_nist(material, kev, nist_cm2_g):
    assert mass_attenuation(material, kev) == pytest.approx(nist_cm2_g * 1e-4, rel=0.01)


@pytest.mark.parametrize(("material", "edge"), [("iodine", 33.17), ("barium", 37.44), ("Gd", 50.24), ("gold", 80.72)])
def test_k_edges_are_in_place(material, edge):
    below, above = mass_attenuation(material, [edge - 0.1, edge + 0.1])
    assert above > 4 * below


def test_densities_are_in_mg_per_ml():
    assert [density(name) for name in ("water", "Cu", "titanium")] == pytest.approx([1000, 8960, 4510], rel=0.01)
    with pytest.raises(InputError, match="density of 'CaCO3'"):
        density("CaCO3")


@pytest.mark.parametrize("name", ["", "unobtainium", "H2O)", "Xx2", "H0", "Lr", "((", "2"])
def test_an_unknown_material_is_named(name):
    with pytest.raises(InputError, match="Unknown material"):
        mass_attenuation(name, 60)


def test_the_tube_is_near_a_real_one():
    kev, shares = tube_spectrum(120, {"Al": 2.5})
    assert 50 < kev @ shares < 56
    assert kev.max() < 120
    assert kev @ tube_spectrum(120, {"Al": 2.5, "Cu": 0.4})[1] > kev @ shares + 8


def test_bins_share_out_the_spectrum():
    energies = Energies(BINS, spectrum=TUBE)
    kev, shares = energies.weights()
    assert shares.sum(axis=1) == pytest.approx(1)
    assert all(low < kev @ row < high for row, (low, high) in zip(shares, BINS, strict=True))
    whole = Energies(spectrum=TUBE).attenuation("water")
    assert energies.flux() @ energies.attenuation("water") == pytest.approx(whole[0], rel=1e-4)


def test_effective_energies_hold_exactly():
    energies = Energies(BINS[:2], effective_kev=[30, 60])
    assert energies.attenuation("water") == pytest.approx([0.03756, 0.02059], rel=0.002)
    assert not energies.assumed
    assert energies.assumption is None


@pytest.mark.parametrize("energies", [Energies(BINS), Energies(BINS, spectrum=TUBE), Energies(None, [30, 45, 55])])
def test_selected_bins_keep_their_attenuation_through_json(energies):
    selected = Energies.from_json(json.loads(json.dumps(energies.select([1, 0]).to_json())))
    np.testing.assert_allclose(selected.attenuation("iodine"), energies.attenuation("iodine")[[1, 0]])
    assert selected.assumption == energies.assumption


def test_the_assumed_tube_is_stated():
    assert "118 kV" in Energies(BINS).assumption
    assert "120 kV" in Energies([[20, 60], [60, 1000]]).assumption


@pytest.mark.parametrize(
    ("energies", "cause"),
    [
        (Energies(), "not known"),
        (Energies([[130, 140]], spectrum=TUBE), "no photons in the bin from 130"),
        (Energies(spectrum={"kvp": 0}), "kvp"),
        (Energies(spectrum={"kvp": 80, "filters_mm": {"Al": -1}}), "filter 'Al'"),
        (Energies(effective_kev=[60000]), "tabulated"),
    ],
)
def test_impossible_energies_name_their_cause(energies, cause):
    with pytest.raises(InputError, match=cause):
        energies.attenuation("water")
