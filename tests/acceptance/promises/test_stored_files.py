"""The second promise: scans, results, bases and weights that the release stored open whole."""

import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr
from safetensors import safe_open

import polytomo
from polytomo.networks.weights import read_weights
from tests.support.shell import polytomo_status

IMAGES = ("materials", "materials/mono", "materials/residual")


@pytest.mark.parametrize("path", ["wrist.zarr", "wrist.zarr.zip"])
def test_a_scan_gives_the_same_rays_and_checksum(workplace, recorded, path):
    stored = zarr.open_group("wrist.zarr", mode="r")
    with polytomo.open_scan(path) as scan:
        assert (scan.shape, scan.warnings) == (stored["projections"].shape, [])
        assert scan.checksum() == recorded["scan_checksum"]
        assert np.allclose(scan.read(range(4)).values.sum(axis=(2, 3)), recorded["ray_sums"], rtol=1e-5)
        assert np.array_equal(scan.read_reference(0, 4), stored["reference"][:])
        assert np.allclose(scan.geometry.z_mm, stored["z_mm"][:])
        assert np.array_equal(scan.energies.bins_kev, stored.attrs["polytomo"]["bins_kev"])
    assert polytomo_status("validate", path) == 0


@pytest.mark.parametrize("zipped", [False, True])
def test_a_result_opens_with_its_maps_and_metrics(workplace, release, zipped):
    stored = zarr.open_group("stored.zarr", mode="r")
    result = polytomo.open_result(release / "result.zip" if zipped else "stored.zarr")
    assert np.array_equal(result.volume, stored["0"][:])
    assert result.grid == polytomo.open_scan("wrist.zarr").volume
    assert result.metrics.items() >= stored.attrs["polytomo"]["metrics"].items()
    assert (result.unit, result.bins, result.attributes["label"]) == ("1/mm", [0, 1, 2, 3, 4], "stored")
    for name in IMAGES:
        assert np.array_equal(result.image(name).volume, stored[f"{name}/0"][:])
    assert (result.image("materials").channel_names, result.image("materials").unit) == (
        ["water", "bone", "iodine"],
        "mg/mL",
    )


def test_a_result_measures_as_it_did(workplace, capsys):
    attributes = zarr.open_group("stored.zarr", mode="r").attrs["polytomo"]
    Path("rois.json").write_text(json.dumps(attributes["options"]["rois"]))
    assert polytomo_status("measure", "stored.zarr", "--rois", "rois.json") == 0
    for name, roi in json.loads(capsys.readouterr().out)["rois"].items():
        assert roi["mean"] == pytest.approx(attributes["metrics"]["rois"][name]["mean"], rel=1e-5)
        assert len(roi["hu"]["mean"]) == 5
        assert {"mean", "std"} <= roi["materials"]["iodine"].keys()


def test_a_result_exports_in_every_format(workplace):
    assert polytomo_status("export", "stored.zarr", "bins", "--format", "dicom") == 0
    assert polytomo_status("export", "stored.zarr", "mono.nii", "--format", "nifti", "--image", "mono") == 0
    assert polytomo_status("export", "stored.zarr", "maps.tif", "--format", "tiff", "--image", "materials") == 0
    assert len(list(Path("bins").rglob("*.dcm"))) == 5 * 4
    assert np.array_equal(tifffile.imread("maps.tif"), zarr.open_array("stored.zarr/materials/0", mode="r")[:])


def test_a_basis_decomposes_a_result_as_it_did(workplace, release, recorded):
    flags = "--materials", "water,bone,iodine", "--basis", release / "basis.json", "--no-denoise", "--overwrite"
    assert polytomo_status("decompose", "stored.zarr", *flags) == 0
    means = polytomo.open_result("stored.zarr").image("materials").volume.mean(axis=(1, 2, 3))
    assert means == pytest.approx(recorded["means_with_basis"], rel=0.02)


@pytest.mark.parametrize(
    ("network", "method"), [("vsr", "mars"), ("rfcan", "mars"), ("uconnect", "uconnect"), ("soul", "soul")]
)
@pytest.mark.parametrize("folder", ["release", "second_release"])
def test_weights_run_in_their_method(workplace, release, folder, network, method):
    """They were trained for two steps, so the picture need only be near the truth: they hardly denoise."""
    path = release.with_name(folder) / f"{network}.safetensors"
    with safe_open(path, "np") as file:
        checksum = json.loads(file.metadata()["polytomo"])["checksum"]
    result = polytomo.reconstruct("wrist.zarr", method, params={f"{network}_weights": str(path)})
    assert result.attributes["provenance"]["weights"][network] == checksum
    truth = zarr.open_array("wrist.zarr/reference", mode="r")[:]
    assert np.linalg.norm(result.volume - truth) < 0.35 * np.linalg.norm(truth)
    is_outdated = (folder, network) == ("release", "vsr")
    assert any("retraining" in warning for warning in result.metrics["warnings"]) == is_outdated


def test_the_first_weights_can_be_trained_further(release, tmp_path):
    """They state neither the coarsest level's width nor a solver."""
    out = tmp_path / "tuned.safetensors"
    assert polytomo_status("train", "vsr", "--from", release / "vsr.safetensors", "--steps", 1, "--out", out) == 0
    tuned = read_weights(out)
    assert (tuned.size["width"], tuned.size["widening"]) == (8, 2)
    assert tuned.record["solver"]
