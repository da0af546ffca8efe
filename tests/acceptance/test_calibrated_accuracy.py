"""HU and mg/mL from the default method, after a calibration on another scan than the one that is measured."""

import json

import numpy as np
import pytest

from polytomo import InputError, open_scan, reconstruct
from polytomo.calibration.fitting import calibrate
from polytomo.measuring import measure
from tests.support.other_detector import MATERIALS, OtherDetector, rois_of, scanner, slab_scan, vial_scan

BETWEEN_VIALS = {"between": {"center_mm": [0, -5.5, 2], "radius_mm": 2.4, "mg_ml": {}}}


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    folder, detector = tmp_path_factory.mktemp("lab"), OtherDetector(scanner(112, 4, 180))
    (folder / "slabs.cal").write_bytes(calibrate(open_scan(slab_scan(folder / "slabs.zarr", detector))).to_bytes())
    return folder, detector, vial_scan(folder / "vials.zarr", detector)


def assert_reads_right(result, vials, agent_mg_ml, bone_mg_ml, share, water_hu, figure="mean"):
    """Gives the HU figures of the ROIs that hold water."""
    vials, water = vials | BETWEEN_VIALS, []
    for name, roi in measure(result, rois_of(vials))["rois"].items():
        contents = vials[name]["mg_ml"]
        for material in MATERIALS[1:]:
            tolerance = bone_mg_ml if material == "bone" else agent_mg_ml
            truth = pytest.approx(contents.get(material, 0), abs=tolerance, rel=share)
            assert roi["materials"][material][figure] == truth, (name, material)
        if set(contents) <= {"water"}:
            assert np.abs(roi["hu"]["mean"]).max() < water_hu, name
            water.append(roi["hu"])
    return water


def test_from_slabs(lab):
    folder, _, vials = lab
    result = reconstruct(folder / "vials.zarr", calibration=folder / "slabs.cal", materials=MATERIALS)
    assert max(max(hu["std"]) for hu in assert_reads_right(result, vials, 0.5, 15, 0.05, 5)) < 15
    assert result.metrics["warnings"] == []


def test_from_a_vial_phantom_of_another_size(lab):
    folder, detector, vials = lab
    smaller = vial_scan(folder / "smaller.zarr", detector, 32, seed=3, center_mm=(1, 2))
    (folder / "vials.cal").write_bytes(calibrate(open_scan(folder / "smaller.zarr"), smaller).to_bytes())
    result = reconstruct(folder / "vials.zarr", calibration=folder / "vials.cal", materials=MATERIALS)
    assert_reads_right(result, vials, 1, 30, 0.1, 10)


def test_from_the_slabs_of_another_simulator(shared, tmp_path):
    folder = shared / "scans/catsim"
    (tmp_path / "catsim.cal").write_bytes(calibrate(open_scan(folder / "slabs.zarr.zip")).to_bytes())
    result = reconstruct(folder / "vials.zarr.zip", calibration=tmp_path / "catsim.cal", materials=MATERIALS)
    assert_reads_right(result, json.loads((folder / "vials.json").read_text()), 1, 30, 0.1, 10)
    with pytest.raises(InputError, match="do not fit an ideal detector"):
        reconstruct(folder / "vials.zarr.zip", "fbp", materials=MATERIALS)


def test_beside_a_titanium_pin(lab):
    folder, detector, _ = lab
    vials = vial_scan(folder / "pin.zarr", detector, pin=True)
    pin = vials.pop("pin")
    result = reconstruct(folder / "pin.zarr", calibration=folder / "slabs.cal", materials=MATERIALS)
    for figure in ("mean", "estimate"):
        assert_reads_right(result, vials, 1, 30, 0.1, 20, figure)

    y, x = np.meshgrid(result.grid.coordinates(1), result.grid.coordinates(2), indexing="ij")
    distance, metal = np.hypot(y - pin["center_mm"][1], x - pin["center_mm"][2]), result.image("metal").volume[0]
    assert metal[:, distance < 1.7].all()
    assert not metal[:, distance > 2.6].any()
    assert result.image("materials").volume[2][:, distance < 2.4].mean() < 2
    hu = 1000 * (result.volume / result.energies.attenuation("water")[:, None, None, None] - 1)
    assert hu[-1][:, distance < 1.5].mean() > 5000
    assert np.abs(hu[3:][..., (distance > 3) & (distance < 4)]).max() < 100
    assert hu[3:][..., (distance > 2) & (distance < 3)].min() > -100  # no dark line
