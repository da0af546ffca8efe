"""The second promise for release 2799009: its calibration, its result with error bars and its QA report open whole."""

import hashlib
import json
import shutil

import numpy as np
import pytest
import safetensors.numpy
import zarr

import polytomo
from polytomo.calibration import load_calibration
from polytomo.measuring import measure
from tests.support.shell import polytomo_status

IMAGES = ("materials", "materials/mono", "materials/noise", "materials/residual", "materials/unbiased")


@pytest.fixture(scope="module")
def values(second_release):
    return json.loads((second_release / "values.json").read_text())


@pytest.fixture
def stored(second_release, tmp_path):
    shutil.unpack_archive(second_release / "result.zip", tmp_path / "result.zarr")
    return zarr.open_group(tmp_path / "result.zarr", mode="r")


def assert_holds(now, then, path="", **tolerance):
    """Everything in `then` is in `now`, which may hold more."""
    if isinstance(then, dict):
        for key, value in then.items():
            assert key in now, f"{path}.{key} is lost"
            assert_holds(now[key], value, f"{path}.{key}", **tolerance)
    elif isinstance(then, list):
        assert len(now) == len(then), path
        for index, value in enumerate(then):
            assert_holds(now[index], value, f"{path}[{index}]", **tolerance)
    else:
        assert now == (pytest.approx(then, **tolerance) if isinstance(then, float) else then), path


def test_a_calibration_keeps_its_description_spectra_and_checksum(second_release, values):
    path = second_release / "scanner.cal"
    calibration = load_calibration(path)
    assert_holds(calibration.summary(), values["calibration"])
    assert np.array_equal(calibration.spectra, safetensors.numpy.load_file(path)["spectra"])
    assert calibration.energies.attenuation("water") == pytest.approx(values["water_per_mm"], rel=1e-4)
    assert calibration.checksum == hashlib.sha256(path.read_bytes()).hexdigest()


def test_a_calibration_still_gives_the_concentrations_that_it_gave(second_release, values, stored):
    options = {key: stored.attrs["polytomo"]["options"][key] for key in ("materials", "rois")}
    result = polytomo.reconstruct(
        second_release / "scan.zip", "tv", calibration=second_release / "scanner.cal", **options
    )
    for name, roi in measure(result, options["rois"])["rois"].items():
        for material, least_mg_ml in (("bone", 30), ("iodine", 1)):
            then = values["rois"][name]["materials"][material]["estimate"]
            assert roi["materials"][material]["estimate"] == pytest.approx(then, rel=0.1, abs=least_mg_ml)


def test_a_result_opens_with_every_image_and_metric(second_release, stored):
    result = polytomo.open_result(second_release / "result.zip")
    assert np.array_equal(result.volume, stored["0"][:])
    assert_holds(result.metrics, stored.attrs["polytomo"]["metrics"])
    for name in IMAGES:
        assert np.array_equal(result.image(name).volume, stored[f"{name}/0"][:])


def test_a_result_measures_with_the_error_bars_that_it_had(second_release, values, stored):
    measured = measure(polytomo.open_result(second_release / "result.zip"), stored.attrs["polytomo"]["options"]["rois"])
    for name, then in values["rois"].items():
        now = measured["rois"][name]
        assert_holds(now, {key: value for key, value in then.items() if key != "materials"}, rel=1e-4)
        for material, figures in then["materials"].items():
            errors = now["materials"][material]["standard_error"], figures["standard_error"]
            assert_holds(now["materials"][material], figures | {"standard_error": errors[0]}, rel=1e-4, abs=1e-5)
            assert 0.8 < errors[0] / errors[1] < 2  # A better model of the noise may widen the bar of a small ROI.


def test_a_result_exports_as_one_study_and_serves_as_a_protocol(second_release, stored, tmp_path):
    result = tmp_path / "result.zarr"
    assert polytomo_status("export", result, tmp_path / "study", "--format", "dicom", "--image", "all") == 0
    assert len(list((tmp_path / "study").rglob("*.dcm"))) == (5 + 3 + 1) * 4
    flags = "--options", result, "--calibration", second_release / "scanner.cal"
    assert polytomo_status("reconstruct", second_release / "scan.zip", tmp_path / "again.zarr", *flags) == 0
    again = polytomo.open_result(tmp_path / "again.zarr")
    assert again.image("materials").channel_names == ["water", "bone", "iodine"]
    assert np.linalg.norm(again.volume - stored["0"][:]) < 0.05 * np.linalg.norm(stored["0"][:])


def test_a_qa_report_is_a_baseline_that_its_own_phantom_passes(second_release, tmp_path):
    flags = "--baseline", second_release / "qa.json", "--out", tmp_path / "again"
    assert polytomo_status("qa", second_release / "phantom-result.zip", *flags) == 0
    then = json.loads((second_release / "qa.json").read_text())
    now = json.loads((tmp_path / "again.json").read_text())
    assert_holds(now["baseline"], then["result"])
    assert list(now["vials"]) == list(then["vials"])
    assert now["water"]["hu"] == pytest.approx(then["water"]["hu"], abs=2)
    assert len(now["checks"]) > len(then["checks"])  # those of the changes since the baseline
