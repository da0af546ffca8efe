"""From counts to mg/mL and HU, through the real pipeline."""

import math

import numpy as np
import pytest

import polytomo
from polytomo.geometry import Detector, Geometry
from polytomo.measuring import measure
from polytomo.physics import mass_attenuation
from polytomo.scan import write_scan
from polytomo.simulation.exact import Cylinder, ExactPhantom
from tests.unit.result.samples import INSERTS, MATERIALS, ROIS, WIDE, assert_reads_right

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def vials(tmp_path_factory):
    """Polychromatic Poisson counts, 15,000 a pixel over the five bins."""
    angles, (kev, shares) = np.arange(120) * 3.0, WIDE.weights()
    shapes = [Cylinder((0, *at), (math.inf, 4.2, 4.2), np.subtract(held, (1000, 0, 0))) for at, held in INSERTS.items()]
    phantom = ExactPhantom([Cylinder((0, 0, 0), (math.inf, 21, 21), (1000, 0, 0)), *shapes])
    paths = phantom.project(Geometry.orbit("cone", Detector(10, 104, (0.75, 0.75)), angles, None, 300, 450))
    tables = np.stack([mass_attenuation(name, kev) for name in MATERIALS], axis=1)
    passed = np.stack(
        [np.tensordot(shares, np.exp(-np.tensordot(tables, view, 1)), 1) for view in paths.swapaxes(0, 1)], 1
    )
    flat = 15_000 * WIDE.flux()[:, None, None] * np.ones((10, 104))
    distances = {"source_axis_mm": 300, "source_detector_mm": 450}
    write_scan(
        path := tmp_path_factory.mktemp("vials") / "scan.zarr",
        np.random.default_rng(0).poisson(passed * flat[:, None]).astype(np.uint16),
        geometry={"beam": "cone", **distances, "detector": {"shape": "flat", "pixel_mm": [0.75, 0.75]}},
        signal="counts",
        angles_deg=angles,
        flat=flat,
        volume={"shape": [8, 96, 96], "voxel_mm": [0.5, 0.5, 0.5]},
        **WIDE.to_json(),
    )
    return polytomo.open_scan(path)


@pytest.mark.parametrize("corrections", [[], ["hardening"]])
def test_iodine_reads_right_and_water_is_zero_or_warned_of(vials, corrections):
    result = polytomo.reconstruct(vials, "fbp", materials=MATERIALS, corrections=corrections, rois=ROIS)
    assert_reads_right(result)
    measured = measure(result, ROIS)
    assert (measured["rois"], measured["cnr"]) == (result.metrics["rois"], result.metrics["cnr"])
    water = np.array(measured["rois"]["(8, -11)"]["hu"]["mean"])
    assert np.abs(water[1:]).max() < 20
    assert ("hardening was not corrected" in " ".join(measured["warnings"])) == (not corrections)
    assert abs(water[0]) < 40 if corrections else water[0] < -100


@pytest.mark.parametrize("slices", [12, 1])
def test_mean_noise_is_the_scatter_of_balls_in_water(tmp_path, slices):
    angles, (y, x) = np.arange(90) * 2.0, np.mgrid[-20:21:8, -20:21:8].reshape(2, -1) * 0.75
    water = WIDE.attenuation("water")
    phantom = ExactPhantom([Cylinder((0, 0, 0), (math.inf, 23, 23), water)])
    rays = phantom.project(Geometry.orbit("parallel", Detector(slices, 100, (0.5, 0.5)), angles))
    flat = np.full((5, slices, 100), 200.0)
    write_scan(
        tmp_path / "scan.zarr",
        np.random.default_rng(0).poisson(np.exp(-rays) * flat[:, None]).astype(np.uint16),
        geometry={"beam": "parallel", "detector": {"shape": "flat", "pixel_mm": [0.5, 0.5]}},
        signal="counts",
        angles_deg=angles,
        flat=flat,
        volume={"shape": [slices, 100, 100], "voxel_mm": [0.5, 0.5, 0.5]},
        **WIDE.to_json(),
    )
    inside = [(a, b) for a, b in zip(y, x, strict=True) if math.hypot(a, b) < 19]
    rois = {str(at): {"center_mm": [0, *map(float, at)], "radius_mm": 2.5} for at in inside}
    metrics = polytomo.reconstruct(polytomo.open_scan(tmp_path / "scan.zarr"), "fbp", rois=rois).metrics
    means = np.array([roi["mean"] for roi in metrics["rois"].values()])
    scatter = np.sqrt(np.mean(means.var(axis=0, ddof=1) / np.square([one["mean_noise"] for one in metrics["bins"]])))
    assert scatter == pytest.approx(1, abs=0.25)


def test_a_smooth_picture_does_not_make_its_maps_look_certain(vials):
    mars, fbp = (polytomo.reconstruct(vials, m, materials=MATERIALS, view_step=2) for m in ("mars", "fbp"))
    assert mars.metrics["bins"][2]["noise"] < 0.2 * fbp.metrics["bins"][2]["noise"]
    uncertainty = mars.image("materials").attributes["uncertainty"]
    assert uncertainty == pytest.approx(fbp.image("materials").attributes["uncertainty"])
    assert 0.1 < uncertainty[MATERIALS.index("iodine")] < 1
