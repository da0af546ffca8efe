"""The geometry from a line of beads."""

import json
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image

from polytomo import InputError, open_scan, reconstruct, write_scan
from polytomo.calibration.beads.fitting import calibrate_geometry
from polytomo.geometry import Detector, Grid, Tile
from polytomo.simulation.acquisition import split_pixels
from polytomo.simulation.exact import Cylinder, Ellipsoid, ExactPhantom
from tests.support.scanners import Scanner
from tests.support.shell import polytomo_status

BEADS = {"diameter_mm": 1.5, "spacing_mm": 4}
GRID = Grid((24, 100, 100), (0.5,) * 3)
FLAT = Scanner(detector=Detector(56, 132, (0.6, 0.6)), angles=np.arange(90) * 4.0, grid=GRID)


def chips(rows=56, stacked=1):
    turns = (np.arange(6) - 2.5) * 24 * 0.6 / 300
    tiles = [
        Tile(22, (300 * np.sin(a), 300 * (1 - np.cos(a))), np.degrees(a), h * (rows + 2.5) * 0.6, rows=rows)
        for h in np.arange(stacked) - (stacked - 1) / 2
        for a in turns
    ]
    return Detector(rows * stacked, 132, (0.6, 0.6), "tiled", tiles=tuple(tiles))


def misplaced(stated, seed):
    rng = np.random.default_rng(seed)
    roll, tilt, slant = rng.uniform(-1, 1, 3) * [3, 1, 1]
    tiles = tuple(tile.moved(rng.uniform(-0.6, 0.6, 3) * [1, 0, 1]) for tile in stated.detector.tiles)
    detector = replace(stated.detector, offset_mm=tuple(rng.uniform(-1.5, 1.5, 2)), tiles=tiles)
    detector = replace(detector, roll_deg=roll, tilt_deg=tilt, slant_deg=slant)
    return replace(stated, detector=detector, distances=tuple(stated.distances * rng.uniform(0.98, 1.02, 2)))


def bead_scan(path, true, stated, radius_mm=25.0, count=7, photons=2e4, rays=2, seed=0):
    """Steel beads in a plastic rod that leans a little."""
    y, x, lean = 0.6 * radius_mm, -0.8 * radius_mm, np.radians(1)
    steps = (np.arange(count) - count // 2 + 0.3) * BEADS["spacing_mm"]
    shapes = [Ellipsoid((s * np.cos(lean), y, x + s * np.sin(lean)), (0.75,) * 3, [0.8]) for s in steps]
    phantom = ExactPhantom([Cylinder((0, y, x), (500, 2, 2), [0.025], tilt_deg=1), *shapes])
    views, rows, columns = true.geometry.shape
    passed = np.exp(-phantom.project(split_pixels(true.geometry, rays, rays)))
    passed = passed.reshape(1, views, rows, rays, columns, rays).mean(axis=(3, 5))
    counts = np.random.default_rng(seed).poisson(photons * passed).astype(np.uint32)
    write_scan(path, counts, signal="counts", flat=np.full((1, rows, columns), photons), **stated.description())
    return path


def chip_errors(fitted, true):
    """(chip, 2) in pixels: the mean error of each chip's pixels, across the beam and in height."""
    places = [np.stack([one.row_places(row) for row in range(one.rows)]) for one in (fitted, true)]
    errors = (places[0] - places[1])[..., ::2] / 0.6
    return np.array([errors[true.tile_of_pixel == chip].mean(axis=0) for chip in range(max(1, len(true.tiles)))])


HELIX = {"angles": np.arange(240) * 3.0, "z": (np.arange(240) - 120) * 0.07}
STATED = {
    "flat": FLAT,
    "arc": replace(FLAT, detector=replace(FLAT.detector, shape="arc")),
    "six chips": replace(FLAT, detector=chips()),
    "two rows of chips": replace(FLAT, detector=chips(30, 2), angles=np.arange(150) * 2.4),
    "helix of six chips": replace(FLAT, detector=chips(20), **HELIX),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", ["arc", "six chips", "helix of six chips"])
def test_beads_give_the_magnification_the_roll_and_each_chip(tmp_path, name):
    true = misplaced(STATED[name], seed=100)
    fit = calibrate_geometry(open_scan(bead_scan(tmp_path / "beads.zarr", true, STATED[name])), BEADS)
    scale, roll = fit.values["magnification"], fit.values["roll_deg"]
    assert scale.fitted == pytest.approx(true.distances[1] / true.distances[0], rel=0.002)
    assert roll.fitted == pytest.approx(true.detector.roll_deg, abs=0.05)
    assert abs(roll.fitted - true.detector.roll_deg) < 4 * roll.uncertainty
    assert np.abs(chip_errors(fit.scanner.detector, true.geometry.detector)).max() < 0.1


@pytest.mark.slow
def test_the_command_writes_a_geometry_that_a_job_takes(tmp_path, capsys):
    true = misplaced(FLAT, seed=101)
    scan, out = bead_scan(tmp_path / "beads.zarr", true, FLAT, radius_mm=20, rays=1), tmp_path / "geometry.json"
    (tmp_path / "beads.json").write_text(json.dumps(BEADS))
    assert polytomo_status("calibrate", scan, out, "--beads", tmp_path / "beads.json") == 0
    assert capsys.readouterr().out.count("±") == 8
    assert np.asarray(Image.open(tmp_path / "geometry.json.png")).std() > 10
    assert polytomo_status("reconstruct", scan, tmp_path / "r.zarr", "--method", "fbp", "--geometry", out) == 0
    fitted, exact = (
        reconstruct(scan, "fbp", geometry=given, corrections="none").volume
        for given in (json.loads(out.read_text()), true.description()["geometry"])
    )
    assert np.sort(fitted, axis=None)[-30:].mean() == pytest.approx(np.sort(exact, axis=None)[-30:].mean(), rel=0.02)


SMALL = replace(FLAT, detector=Detector(30, 100, (0.6, 0.6)), angles=np.arange(45) * 8.0)


@pytest.mark.parametrize(
    ("made", "stated", "beads", "cause"),
    [
        ({}, SMALL, {"diameter_mm": 1.5}, "spacing_mm: Field required"),
        ({}, SMALL, BEADS | {"spacing_mm": 1.5}, "run together"),
        ({}, SMALL, BEADS | {"spacing_mm": 2}, "not those of a line of beads with this spacing"),
        ({}, replace(SMALL, beam="fan"), BEADS, "calibrate a cone beam"),
        ({}, replace(SMALL, angles=-SMALL.angles), BEADS, "sense of rotation"),
        ({"count": 0}, SMALL, BEADS, "shadows"),
        ({"radius_mm": 0.5}, SMALL, BEADS, "from the axis"),
    ],
)
def test_a_scan_that_cannot_tell_the_geometry_is_refused_with_the_cause(tmp_path, made, stated, beads, cause):
    scan = bead_scan(tmp_path / "beads.zarr", SMALL, stated, **{"radius_mm": 17, "count": 3, "rays": 1} | made)
    with pytest.raises(InputError, match=cause):
        calibrate_geometry(open_scan(scan), beads)
