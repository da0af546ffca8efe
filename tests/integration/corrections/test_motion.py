import numpy as np
import pytest

from polytomo.corrections.motion import Motion
from polytomo.geometry import Grid
from polytomo.geometry.poses import following
from polytomo.simulation.exact import Ellipsoid, ExactPhantom, asymmetric_phantom
from polytomo.solvers.fbp import fbp
from tests.support.faulty_scans import Setup, corrected, counted, examined, read_all, warned

LIMB = asymmetric_phantom(22, height_mm=8)
SETUPS = {
    "fan": Setup("fan", rows=1, columns=56, views=96),
    "half turn": Setup("parallel", rows=1, columns=56, views=64, arc=180),
    "helix": Setup(rows=6, columns=56, views=128, arc=720, rise=8),
}


def drifting(tmp_path, setup, drift):
    poses = np.linspace(-0.5, 0.5, setup.views)[:, None] * drift
    return setup.write(tmp_path, counted(LIMB.project(following(setup.geometry(), poses)), 20_000), 20_000), poses


def test_a_pose_moves_the_scanner_as_if_the_object_had_moved():
    geometry, poses = Setup(views=4).geometry(), np.tile([2, -1, 0.5, 0, 0, np.pi / 2], (4, 1))
    still, moved = (ExactPhantom([Ellipsoid(center, (3, 3, 3), [1])]) for center in ((0, 0, 10), (0.5, 9, 2)))
    assert np.allclose(still.project(following(geometry, poses)), moved.project(geometry), atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", SETUPS)
def test_most_of_what_a_millimetre_of_drift_per_turn_costs_is_won_back(tmp_path, name):
    setup, grid = SETUPS[name], Grid((1, 48, 48), (1, 1, 1))
    turns = max(1, setup.arc / 360)  # A slice of a helix is seen for one turn only.
    scan, poses = drifting(tmp_path, setup, turns * np.array([0.8, -0.6, 0, 0, 0, 0]))
    found, truth = corrected(scan, "motion") if name == "half turn" else examined(scan).corrections, LIMB.voxelize(grid)
    plain, fixed, best = (
        -10 * np.log10(np.mean((fbp(read_all(scan, found).values, geometry, grid).numpy() - truth) ** 2))
        for geometry in (scan.geometry, found.geometry(scan), following(scan.geometry, poses))
    )
    assert fixed - plain > 0.5 * (best - plain) > 0.2
    assert found.report["motion"]["shift_range_mm"] == pytest.approx([0, 0.6 * turns, 0.8 * turns], abs=0.3)
    assert found.geometry(scan).upright


@pytest.mark.slow
@pytest.mark.parametrize("name", ["fan", "helix"])
def test_a_still_object_is_left_still(tmp_path, name):
    scan, _ = drifting(tmp_path, SETUPS[name], np.zeros(6))
    assert corrected(scan, "motion").step(Motion).poses is None


def test_too_short_an_arc_warns(tmp_path):
    scan, _ = drifting(tmp_path, Setup("fan", rows=1, columns=56, views=40, arc=60), np.zeros(6))
    assert "half a turn" in warned(scan, "motion")[0]
