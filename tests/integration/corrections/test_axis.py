from dataclasses import replace

import numpy as np
import pytest

from polytomo.scan import open_scan
from polytomo.simulation.exact import ExactPhantom, asymmetric_phantom
from tests.support.faulty_scans import Setup, corrected, counted, examined, rod, warned

LIMB = asymmetric_phantom(36, bins=2, height_mm=20)
SETUPS = {
    "circle": Setup(rows=8),
    "arc detector": Setup(rows=2, shape="arc"),
    "tiled": Setup(rows=2, shape="tiled"),
    "helix": Setup(views=270, arc=1080, rise=36),
    "steep falling clockwise helix": Setup(views=180, arc=-720, rise=-36),
    "fan helix": Setup("fan", rows=6, views=270, arc=1080, rise=18),
    "short scan": Setup("fan", rows=1, arc=200),
    "half turn": Setup("parallel", rows=2, arc=180),
    "half turn of a fan": Setup("fan", rows=1, arc=180),
    "displaced detector": Setup(rows=2, offset=24),
    "truncated": Setup(rows=2, columns=56),
    "few views": Setup("fan", rows=1, views=30),
}


@pytest.mark.slow
@pytest.mark.parametrize("shift", [0, 1.7, -6.3])
@pytest.mark.parametrize("name", SETUPS)
def test_the_offset_is_found_and_warned_of_only_when_wrong(tmp_path, name, shift):
    setup = SETUPS[name]
    scan = setup.write(tmp_path, counted(LIMB.project(setup.geometry(shift)), 3000), 3000)
    found = examined(scan).corrections if shift else corrected(scan, "axis")
    assert found.report["axis"]["offset_mm"] / setup.pixel[1] == pytest.approx(setup.offset + shift, abs=0.25)
    assert found.geometry(scan).detector.offset_mm[1] == pytest.approx(found.report["axis"]["offset_mm"])
    assert warned(scan, "axis") == []
    assert ["`axis`" in warning for warning in warned(scan)] == [True] * bool(shift)


def test_shuffled_views_give_the_same_offset(tmp_path):
    setup, order = SETUPS["helix"], np.random.default_rng(0).permutation(270)
    values = LIMB.project(setup.geometry(2.4))[:, order]
    scan = setup.write(tmp_path, values, angles_deg=setup.angles[order] % 360, z_mm=setup.heights[order])
    assert corrected(scan, "axis").report["axis"]["change_pixels"] == pytest.approx(2.4, abs=0.1)


@pytest.mark.parametrize(("arc", "phantom"), [(60, LIMB), (360, ExactPhantom([rod(0, 0, 30, 0)]))])
def test_too_short_an_arc_or_no_object_leaves_the_offset_and_warns(tmp_path, arc, phantom):
    setup = Setup("fan", rows=1, arc=arc, offset=2)
    scan = setup.write(tmp_path, counted(phantom.project(setup.geometry()), 3000), 3000)
    assert corrected(scan, "axis").report["axis"]["offset_mm"] == 3
    assert "could not be found" in warned(scan, "axis")[0]
    assert examined(scan).findings == []


def test_a_given_offset_replaces_the_stated_one(tmp_path):
    setup = Setup(rows=1, offset=2)
    scan = setup.write(tmp_path, LIMB.project(setup.geometry()))
    assert corrected(scan, {"axis": {"offset_mm": -1}}).geometry(scan).detector.offset_mm == (0, -1)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "pixels"), [("tooth", 23.5), ("rods", 6), ("quail", 0.3)])
def test_real_scans_with_their_offset_zeroed(shared, name, pixels):
    scan = open_scan(shared / f"scans/{name}.zarr.zip")
    assert not any("`axis`" in warning for warning in warned(scan, "pixels"))
    zeroed = replace(scan, geometry=scan.geometry.shifted(-scan.geometry.detector.offset_mm[1]))
    assert corrected(zeroed, "axis").report["axis"]["change_pixels"] == pytest.approx(pixels, abs=0.5)
    assert pixels < 1 or any("`axis`" in warning for warning in warned(zeroed, "pixels"))
