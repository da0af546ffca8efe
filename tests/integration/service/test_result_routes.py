"""Each of a result's images over HTTP, and a stored result whose metadata have changed."""

import io
import json
import zipfile

import numpy as np
import pytest
from PIL import Image

from polytomo.result import open_result
from tests.integration.service.lab import Lab, expect, refusal
from tests.integration.service.specimens import PATIENT, QUICK

pytestmark = pytest.mark.slow
ROIS = {"=core": {"center_mm": [0, 0, 0], "size_mm": [2, 2, 2]}}


@pytest.fixture(scope="module")
def served(tmp_path_factory, scan_zip):
    with Lab(tmp_path_factory.mktemp("results")) as lab:
        lab.have_workers(1)
        id = lab.submit(lab.upload(scan_zip), **QUICK, materials=["water", "bone"], mono_kev=[60])
        lab.succeeded(id)
        yield lab, id, f"/v1/jobs/{id}"


def test_the_full_spectrum_image_is_drawn_and_measured(served):
    lab, id, route = served
    figures = expect(lab.http.post(f"{route}/measure", json={"rois": ROIS, "image": "sum"}), 200)
    expected = np.tensordot(figures["sum_weights"], lab.volume(id), 1)
    assert figures["rois"]["=core"]["mean"] == pytest.approx([expected[11:13, 11:13, 11:13].mean()], rel=1e-5)
    png = lab.http.get(f"{route}/slice.png", params={"image": "sum", "index": 5, "low": 0, "high": 0.05})
    np.testing.assert_allclose(Image.open(io.BytesIO(png.content)), np.clip(expected[5] / 0.05, 0, 1) * 255, atol=0.51)
    table = lab.http.post(f"{route}/measure?format=csv", json={"rois": ROIS, "image": "mono"})
    assert table.headers["content-type"].startswith("text/csv") and '"\'=core","mono","60 keV"' in table.text
    assert "no image" in refusal(lab.http.get(f"{route}/slice.png?image=../0"), 422)


@pytest.mark.parametrize("format", ["dicom", "nifti", "tiff"])
def test_each_image_downloads_under_its_own_name_and_paths(served, format):
    lab, _, route = served
    queries = ["", "&image=materials", "&image=mono", "&image=sum"]
    downloads = [lab.http.get(f"{route}/export.zip?format={format}{query}") for query in queries]
    paths = [path for download in downloads for path in zipfile.ZipFile(io.BytesIO(download.content)).namelist()]
    assert len({download.headers["content-disposition"] for download in downloads}) == len(queries)
    assert len(set(paths)) == len(paths) >= len(queries)


def test_a_deidentified_copy_downloads_with_its_maps(served, tmp_path):
    lab, id, route = served
    assert b"P-4711" in lab.http.get(f"{route}/export.zip?format=zarr").content
    content = lab.http.get(f"{route}/export.zip?format=zarr&deidentify=S017").content
    assert b"P-4711" not in content and PATIENT.encode() not in content
    (tmp_path / "copy.zip").write_bytes(content)
    copy = open_result(tmp_path / "copy.zip")
    np.testing.assert_array_equal(copy.volume, lab.volume(id))
    assert copy.image("materials/mono").subject == {"patient_id": "S017"}
    assert "new ID" in refusal(lab.http.get(f"{route}/export.zip?format=dicom&deidentify="), 422)


@pytest.mark.parametrize("keep_checksums", [True, False])
def test_a_changed_voxel_size_is_an_error_of_the_service(served, keep_checksums):
    lab, _, route = served
    original = lab.http.get(f"{route}/result/zarr.json").content
    (file,) = (one for one in lab.data.rglob("zarr.json") if one.read_bytes() == original)
    group = json.loads(original)
    group["attributes"]["ome"]["multiscales"][0]["datasets"][0]["coordinateTransformations"][0]["scale"][3] = 2.0
    if not keep_checksums:
        del group["attributes"]["polytomo_checksums"]
    file.write_text(json.dumps(group))
    try:
        answers = [lab.http.get(f"{route}/{path}") for path in ("slice.png", "export.zip?format=nifti")]
        answers.append(lab.http.post(f"{route}/measure", json={"rois": ROIS}))
    finally:
        file.write_bytes(original)
    assert all("damaged: zarr.json" in refusal(answer, 500) for answer in answers)
