"""Turned detectors, chips in several rows and wide border pixels."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

from polytomo import InputError, Projector, open_scan, reconstruct, write_scan
from polytomo.geometry import Detector, Geometry, Grid, Orbit, Tile
from polytomo.geometry.merging import merge_pixels
from polytomo.projection.ray_table import uses_strips
from polytomo.simulation.exact import Ellipsoid, ExactPhantom
from polytomo.solvers.fbp.panel import panel_for
from polytomo.solvers.fbp.rebinning import Rebinning
from tests.support import scans
from tests.support.scanners import AS_BUILT, FLAT, Scanner, turned
from tests.unit.projection.oracles import difference, mismatch

BALLS = ExactPhantom([Ellipsoid((0, 0.5, -0.3), (31, 22, 25), [0.02]), Ellipsoid((2, 5, -8), (6, 4, 5), [0.03])])
GRID = Grid((90, 130, 130), (0.7, 0.4, 0.4))


def pixels(detector):
    """(row, column, xyz) at the angle 0, where x is u, y is −w and z is h."""
    return Geometry.orbit("cone", detector, [0.0], None, 200, 300).rays(0)[1]


@pytest.mark.parametrize(
    ("turn", "pixel", "moves"),
    [("roll_deg", (2, -1), [0, 0, 1]), ("tilt_deg", (-1, 2), [0, -1, 0]), ("slant_deg", (2, -1), [0, -1, 0])],
)
def test_each_turn_has_its_sign(turn, pixel, moves):
    square = Detector(5, 5, (1, 1), offset_mm=(7, -9))
    moved = pixels(replace(square, **{turn: 1.0})) - pixels(square)
    np.testing.assert_allclose(moved[pixel], 2 * np.radians(1) * np.array(moves), atol=1e-3)
    np.testing.assert_allclose(moved[2, 2], 0, atol=1e-12)


def test_the_turns_follow_each_other_about_the_scanners_axes():
    square = Detector(5, 7, (1, 2), offset_mm=(7, -9))
    centre, turn = pixels(square)[2, 3], Rotation.from_euler("yxz", [-10, 20, -25], degrees=True)
    expected = turn.apply((pixels(square) - centre).reshape(-1, 3)) + centre
    np.testing.assert_allclose(pixels(turned(square, 10, 20, 25)).reshape(-1, 3), expected, atol=1e-9)


def test_four_chips_with_wide_borders_tile_their_sensor():
    tiles = [Tile(4, (u, 0), height_mm=h, rows=3, border_pixel_mm=(2, 3)) for h in (-2.5, 2.5) for u in (-4, 4)]
    places = pixels(Detector(6, 8, (1, 1), "tiled", tiles=tuple(tiles)))
    assert (places[..., 0] == [-6.5, -4.5, -3.5, -1.5, 1.5, 3.5, 4.5, 6.5]).all()
    assert (places[..., 2].T == [-4, -2.5, -1, 1, 2.5, 4]).all()


@pytest.fixture(scope="module")
def voxels():
    return torch.from_numpy(BALLS.voxelize(GRID, 2))


@pytest.mark.parametrize("name", AS_BUILT)
def test_the_fast_projector_matches_exact_chords_in_any_window(name, voxels):
    geometry = AS_BUILT[name].geometry[::29]
    assert uses_strips(geometry, GRID)
    whole = Projector(geometry, GRID).forward(voxels)
    assert difference(whole, scans.line_integrals(BALLS, geometry)) < 0.01
    first_rows = np.arange(geometry.views) * 3 % (geometry.rows - 3)
    window = Projector(geometry.window(first_rows, 4), GRID)
    expected = torch.stack([whole[:, view, row : row + 4] for view, row in enumerate(first_rows)], dim=1)
    assert difference(window.forward(voxels), expected) < 1e-3
    assert mismatch(window, bins=2) < 1e-4


@pytest.mark.parametrize("name", [name for name in AS_BUILT if "helix" not in name])
def test_fbp_reads_each_ray_where_it_is(name):
    """Each ray holds where it crosses the plane through the axis, which is what the panel must hold there too."""
    geometry = AS_BUILT[name].geometry
    orbit, (source, pixel) = Orbit.of(geometry), geometry.rays(0)
    crossing = source + (pixel - source) * (source[..., 1:2] / (source - pixel)[..., 1:2])
    values = torch.tensor(crossing[..., ::2].transpose(2, 0, 1)[:, None].copy()).float()
    panel = panel_for(geometry, orbit)
    rebinning, scale = Rebinning(geometry, orbit, panel), 200 / panel.distance if panel.distance else 1
    x, z = read = rebinning(values, np.array([0]))[:, 0].numpy()
    heights = (panel.first_v[0] + np.arange(panel.rows) * panel.dv) * (scale if geometry.beam == "cone" else 1)
    inner = np.s_[6:-6, 6:-6]
    assert np.quantile(np.abs(x - scale * panel.u)[inner], 0.75) < 0.02
    assert np.quantile(np.abs(z - heights[:, None])[inner], 0.75) < 0.02
    np.testing.assert_allclose(rebinning._in_torch(values, np.array([0]))[:, 0], read, atol=1e-3)


@pytest.mark.parametrize("name", AS_BUILT)
@pytest.mark.parametrize(("up", "across"), [(1, 1), (3, 5), (2, 2)])
def test_merged_pixels_lie_amid_their_parts(name, up, across):
    fine = AS_BUILT[name].geometry.detector
    coarse, rows, columns, up, across = merge_pixels(fine, up, across)
    parts = pixels(fine)[rows[:, None], columns].reshape(coarse.rows, up, coarse.columns, across, 3)
    assert np.abs(pixels(coarse) - parts.mean(axis=(1, 3))).max() < 0.05 * coarse.pixel_mm[1]


def chips_scan(path, tiles):
    geometry = {"beam": "parallel", "detector": {"shape": "tiled", "pixel_mm": [1, 1], "tiles": tiles}}
    write_scan(path, np.zeros((1, 2, 8, 16)), signal="line_integrals", angles_deg=[0, 90], geometry=geometry)
    return open_scan(path)


def chip(u, h, **changes):
    return {"columns": 8, "rows": 4, "center_mm": [u, 0], "height_mm": h} | changes


@pytest.mark.parametrize(
    ("tiles", "cause"),
    [
        ([chip(-5, -3), chip(5, -3), chip(-5, 3)], "do not fill the 16 columns"),
        ([chip(-5, -3), chip(5, -3)], "hold 4 rows, but projections has 8"),
        ([chip(-5, -3), chip(5, -3, rows=3), chip(-5, 3), chip(5, 3, rows=5)], "must have the same rows"),
        ([chip(-5, -3), chip(-5, 3), chip(5, -3), chip(5, 3)], "list the chips of the first rows"),
        ([chip(-5, 0), chip(5, 0), chip(-5, 0), chip(5, 0)], "overlap in height"),
        ([chip(-4, 0, rows=8, border_pixel_mm=9), chip(4, 0, rows=8, border_pixel_mm=9)], "overlap along a row"),
        ([chip(0, 0, rows=8, columns=16, border_pixel_mm=[0, 1])], "border_pixel_mm.0 is 0"),
    ],
)
def test_chips_that_cannot_be_are_refused_with_the_cause(tmp_path, tiles, cause):
    with pytest.raises(InputError, match=cause):
        chips_scan(tmp_path / "scan.zarr", tiles)


def test_one_number_is_the_width_of_the_border_columns(tmp_path):
    detector = chips_scan(tmp_path / "s.zarr", [chip(0, 0, rows=8, columns=16, border_pixel_mm=3)]).geometry.detector
    assert detector.even
    assert detector.centres[[0, 1, -1], 0].tolist() == [-8.5, -6.5, 8.5]


def test_a_job_takes_another_geometry(tmp_path):
    true = AS_BUILT["turned"]
    right = scans.write(tmp_path / "right.zarr", true)
    stated = Scanner(detector=FLAT, distances=(210.0, 300.0)).description()["geometry"]
    wrong, given = scans.write(tmp_path / "wrong.zarr", true, geometry=stated), true.description()["geometry"]
    result = reconstruct(wrong, "fbp", geometry={"version": 1, **given})
    np.testing.assert_allclose(result.volume, reconstruct(right, "fbp").volume, atol=1e-6)
    assert result.attributes["options"]["geometry"]["detector"]["roll_deg"] == 3
    tiled = given["detector"] | {"shape": "tiled", "tiles": [{"columns": 9, "center_mm": [0, 0]}]}
    for change, cause in [
        ({"version": 2}, "has version 2"),
        ({"source_axis": 3}, "source_axis is unknown"),
        ({"detector": tiled}, "does not fit the scan.* hold 9 columns"),
        ({"source_detector_mm": 100}, "swapped"),
    ]:
        with pytest.raises(InputError, match=cause):
            reconstruct(wrong, "fbp", geometry=given | change)
