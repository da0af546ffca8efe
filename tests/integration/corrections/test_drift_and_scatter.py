"""Drifting thresholds and scatter, which the simulator makes by its detector's response and by photon transport."""

import json

import numpy as np
import pytest

from polytomo import open_scan, reconstruct
from polytomo.calibration.fitting import calibrate
from polytomo.measuring import measure
from polytomo.simulation.detectors import detector_of
from tests.support.faulty_scans import codes, examined, read_all
from tests.support.other_detector import MATERIALS, rois_of, scanner, slab_scan, vial_scan

pytestmark = pytest.mark.slow

CONTENTS = {"water": {}, "bone": {"bone": 800, "water": 750}, "iodine": {"iodine": 10}}
PROTOCOL = scanner(64, 8, 90)


@pytest.fixture(scope="module")
def bench(tmp_path_factory):
    """Gives a function that scans the vials with some faults, and the calibration's path."""
    folder = tmp_path_factory.mktemp("bench")
    detector = detector_of(PROTOCOL)
    (folder / "cal").write_bytes(calibrate(open_scan(slab_scan(folder / "slabs", detector, None, PROTOCOL))).to_bytes())

    def scan(**faults):
        path = folder / "_".join(["vials", *faults, *map(str, faults.values())])
        return path, vial_scan(path, detector, 34, CONTENTS, protocol=scanner(64, 8, 90, faults=faults))

    return scan, folder / "cal"


def worst_errors(result, vials):
    """Of iodine and of bone, in mg/mL."""
    rois = measure(result, rois_of(vials))["rois"]
    return [
        max(abs(roi["materials"][name]["estimate"] - vials[vial]["mg_ml"].get(name, 0)) for vial, roi in rois.items())
        for name in ("iodine", "bone")
    ]


def job(bench, **faults):
    scan, calibration = bench
    path, vials = scan(**faults)
    results = [
        reconstruct(path, "fbp", calibration=calibration, materials=MATERIALS[:3], corrections=choice)
        for choice in (None, "none")
    ]
    return results[0], *(worst_errors(result, vials) for result in results)


@pytest.mark.parametrize("faults", [{}, {"flux_drift": 0.004}, {"flux_drift": 0.05}])
def test_a_beam_that_only_varies_is_neither_scatter_nor_drift(bench, faults):
    result = reconstruct(bench[0](**faults)[0], "fbp", calibration=bench[1])
    assert {finding["code"] for finding in result.metrics["findings"]} <= {"flux"}


def test_a_drift_is_measured_and_most_of_its_error_goes(bench):
    result, errors, uncorrected = job(bench, drift=0.03)
    assert [finding["code"] for finding in result.metrics["findings"]] == ["drift"]
    assert result.metrics["corrections"]["drift"]["threshold_range"] == pytest.approx([0, 0.03], abs=0.004)
    assert errors[0] < uncorrected[0] / 2.5


def test_scatter_is_taken_out(bench):
    result, (iodine, bone), uncorrected = job(bench, scatter=2)
    assert "scatter" in result.metrics["corrections"]
    assert iodine < 0.8
    assert bone < 32 < uncorrected[1]


def test_a_ray_does_not_depend_on_what_is_read_with_it(bench):
    scan = open_scan(bench[0](scatter=1, drift=-0.03)[0])
    found = examined(scan)
    assert {"drift", "scatter"} <= set(codes(found, "corrected"))
    part = found.corrections.read(scan, [7, 40], [1, 4], 3).values
    whole = read_all(scan, found.corrections).values
    assert np.allclose(part, np.stack([whole[:, 7, 1:4], whole[:, 40, 4:7]], axis=1), atol=1e-5)


def test_the_scatter_of_another_program(shared, tmp_path):
    folder = shared / "scans/scatter"
    (tmp_path / "cal").write_bytes(calibrate(open_scan(folder / "slabs.zarr.zip")).to_bytes())
    result = reconstruct(folder / "vials.zarr.zip", "fbp", calibration=tmp_path / "cal", materials=MATERIALS)
    assert result.metrics["corrections"]["scatter"]["share_behind_object"] == pytest.approx(0.05, abs=0.005)
    iodine, bone = worst_errors(result, json.loads((folder / "vials.json").read_text()))
    assert iodine < 1
    assert bone < 24
