"""ROIs of every shape, in every image, and their table."""

import csv
import io

import nibabel
import numpy as np
import pytest
from PIL import Image

from polytomo.errors import InputError
from polytomo.geometry import Grid
from polytomo.measuring import as_csv, measure
from polytomo.physics import Energies
from polytomo.result import open_result, reader
from polytomo.result.exports import export
from polytomo.result.images import choose_image
from polytomo.result.metrics import VolumeMetrics
from polytomo.result.pictures import slice_png
from polytomo.result.rois import check_rois, roi_mask
from tests.unit.result.samples import KEV, random_volume, with_maps, write_result

GRID = Grid((9, 12, 14), (0.7, 0.5, 0.25), (3.0, -1.0, 0.5))
CENTER = [3.2, -0.9, 1.0]
Z, Y, X = np.meshgrid(*(GRID.coordinates(axis) - CENTER[axis] for axis in range(3)), indexing="ij")
IODINE = {"center_mm": [0, 0, 2.25], "size_mm": [9, 9, 1]}


@pytest.fixture(scope="module")
def decomposed():
    return with_maps()


@pytest.mark.parametrize(
    ("shape", "inside"),
    [
        ({"radius_mm": 1.4}, Z**2 + Y**2 + X**2 <= 1.4**2),
        ({"radius_mm": 1.4, "height_mm": 3}, (np.hypot(Y, X) <= 1.4) & (abs(Z) <= 1.5)),
        ({"radius_mm": 1.1, "height_mm": 50, "axis": "y"}, np.hypot(Z, X) <= 1.1),
        ({"radius_mm": 2, "height_mm": 1, "axis": "x"}, (np.hypot(Z, Y) <= 2) & (abs(X) <= 0.5)),
        ({"size_mm": [1.2, 2, 3]}, (abs(Z) <= 0.6) & (abs(Y) <= 1) & (abs(X) <= 1.5)),
    ],
)
def test_an_roi_holds_the_voxels_whose_centres_lie_in_it(shape, inside):
    volume, rois = random_volume(2, *GRID.shape), {"it": {"center_mm": CENTER, **shape}}
    streamed = VolumeMetrics(GRID, 2, rois)
    streamed.add(volume)
    for figures in (measure(open_result(write_result(volume, GRID)), rois), streamed.finish()):
        found = figures["rois"]["it"]
        assert found["voxels"] == inside.sum()
        np.testing.assert_allclose(
            [found["mean"], found["std"]], [volume[:, inside].mean(1), volume[:, inside].std(1)], 1e-5
        )
    roi = check_rois(rois, GRID)["it"]
    box, mask = roi_mask(roi, GRID)
    assert np.array_equal(inside[box], mask) and mask.sum() == inside.sum()
    assert roi.model_dump(mode="json") == rois["it"]


@pytest.mark.parametrize(
    ("shape", "cause"),
    [
        ({}, "give radius_mm"),
        ({"height_mm": 2}, "give radius_mm"),
        ({"radius_mm": 1, "size_mm": [1, 1, 1]}, "give radius_mm"),
        ({"radius_mm": 1, "axis": "x"}, "give radius_mm"),
        ({"radius_mm": 1, "heigth_mm": 1}, "height_mm"),
        ({"size_mm": [0.1, 5, 5]}, "holds no voxel"),
    ],
)
def test_a_shape_that_is_unclear_or_empty_is_refused(shape, cause):
    with pytest.raises(InputError, match=cause):
        check_rois({"it": {"center_mm": CENTER, **shape}}, GRID)


def test_the_full_spectrum_image_has_the_least_noise_and_water_at_zero(tmp_path, monkeypatch):
    noise, water = np.array([4, 2, 1, 2, 3]) * 1e-4, Energies(effective_kev=KEV).attenuation("water")
    volume = np.random.default_rng(0).normal(water, noise, (6, 40, 40, 5)).transpose(3, 0, 1, 2)
    metrics = {"bins": [{"mean_noise": one / 30, "noise": 1e-6} for one in noise]}
    result = open_result(write_result(volume, energies={"effective_kev": KEV}, metrics=metrics))
    expected = np.average(volume, axis=0, weights=noise**-2)
    figures = measure(result, {"all": {"center_mm": [0, 0, 0], "radius_mm": 99}}, "sum")
    assert figures["rois"]["all"]["std"] == pytest.approx([np.sum(noise**-2) ** -0.5], rel=0.02)
    assert figures["rois"]["all"]["hu"]["mean"] == pytest.approx([0], abs=0.2)
    np.testing.assert_allclose(np.tensordot(figures["sum_weights"], volume, 1), expected)
    picture = Image.open(io.BytesIO(slice_png(choose_image(result, "sum"), "y", 7, low=0.023, high=0.024)))
    assert np.abs(np.array(picture)[::-1] - 255e3 * (expected[:, 7] - 0.023).clip(0, 1e-3)).max() < 0.51
    for spool_bytes in (reader.SPOOL_BYTES, 1000):
        monkeypatch.setattr(reader, "SPOOL_BYTES", spool_bytes)
        export(result, tmp_path / "sum.nii", "nifti", overwrite=True, image="sum")
        np.testing.assert_allclose(nibabel.load(tmp_path / "sum.nii", mmap=False).get_fdata().T, expected, 1e-6)


def test_an_roi_on_a_monoenergetic_image_gives_that_image_s_hu(decomposed):
    at_60 = Energies(effective_kev=[60])
    figures = measure(decomposed, {"iodine": IODINE}, "mono")
    expected = 1000 * (decomposed.image("materials/mono").volume[..., 9:].mean() / at_60.attenuation("water") - 1)
    assert (figures["channels"], figures["rois"]["iodine"]["hu"]["mean"]) == (["60 keV"], pytest.approx(expected, 1e-5))
    assert "hu" not in measure(decomposed, {"iodine": IODINE}, "materials")["rois"]["iodine"]


def test_csv_holds_the_figures_and_no_formula(decomposed):
    names = ["=1+1", "+x", "-x", "@x", " =x", "＝x", 'Ångström, "left"; 2']
    figures = measure(decomposed, dict.fromkeys(names, IODINE))
    content = as_csv(figures)
    rows = list(csv.DictReader(io.StringIO(content.decode("utf-8-sig")), quoting=csv.QUOTE_NONNUMERIC))
    assert content.startswith(b"\xef\xbb\xbf")
    assert [row["roi"] for row in rows[::8]] == [*(f"'{name}" for name in names[:-1]), names[-1]]
    roi = figures["rois"]["=1+1"]
    assert [row["mean_hu"] for row in rows[:5]] == roi["hu"]["mean"]
    assert (rows[7]["channel"], rows[7]["unit"], rows[7]["mean"]) == (
        "iodine",
        "mg/mL",
        roi["materials"]["iodine"]["mean"],
    )


def test_a_jobs_warnings_and_findings_travel_into_the_figures_and_the_table():
    findings = [
        {"code": "axis", "outcome": "corrected", "message": "The axis was moved."},
        {"code": "truncation", "outcome": "warning", "message": "=The object is too wide."},
    ]
    warnings = ["=The object is too wide.", "Two segments differ."]
    for metrics, codes in [
        ({"warnings": warnings, "findings": findings}, ["axis", "truncation", "other"]),
        ({"warnings": warnings}, ["other", "other"]),
    ]:
        result = open_result(write_result(random_volume(2, 3, 8, 12), metrics=metrics))
        for image in ("bins", "sum"):
            figures = measure(result, {"iodine": IODINE}, image)
            assert figures["warnings"] == warnings
            assert [finding["code"] for finding in figures["findings"]] == codes
            rows = csv.DictReader(io.StringIO(as_csv(figures).decode("utf-8-sig")))
            assert {row["warnings"] for row in rows} == {"'=The object is too wide. | Two segments differ."}


def test_the_cnr_of_many_rois_in_many_bins_is_bounded():
    rois = {str(index): {"center_mm": [0, 0, index / 256], "radius_mm": 1} for index in range(256)}
    cnr = measure(open_result(write_result(random_volume(128, 1, 4, 4))), rois)["cnr"]
    assert {name: len(pairs) for name, pairs in cnr.items()} == {"0": 255}


def test_rois_that_share_a_pass_have_the_figures_that_each_has_alone():
    result = open_result(write_result(random_volume(2, 40, 70, 70)))
    rois = {str(at): {"center_mm": [at / 2, at, -at], "radius_mm": 9} for at in (-8, 0, 1, 9)}
    assert measure(result, rois)["rois"] == {name: measure(result, {name: rois[name]})["rois"][name] for name in rois}
