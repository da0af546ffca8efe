"""What a job does with a calibration, and what it says without one."""

from dataclasses import replace

import numpy as np
import pytest

from polytomo import open_scan, reconstruct
from polytomo.calibration.fitting import calibrate
from polytomo.measuring import measure
from polytomo.simulation.acquisition import Exposure, expose
from polytomo.simulation.detectors import detector_of
from polytomo.simulation.protocol import Protocol
from polytomo.simulation.slabs import usual_stacks
from polytomo.simulation.vial_phantom import VialPhantom, usual_contents
from tests.support.other_detector import AGENTS, MATERIALS, OtherDetector, rois_of, scanner, slab_scan, vial_scan

MIDDLE = {"middle": {"center_mm": [0, 0, 0], "radius_mm": 6}}


def calibration_file(scan, path, vials=None):
    path.write_bytes(calibrate(open_scan(scan), vials).to_bytes())
    return path


def test_calibrated_bins_hold_hu_and_the_result_needs_no_calibration_to_say_so(small, tmp_path):
    vial_scan(tmp_path / "vials.zarr", small[0])
    plain = measure(reconstruct(tmp_path / "vials.zarr", "fbp", materials=MATERIALS, accept="uncalibrated"), MIDDLE)
    assert plain["rois"]["middle"]["hu"]["mean"][0] < -200
    assert any("polytomo calibrate" in warning for warning in plain["warnings"])

    result = reconstruct(tmp_path / "vials.zarr", "fbp", calibration=small[2], bins=[0, 2, 4])
    calibrated = measure(result, MIDDLE)
    assert np.abs(calibrated["rois"]["middle"]["hu"]["mean"]).max() < 8
    assert calibrated["warnings"] == result.metrics["warnings"] == []


def test_a_detector_with_little_charge_sharing_is_still_found_out(tmp_path):
    detector = OtherDetector(scanner(48, 1, 60), sigma_kev=2, tail=0.15, loss=0.02)
    expose(detector.protocol, "wrist", 5, ["iodine"], detector=detector).write(tmp_path / "wrist.zarr", 1)
    assert "polytomo calibrate" in measure(reconstruct(tmp_path / "wrist.zarr", "fbp"), MIDDLE)["warnings"][0]


@pytest.mark.parametrize(
    "scan",
    [{}, {"hardening": False}, {"edges_kev": (20, 33, 42, 50, 70, 118)}, {"bins": 2}, {"bins": 3, "voxel_mm": 6}],
)
def test_an_ideal_detector_gets_no_alarm(tmp_path, scan):
    protocol = Protocol.parse({"size": 32, "slices": 1, "voxel_mm": 1.2, "views": 60, "photons": 2e4} | scan)
    expose(protocol, "wrist", 5, ["iodine"]).write(tmp_path / "wrist.zarr", 1)
    Exposure.of(VialPhantom.in_a_ring(28 * protocol.voxel_mm, usual_contents(AGENTS)), protocol).write(
        tmp_path / "vials.zarr", 1
    )
    for name in ("wrist", "vials"):
        result = reconstruct(tmp_path / f"{name}.zarr", "fbp", materials=["water", "bone"])
        warnings = [*result.metrics["warnings"], *measure(result, MIDDLE)["warnings"]]
        assert not [warning for warning in warnings if "polytomo calibrate" in warning]


def test_a_thicker_object_drifted_thresholds_and_another_exposure_each_warn(small, tmp_path):
    def warnings(name, detector, calibration=small[2], **scan):
        vial_scan(tmp_path / name, detector, 40, {}, **scan)
        return " ".join(reconstruct(tmp_path / name, "fbp", calibration=calibration).metrics["warnings"])

    thin = calibration_file(slab_scan(tmp_path / "thin.zarr", small[0], usual_stacks(10, [])), tmp_path / "thin.cal")
    assert "beyond the calibration's range" in warnings("a", small[0], thin)
    assert "have drifted" in warnings("b", replace(small[0], offset_kev=2))
    assert "another frame time" in warnings("c", small[0], protocol=scanner(64, 1, 90, photons=2e4))


@pytest.mark.slow
def test_pile_up_tells_a_lower_tube_current_from_a_shorter_frame(tmp_path):
    protocol = scanner(48, 1, 90)
    detector, water = detector_of(protocol), VialPhantom.in_a_ring(40, {})
    calibration = calibration_file(slab_scan(tmp_path / "slabs.zarr", detector, protocol=protocol), tmp_path / "a.cal")
    for name, used, rate in [("frame", detector, 1), ("current", replace(detector, pile_up=1 - 0.9**0.3), 0.3)]:
        # Without noise, which would add 5 HU to the top bin's mean in so small a scan.
        Exposure.of(water, protocol, detector=used).write_drawn(tmp_path / name, np.rint, 3e4)
        result = reconstruct(tmp_path / name, "fbp", calibration=calibration)
        assert result.metrics["corrections"]["calibrated"]["relative_rate"] == pytest.approx(rate, abs=0.02)
        assert np.abs(measure(result, MIDDLE)["rois"]["middle"]["hu"]["mean"]).max() < 12


@pytest.mark.slow
def test_water_alone_calibrates_hu_for_another_size(small, tmp_path):
    water = vial_scan(tmp_path / "water.zarr", small[0], 42, {}, seed=7)
    vial_scan(tmp_path / "other.zarr", small[0], 26, {}, center_mm=(2, 3))
    calibration = calibration_file(tmp_path / "water.zarr", tmp_path / "water.cal", water)
    result = reconstruct(tmp_path / "other.zarr", "fbp", calibration=calibration)
    assert np.abs(measure(result, MIDDLE)["rois"]["middle"]["hu"]["mean"]).max() < 10


@pytest.mark.slow
@pytest.mark.parametrize("calibrated", [True, False])
def test_error_bars_match_the_errors_over_many_draws_at_a_low_dose(small, tmp_path, calibrated):
    protocol = small[0].protocol if calibrated else scanner(64, 1, 90, response="ideal")
    phantom = VialPhantom.in_a_ring(42, usual_contents(AGENTS))
    exposure, vials = Exposure.of(phantom, protocol, detector=small[0] if calibrated else None), phantom.description()
    ratios = []
    for seed in range(12):
        exposure.write(tmp_path / "low.zarr", seed, photons=1500, overwrite=True)
        result = reconstruct(
            tmp_path / "low.zarr", "fbp", calibration=small[2] if calibrated else None, materials=MATERIALS
        )
        found = measure(result, rois_of(vials))["rois"]
        ratios += [
            [
                (figures["estimate"] - vial["mg_ml"].get(material, 0)) / figures["standard_error"]
                for material, figures in found[name]["materials"].items()
                if material != "water"
            ]
            for name, vial in vials.items()
        ]
    assert np.abs(np.mean(ratios, axis=0)).max() < 0.35
    assert all(0.8 < rms < 1.25 for rms in np.sqrt(np.mean(np.square(ratios), axis=0)))


@pytest.mark.slow
def test_maps_from_three_segments_equal_those_from_one_within_the_noise(tmp_path):
    detector = OtherDetector(scanner(40, 20, 48, helix=True, rows=6))
    calibration = calibration_file(slab_scan(tmp_path / "slabs.zarr", detector), tmp_path / "a.cal")
    phantom = expose(detector.protocol, "wrist", 3, ["iodine"], detector=detector)
    phantom.write(tmp_path / "wrist.zarr", 1)
    one, three = (
        reconstruct(tmp_path / "wrist.zarr", calibration=calibration, materials="water,bone,iodine", segments=count)
        for count in (1, 3)
    )
    one, three, noise = one.image("materials"), three.image("materials"), one.image("materials/noise").volume
    assert one.attributes["domain"] == "counts"
    assert ((one.volume - three.volume).std(axis=(2, 3)).max(axis=1) < 0.25 * noise.std(axis=(1, 2, 3))).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{"method": "tv", "hold_out": 0.1}, {"method": "fbp", "slices": "0:1", "view_step": 2}]
)
def test_other_methods_and_options_take_the_same_route(small, tmp_path, options):
    vials = vial_scan(tmp_path / "vials.zarr", small[0])
    result = reconstruct(tmp_path / "vials.zarr", calibration=small[2], materials=AGENTS, mono_kev=[60], **options)
    found = measure(result, rois_of(vials))["rois"]
    assert result.image("materials").channel_names == AGENTS
    assert found["iodine 10"]["materials"]["iodine"]["mean"] == pytest.approx(10, abs=1)
    assert found["bone 800"]["materials"]["iodine"]["mean"] < 1
    assert measure(result, MIDDLE, "mono")["rois"]["middle"]["hu"]["mean"] == pytest.approx([0], abs=15)


@pytest.mark.slow
@pytest.mark.parametrize(
    "more",
    [
        {"edges_kev": (22, 118)},
        {"edges_kev": (22, 55, 118), "beam": "parallel"},
        {"edges_kev": (20, 27, 34, 42, 50, 58, 68, 82, 118), "detector": "tiled"},
    ],
    ids=["one bin", "two bins", "eight bins"],
)
def test_any_number_of_bins_can_be_calibrated(tmp_path, more):
    detector = OtherDetector(scanner(48, 1, 90, photons=4e5, **more))
    calibration = calibration_file(slab_scan(tmp_path / "slabs.zarr", detector), tmp_path / "a.cal")
    vial_scan(tmp_path / "water.zarr", detector, 40, {})
    result = reconstruct(tmp_path / "water.zarr", "fbp", calibration=calibration)
    # With one row, the slabs' own noise leaves rings of up to 10 HU at the axis. So the ROI is wide.
    wide = {"wide": {"center_mm": [0, 0, 0], "radius_mm": 14}}
    assert np.abs(measure(result, wide)["rois"]["wide"]["hu"]["mean"]).max() < 5


@pytest.mark.slow
def test_a_region_of_interest_reads_as_the_whole_volume_does(small, tmp_path):
    vial = vial_scan(tmp_path / "vials.zarr", small[0])["iodine 10"]
    zoom = {"shape": [1, 100, 100], "voxel_mm": [0.7, 0.1, 0.1], "center_mm": vial["center_mm"]}
    result = reconstruct(tmp_path / "vials.zarr", "fbp", calibration=small[2], materials=MATERIALS, volume=zoom)
    iodine = measure(result, rois_of({"vial": vial}))["rois"]["vial"]["materials"]["iodine"]
    assert iodine["estimate"] == pytest.approx(10, abs=3 * iodine["standard_error"])
    assert iodine["standard_error"] < 0.6


@pytest.mark.slow
def test_slabs_without_an_agent_still_measure_it(small, tmp_path):
    slabs = slab_scan(tmp_path / "slabs.zarr", small[0], usual_stacks(45, [])[:-1])  # only PMMA and aluminium
    phantom = VialPhantom.in_a_ring(40, usual_contents(AGENTS))
    Exposure.of(phantom, small[0].protocol, detector=small[0]).write(tmp_path / "vials.zarr", 1, photons=3e6)
    calibration = calibration_file(slabs, tmp_path / "a.cal")
    result = reconstruct(tmp_path / "vials.zarr", "fbp", calibration=calibration, materials=MATERIALS)
    found = measure(result, rois_of(phantom.description()))["rois"]
    for agent in AGENTS:
        assert found[f"{agent} 10"]["materials"][agent]["estimate"] == pytest.approx(10, abs=1)
