"""From counts to mg/mL and HU, through the real pipeline."""

import math

import numpy as np
import pytest

import polytomo
from polytomo.geometry import Detector, Geometry
from polytomo.physics import mass_attenuation
from polytomo.result.measure import measure
from polytomo.scan import write_scan
from polytomo.simulation.exact import Cylinder, ExactPhantom
from tests.result.samples import INSERTS, MATERIALS, ROIS, WIDE, assert_reads_right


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
    assert measured["cnr"] == result.metrics["cnr"]
    water = np.array(measured["rois"]["(8, -11)"]["hu"]["mean"])
    assert np.abs(water[1:]).max() < 20
    assert ("hardening was not corrected" in " ".join(measured["warnings"])) == (not corrections)
    assert abs(water[0]) < 40 if corrections else water[0] < -100
