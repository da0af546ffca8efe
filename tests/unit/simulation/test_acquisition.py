import numpy as np
import pytest
import xraydb
import zarr
from typer.testing import CliRunner

from polytomo.errors import InputError
from polytomo.scan import open_scan
from polytomo.simulation.acquisition import OVERSAMPLE, Exposure
from polytomo.simulation.exact import Cylinder, Ellipsoid, ExactPhantom
from polytomo.simulation.phantoms import Phantom, oversampled
from polytomo.simulation.protocol import Protocol
from polytomo_cli.main import build_app

SMALL = {"size": 24, "slices": 4, "rows": 4, "views": 10, "voxel_mm": 2}
WATER = ExactPhantom([Cylinder((0, 1, -2), (np.inf, 15, 20), [1000], 30), Ellipsoid((2, 4, 5), (5, 6, 7), [800])])
FLAGS = ["--size", "16", "--slices", "2", "--rows", "2", "--views", "8"]


def expose_water(**options):
    protocol = Protocol(**SMALL | options)
    grid = oversampled(protocol.object_grid, OVERSAMPLE)
    return Exposure.of(Phantom(grid, {"water": WATER.voxelize(grid)[0]}), protocol)


def simulate(*words):
    return CliRunner().invoke(build_app(), ["simulate", *map(str, words)], catch_exceptions=False)


@pytest.mark.parametrize(
    "options",
    [
        {"detector": "tiled"},
        {"detector": "arc", "helix": False},
        {"beam": "fan", "slices": 1},
        {"beam": "fan", "helix": True},
        {"beam": "parallel", "detector": "tiled", "chips": 2},
        {"slices": 1, "bins": 1},
    ],
)
def test_a_written_scan_reads_back_as_the_exact_line_integrals(options, tmp_path):
    expose_water(hardening=False, photons=1e8, **options).write(tmp_path / "scan.zarr", seed=0)
    with open_scan(tmp_path / "scan.zarr") as scan:
        per_mg = scan.energies.mass_attenuation("water")[:, None, None, None]
        exact = per_mg * WATER.project(scan.geometry)
        values = scan.read(np.arange(scan.geometry.views)).values
        truth = per_mg * WATER.voxelize(scan.volume)
        np.testing.assert_allclose(scan.read_reference(0, scan.volume.shape[0]), truth, atol=0.1 * truth.max())
    assert np.linalg.norm(values - exact) < 0.03 * np.linalg.norm(exact)
    np.testing.assert_allclose(values.sum(axis=(1, 3)), exact.sum(axis=(1, 3)), rtol=0.02)
    assert np.abs(values[..., [0, -1]]).max() < 0.002


def test_hardening_follows_beers_law_over_the_spectrum():
    hard, plain = (expose_water(beam="parallel", slices=1, hardening=on) for on in (True, False))
    kev, shares = hard.protocol.energies.weights()
    water = xraydb.material_mu("water", 1000 * kev) / 10
    ray = np.unravel_index(plain.line_integrals[0].argmax(), plain.line_integrals.shape[1:])
    length = plain.line_integrals[0][ray] / (shares[0] @ water)
    np.testing.assert_allclose(hard.line_integrals[:, *ray], -np.log(shares @ np.exp(-water * length)), rtol=0.002)
    assert 0.95 < hard.line_integrals[0][ray] / plain.line_integrals[0][ray] < 0.995


def test_counts_are_poisson_and_photons_are_summed_over_the_bins(tmp_path):
    exposure = expose_water(views=60)
    exposure.write(tmp_path / "scan.zarr", seed=1, photons=300)
    group = zarr.open_group(tmp_path / "scan.zarr", mode="r")
    np.testing.assert_allclose(group["flat"][:].sum(axis=0), 300)
    expected = group["flat"][:][:, None] * np.exp(-exposure.line_integrals)
    scores = (group["projections"][:] - expected) / np.sqrt(expected)
    assert (scores.mean(), scores.std()) == pytest.approx((0, 1), abs=0.015)


@pytest.mark.parametrize("bins", [1, 8, 128])
def test_other_bin_counts_share_the_photons_equally(bins):
    np.testing.assert_allclose(Protocol(bins=bins).energies.flux(), 1 / bins, rtol=0.2)


def test_the_command_is_seeded_and_replaces_only_when_asked(tmp_path):
    def checksum(name, *words):
        assert simulate(tmp_path / name, *FLAGS, *words).exit_code == 0
        with open_scan(tmp_path / name) as scan:
            return scan.checksum()

    first = checksum("a.zarr")
    assert checksum("b.zarr.zip") == first
    with pytest.raises(InputError, match="--overwrite"):
        simulate(tmp_path / "a.zarr", *FLAGS)
    assert checksum("a.zarr", "--seed", 1, "--overwrite") != first


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--phantom rist", "did you mean 'wrist'"),
        ("--agents kryptonite", "Unknown material 'kryptonite'"),
        ("--photons nan", "photons"),
        ("--edges-kev 50,40", "must rise"),
        ("--edges-kev 20,x", "edges_kev"),
        ("--edges-kev 0,0.5,60", "no photons"),
        ("--beam parallel --detector arc", "no source"),
        ("--size 4096 --slices 4096", "needs about"),
    ],
)
def test_bad_options_name_their_cause_and_leave_nothing(words, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        simulate(tmp_path / "scan.zarr", *FLAGS, *words.split())
    assert not any(tmp_path.iterdir())
