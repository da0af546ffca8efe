"""Fitting a calibration, its file, and what it refuses."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
import torch
import zarr
from PIL import Image

from polytomo import InputError, open_scan, reconstruct
from polytomo.calibration import Calibration, load_calibration
from polytomo.calibration.departures import pixel_departures
from polytomo.calibration.fitting import calibrate
from polytomo.physics import SpectralModel
from polytomo.simulation.slabs import usual_stacks
from tests.support.other_detector import AGENTS, MATERIALS, OtherDetector, scanner, slab_scan, vial_scan
from tests.support.shell import polytomo_status

PATHS = np.array([[3e4, 0, 0, 0], [1e4, 0, 0, 0], [3e4, 4e3, 0, 0], [3e4, 0, 70, 0], [3e4, 0, 0, 70]]).T


def seen(detector, calibration, corrected=True):
    """The noise-free line integrals (bin, path, row, column) of PATHS, after the calibration's count corrections."""
    paths = torch.tensor(PATHS[..., None, None] * np.ones(detector.open_beam.shape[1:])).float()
    flat = detector.open_beam[:, None]
    counts, reference = flat * np.exp(-detector.line_integrals(paths, MATERIALS).numpy()), np.median(flat.sum(axis=0))
    counts, flat = (calibration.loss.corrected(values, reference) for values in (counts, flat))
    return np.log(flat / counts) - corrected * pixel_departures(calibration.pixel_terms[:, :, None], counts, flat)


def with_attributes(source, target, change):
    group = zarr.open_group(shutil.copytree(source, target), mode="r+")
    attributes = group.attrs["polytomo"]
    change(attributes)
    group.attrs["polytomo"] = attributes
    return target


def layers(*pairs):
    return [{"material": material, "mm": mm} for material, mm in pairs]


def test_slabs_predict_materials_that_they_do_not_hold_and_even_out_the_pixels(small):
    detector, calibration = small[0], load_calibration(small[2])
    lines, predicted = (
        seen(detector, calibration),
        SpectralModel.of(calibration.energies, MATERIALS).line_integrals(PATHS),
    )
    np.testing.assert_allclose(lines.mean(axis=(2, 3)), predicted, atol=0.003)
    assert lines.std(axis=(2, 3)).mean() < 0.2 * seen(detector, calibration, False).std(axis=(2, 3)).mean()
    assert calibration.description.count_rate_loss == pytest.approx(1 - np.exp(-detector.loss), abs=0.02)
    assert (calibration.description.warnings, calibration.description.masked_pixels) == ((), 0)


@pytest.mark.slow
def test_the_command_names_a_mislabelled_stack_masks_a_faulty_pixel_and_draws(small, tmp_path, capsys):
    scan = with_attributes(small[1], tmp_path / "slabs.zarr", lambda found: found["slabs"][9][0].update(mm=22))
    projections = zarr.open_array(scan / "projections", mode="r+")
    projections[2, ::2, 0, 30] = 0.8 * projections[2, ::2, 0, 30]
    assert polytomo_status("calibrate", scan, tmp_path / "a.cal") == 0
    calibration, printed = load_calibration(tmp_path / "a.cal"), capsys.readouterr().out
    assert [one.name for one in calibration.description.residuals if not one.used] == [
        "stack 9 (22 mm pmma + 4.5 mm aluminium)"
    ]
    assert "warning: The stack 9 (22 mm pmma + 4.5 mm aluminium) disagrees with its label" in printed
    assert np.argwhere(calibration.masked).tolist() == [[0, 30]]
    assert max(calibration.description.rms_percent) < 0.1
    assert np.asarray(Image.open(tmp_path / "a.cal.png")).std() > 10
    assert polytomo_status("calibrate", scan, tmp_path / "a.cal") == 2


@pytest.mark.parametrize(
    ("stacks", "advice"),
    [
        (usual_stacks(45, AGENTS)[:3], "Too few stacks.*Add plastic or water"),
        ([layers(("pmma", 20), ("aluminium", 2))] * 12, "Too few stacks: 1 different"),
        ([layers(("pmma", mm)) for mm in range(5, 60, 5)], "Add stacks with a heavier material"),
        ([layers(("aluminium", mm)) for mm in range(1, 12)], "Add stacks with plastic or water"),
        ([layers(("pmma", 0.1 * n), ("aluminium", 0.1 * (n % 3))) for n in range(1, 9)], "too thin"),
    ],
)
def test_stacks_that_cannot_determine_the_model_are_refused_with_what_to_add(small, tmp_path, stacks, advice):
    with pytest.raises(InputError, match=advice):
        calibrate(open_scan(slab_scan(tmp_path / "slabs.zarr", small[0], stacks)))


@pytest.mark.slow
def test_a_phantom_off_centre_names_its_wrong_vial_and_harms_no_pixel_that_it_never_shadows(tmp_path):
    detector = OtherDetector(scanner(96, 4, 120))
    vials = vial_scan(tmp_path / "vials.zarr", detector, 30, center_mm=(1.5, -1))
    vials["iodine 10"]["mg_ml"]["iodine"] = 14
    calibration = calibrate(open_scan(tmp_path / "vials.zarr"), vials)
    assert [one.name for one in calibration.description.residuals if not one.used] == ["vial 'iodine 10'"]
    before, after = (seen(detector, calibration, corrected)[:, 0] for corrected in (False, True))
    assert after[..., :8].std(axis=(1, 2)).mean() < 0.9 * before[..., :8].std(axis=(1, 2)).mean()
    assert after[..., 30:70].std(axis=(1, 2)).mean() < 0.3 * before[..., 30:70].std(axis=(1, 2)).mean()


def test_phantoms_and_slabs_need_the_right_companions(small, tmp_path):
    vials = vial_scan(tmp_path / "water.zarr", small[0], 30, {})
    phantom, outside = open_scan(tmp_path / "water.zarr"), {"far": vials["water"] | {"center_mm": [0, 0, 19]}}
    for scan, given, cause in [
        (phantom, None, "say what it holds with --vials"),
        (phantom, {}, "is empty"),
        (phantom, outside, "'far' lies outside the phantom"),
        (phantom, {"high": vials["water"] | {"center_mm": [50, 0, 0]}}, "Only 0 views see"),
        (open_scan(small[1]), vials, "leave the vials out"),
    ]:
        with pytest.raises(InputError, match=cause):
            calibrate(scan, given)


def test_the_file_keeps_every_bit_and_any_damage_is_named(small):
    content = small[2].read_bytes()
    assert Calibration.from_bytes(content).to_bytes() == content
    places = np.random.default_rng(0).integers(len(content), size=40)
    flipped = [content[:at] + bytes([content[at] ^ 4]) + content[at + 1 :] for at in places]
    for damaged in [b"", content[:-9], json.dumps({"version": 1}).encode(), *flipped]:
        with pytest.raises(InputError, match="damaged"):
            Calibration.from_bytes(damaged)
    calibration = Calibration.from_bytes(content)
    later = replace(calibration, description=calibration.description.model_copy(update={"version": 3}))
    with pytest.raises(InputError, match=r"version 3 .* upgrade"):
        Calibration.from_bytes(later.to_bytes())


@pytest.mark.parametrize(
    ("change", "difference"),
    [
        (lambda found: found["bins_kev"][0].__setitem__(0, 25), "thresholds .* are 25-34.*calibration's 22-34"),
        (lambda found: found["spectrum"].update(kvp=100), "100 kV.*calibration's 118 kV"),
        (lambda found: found["spectrum"]["filters_mm"].update(Cu=0.1), "0.1 mm of Cu"),
        (lambda found: found["spectrum"].update(filters_mm={"aluminium": 3}), None),
    ],
)
def test_a_scan_of_another_setting_is_refused_with_the_difference(small, tmp_path, change, difference):
    vial_scan(tmp_path / "water.zarr", small[0], 30, {})
    scan = with_attributes(tmp_path / "water.zarr", tmp_path / "changed.zarr", change)
    if difference is None:
        assert reconstruct(scan, "fbp", calibration=small[2]).metrics["warnings"] == []
        return
    with pytest.raises(InputError, match=difference):
        reconstruct(scan, "fbp", calibration=small[2])


def test_another_detector_size_or_counter_mode_is_refused_with_the_difference(small, tmp_path):
    vial_scan(tmp_path / "water.zarr", OtherDetector(scanner(32, 1, 20)), 30, {})
    calibration = load_calibration(small[2])
    with pytest.raises(InputError, match="38 columns, the calibration's 1 and 70"):
        calibration.check(open_scan(tmp_path / "water.zarr"))
    setting = calibration.description.holds_for
    assert "'thresholds'" in next(setting.differences(setting.model_copy(update={"counters": "thresholds"})))
