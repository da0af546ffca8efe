"""Rays against the scan format's formulas, written out again."""

import numpy as np
import pytest

from polytomo.geometry import Detector, Geometry, Grid, Orbit, Tile, centred
from tests.support.scanners import SCANNERS

ANGLE, HEIGHT, SOD, SDD = np.radians(37.0), 4.0, 100.0, 160.0
E_U, E_W = np.array([np.cos(ANGLE), np.sin(ANGLE), 0]), np.array([np.sin(ANGLE), -np.cos(ANGLE), 0])
ALONG = centred(6) * 2.0 + 0.7
YAW = np.radians(10)
TILES = (Tile(2, (-5.0, 0.0)), Tile(4, (4.0, 1.0), 10.0))
PLACES = {
    "flat": (ALONG, 0 * ALONG),
    "arc": (SDD * np.sin(ALONG / SDD), SDD * (1 - np.cos(ALONG / SDD))),
    "tiled": (
        np.r_[-5 + 2 * centred(2), 4 + 2 * centred(4) * np.cos(YAW)] + 0.7,
        np.r_[0, 0, 1 + 2 * centred(4) * np.sin(YAW)],
    ),
}


def one_view(beam, shape="flat"):
    detector = Detector(3, 6, (1.5, 2.0), shape, (0.25, 0.7), TILES if shape == "tiled" else ())
    return Geometry.orbit(beam, detector, [37.0], [HEIGHT], SOD, SDD)


@pytest.mark.parametrize("shape", PLACES)
@pytest.mark.parametrize("beam", ["cone", "fan"])
def test_pixels_and_sources_lie_where_the_format_says(beam, shape):
    (u, w), heights = PLACES[shape], (HEIGHT + centred(3) * 1.5 + 0.25)[:, None, None] * [0, 0, 1]
    source, pixel = one_view(beam, shape).rays(0)
    np.testing.assert_allclose(pixel, (SOD - SDD + w[:, None]) * E_W + u[:, None] * E_U + heights, atol=1e-9)
    expected = SOD * E_W + (heights if beam == "fan" else np.array([0, 0, HEIGHT]))
    np.testing.assert_allclose(source, np.broadcast_to(expected, source.shape), atol=1e-9)


def test_parallel_rays_run_against_w_through_u():
    start, end = one_view("parallel").rays(0)
    way = (end - start) / np.linalg.norm(end - start, axis=-1, keepdims=True)
    np.testing.assert_allclose(way, np.broadcast_to(-E_W, way.shape), atol=1e-12)
    np.testing.assert_allclose(end[0] @ E_U, ALONG, atol=1e-9)


@pytest.mark.parametrize("shape", PLACES)
def test_vectors_place_the_whole_detector(shape):
    orbit = one_view("cone", shape)
    orbit = orbit.shifted(-0.7)
    centre = orbit.center[0] + [0, 0, 0.25]
    vectors = np.r_[orbit.source[0], centre, 2.0 * E_U, 0, 0, 1.5]
    np.testing.assert_allclose(Geometry.from_vectors(orbit.detector, [vectors]).rays(0), orbit.rays(0), atol=1e-9)


def test_a_window_of_rows_holds_the_same_rays():
    geometry = SCANNERS["rolled chips"].geometry
    part = geometry[[5, 9]].window([2, 7], 4)
    np.testing.assert_allclose(part.rays(1), np.array(geometry.rays(9))[:, 7:11], atol=1e-9)


def test_grids_keep_their_lattice():
    grid = Grid((5, 6, 7), (2.0, 1.0, 0.5), (1.0, -2.0, 3.0))
    np.testing.assert_allclose(grid.slab(-2, 3).coordinates(0)[2:], grid.coordinates(0)[:3])
    np.testing.assert_allclose(
        grid.coarsened((1, 2, 2)).coordinates(2)[:3], grid.coordinates(2)[:6].reshape(3, 2).mean(1)
    )


def test_the_default_grid_is_the_field_of_view_in_pixels_at_the_axis():
    grid = SCANNERS["cone"].geometry.default_grid()
    assert grid.shape == (20, 71, 71)
    assert grid.voxel_mm == pytest.approx((1, 1, 1))


@pytest.mark.parametrize(
    "name", ["short scan", "displaced detector", "thinned circle", "parallel half turn", "sector twice"]
)
def test_every_line_through_the_middle_counts_once(name):
    orbit = Orbit.of(SCANNERS[name].geometry)
    weights = orbit.redundancy(np.zeros(1), np.zeros(1))[:, 0]
    assert weights @ orbit.spacing == pytest.approx(np.pi, rel=0.01)


def test_trembling_poses_keep_their_order_along_a_helix():
    orbit = Orbit.of(SCANNERS["posed helix"].geometry)
    assert orbit.helical
    assert np.array_equal(orbit.order, np.arange(len(orbit.order)))
