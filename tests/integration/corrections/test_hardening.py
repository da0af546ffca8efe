import numpy as np
import pytest

from polytomo.corrections import Choice
from polytomo.errors import InputError
from polytomo.geometry import Grid
from polytomo.options import JobOptions
from polytomo.physics import Energies, density, mass_attenuation
from polytomo.simulation.exact import ExactPhantom
from polytomo.solvers.fbp import fbp
from tests.support.faulty_scans import Setup, corrected, counted, read_all, rod, warned

TUBE = {"spectrum": {"kvp": 80, "filters_mm": {"Al": 1}}, "bins_kev": [[10, 80], [15, 40]]}
GRID = Grid((1, 96, 96), (1, 1, 1))
RADIUS = np.hypot(*np.meshgrid(GRID.coordinates(1) - 3, GRID.coordinates(2) + 2))


def through_water(setup, bone=False):
    kev, shares = Energies.from_json(TUBE).weights()
    water, insert = (
        ExactPhantom([shape]).project(setup.geometry())[0] for shape in (rod(3, -2, 38, 1), rod(20, 8, 4, 1))
    )
    depths = water[..., None] * density("water") * mass_attenuation("water", kev[::4])
    depths += insert[..., None] * 400 * bone * mass_attenuation("bone", kev[::4])
    return -np.log(np.moveaxis(np.exp(-depths) @ shares[:, ::4].T / shares[:, ::4].sum(axis=1), -1, 0))


def centre_and_rim(scan, found):
    image = fbp(read_all(scan, found).values, scan.geometry, GRID).numpy()[:, 0]
    return image[:, RADIUS < 10].mean(axis=1), image[:, (RADIUS > 29) & (RADIUS < 34)].mean(axis=1)


@pytest.mark.parametrize(
    ("setup", "bone", "source"),
    [
        (Setup("fan", rows=1, attributes=TUBE), False, "spectrum"),
        (Setup("fan", rows=1), False, "data"),
        (Setup("fan", rows=1), True, "data"),
        (Setup("parallel", rows=1, arc=180), False, "data"),
        (Setup(rows=4, views=180, arc=720, rise=6), False, "data"),
        (Setup("fan", rows=1, offset=24), False, "data"),
        (Setup("fan", rows=1, attributes=TUBE | {"spectrum": {"kvp": 80, "filters_mm": {"Cu": 1}}}), False, "data"),
    ],
)
def test_a_water_cylinder_loses_its_cupping(tmp_path, setup, bone, source):
    scan = setup.write(tmp_path, counted(through_water(setup, bone), 20_000), 20_000)
    found = corrected(scan, "hardening")
    before, after = (np.divide(*centre_and_rim(scan, corrections)) for corrections in (corrected(scan), found))
    assert (before < 0.96).all()
    assert after == pytest.approx(1, abs=0.01)
    assert found.report["hardening"]["source"] == [source] * 2
    if source == "spectrum":
        assert centre_and_rim(scan, found)[0] == pytest.approx(scan.energies.attenuation("water"), rel=0.015)


@pytest.mark.parametrize("attributes", [{}, TUBE])
def test_a_beam_that_does_not_harden_is_left_alone(tmp_path, attributes):
    setup = Setup("fan", rows=1, attributes=attributes)
    phantom = ExactPhantom([rod(3, -2, 38, [0.02, 0.03]), rod(15, 5, 6, [0.03, 0.04]), rod(-5, 0, 8, [0.002, 0.002])])
    scan = setup.write(tmp_path, counted(phantom.project(setup.geometry()), 5000), 5000)
    assert corrected(scan, "hardening").report["hardening"]["coefficients"] == [[1, 0, 0, 0]] * 2


def test_a_truncated_object_takes_the_spectrum_or_warns(tmp_path):
    for attributes, source in ((TUBE, "spectrum"), ({}, "none")):
        setup = Setup("fan", rows=1, columns=48, attributes=attributes)
        scan = setup.write(tmp_path, through_water(setup))
        assert corrected(scan, "hardening").report["hardening"]["source"] == [source] * 2
        assert len(warned(scan, "hardening")) == (source == "none")


def test_given_polynomials_are_applied_by_bin(tmp_path):
    setup = Setup("fan", rows=1)
    p = through_water(setup)
    scan = setup.write(tmp_path, p)
    values = read_all(scan, corrected(scan, {"name": "hardening", "coefficients": [[0.9, 0.1], [1, 0, 0.02]]})).values
    assert np.allclose(values, [0.9 * p[0] + 0.1 * p[0] ** 2, p[1] + 0.02 * p[1] ** 3], atol=1e-5)


@pytest.mark.parametrize(
    ("entry", "cause"),
    [
        ({"hardening": {"coeficients": [1]}}, "did you mean 'coefficients'"),
        ({"hardening": {"coefficients": [0, 1, 0.1]}}, "no constant term"),
        ({"hardening": {"coefficients": [[1]] * 3}}, "3 polynomials"),
        ({"pixels": {"saturation": 4095}}, "signal of counts"),
        ({"axis": {"offset_mm": 900}}, "whole width"),
        ({"motion": {"knots_per_turn": 0}}, "knots_per_turn"),
    ],
)
def test_bad_settings_are_refused_at_submission(tmp_path, entry, cause):
    scan = Setup(rows=1, views=8).write(tmp_path, np.ones((2, 8, 1, 96)))
    with pytest.raises(InputError, match=cause):
        Choice.of(scan, JobOptions(corrections=[entry]).corrections)
