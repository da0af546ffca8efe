"""De-identified exports, copies of a result, and the sidecar of a NIfTI."""

import gzip
import io
import json
import re
import shutil
import zipfile
from datetime import date

import nibabel
import numpy as np
import pydicom
import pytest

from polytomo.errors import InputError
from polytomo.result import open_result
from polytomo.result.exports import FORMATS, export, export_zip
from tests.support.pacs import dciodvfy_errors
from tests.support.shell import polytomo_status
from tests.unit.result.samples import WIDE, with_maps, write_result

SUBJECT = {
    "patient_name": "Lindqvist^Åsa=山田^花子",
    "patient_id": "P-4711",
    "study_uid": "1.2.840.99999.4711",
    "accession_number": "ACC-90817",
    "study_date": "2019-03-14",
    "study_time": "093005",
    "birth_date": "19570227",
    "sex": "F",
    "study_description": "Scaphoid follow-up",
    "position": "FFP",
    "laterality": "left",
}
LABEL = "Tuesday's volunteer"
ROI_FIGURES = {"mean": [0.02] * 5, "voxels": 9}
ROIS = ("water", "lindqvist_lesion", "cyst 14.03 20190314", "volunteer")
MESSAGE = "The ROI 'lindqvist_lesion' lies outside slices 0:1, 7% of /srv/ward9/list.csv, at 0.02 /mm in mg/mL."
ATTRIBUTES = {
    "subject": SUBJECT,
    "label": LABEL,
    "params": {"vsr_weights": "ward9.safetensors", "table": "C:\\ward9\\t.csv", "note": "for P-4711", "look": "smooth"},
    "options": {
        "label": LABEL,
        "calibration": "/srv/ward9/monday.cal",
        "deliver": ["ward9-pacs"],
        "rois": {name: {"center_mm": [0, 0, 0], "radius_mm": 1} for name in ROIS},
    },
    "provenance": {"scan_checksum": "5ca2" * 16, "version": "0.1.0"},
    "metrics": {
        "rois": dict.fromkeys(ROIS, ROI_FIGURES),
        "cnr": {"water": {"lindqvist_lesion": [1.0] * 5}},
        "warnings": [MESSAGE],
        "findings": [{"code": "roi", "outcome": "warning", "message": MESSAGE}],
    },
}
TRACES = ["lindqvist", "Åsa", "山田", "P-4711", "99999.4711", "ACC-90817", "20190314", "2019-03-14", "093005"]
TRACES += ["19570227", "scaphoid", "tuesday", "volunteer", "ward9", "monday.cal", "5ca25ca2"]


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    """A result as release 2799009 stored it, with the subject in its inner images too, and a user's own file."""
    folder = tmp_path_factory.mktemp("ward9") / "r.zarr"
    with_maps(folder, slices=1, **ATTRIBUTES)
    for file in (folder / "materials/zarr.json", folder / "materials/mono/zarr.json"):
        document = json.loads(file.read_text())
        document["attributes"]["polytomo"]["subject"] = SUBJECT
        document["attributes"]["operator's note"] = "Lindqvist moved"
        del document["attributes"]["polytomo_checksums"]
        file.write_text(json.dumps(document))
    (folder / "lindqvist.txt").write_text("Lindqvist")
    return folder


def files_of(result, format, image=None, deidentify=None):
    archive = zipfile.ZipFile(io.BytesIO(b"".join(export_zip(result, format, image, deidentify))))
    return {name: archive.read(name) for name in archive.namelist()}


def traces_in(files, result):
    created = date.fromisoformat(result.attributes["created"][:10])
    content = b" ".join([*map(str.encode, files), *files.values()]).lower()
    words = [*TRACES, f"{created:%Y-%m-%d}"]
    found = [word for word in words if any(form.encode().lower() in content for form in (word, json.dumps(word)[1:-1]))]
    return found + re.findall(rf"(?<![\d.]){created:%Y%m%d}".encode(), content)


@pytest.mark.parametrize("format", FORMATS)
def test_no_byte_holds_the_subject_the_label_or_a_path(stored, format):
    result = open_result(stored)
    image = {"dicom": "all", "zarr": None}.get(format, "materials")
    files = files_of(result, format, image, "S017")
    assert traces_in(files, result) == []
    assert files == files_of(open_result(stored), format, image, "S017")
    if format in ("dicom", "zarr"):
        assert {"lindqvist", "山田", "P-4711", "ward9"} <= set(traces_in(files_of(result, format, image), result))


def test_dicom_follows_the_profile_with_new_uids_and_the_same_voxels(stored, tmp_path, lacking):
    def images(deidentify):
        files = files_of(open_result(stored), "dicom", "all", deidentify)
        return [pydicom.dcmread(io.BytesIO(file)) for file in files.values()]

    def uids(images):
        keywords = "StudyInstanceUID", "FrameOfReferenceUID", "SeriesInstanceUID", "SOPInstanceUID"
        return {image[keyword].value for image in images for keyword in keywords}

    original, cleaned = images(None), images("S017")
    assert len(uids(cleaned)) == len(uids(original)) == 2 + 2 * 9
    assert not uids(cleaned) & (uids(original) | uids(images("S018")))
    for before, after in zip(original, cleaned, strict=True):
        for keyword in ("PixelData", "RescaleSlope", "ImagePositionPatient", "ImageOrientationPatient", "Laterality"):
            assert after[keyword] == before[keyword]
        assert (after.PatientID, after.PatientIdentityRemoved) == ("S017", "YES")
        assert after.DeidentificationMethodCodeSequence[0].CodeValue == "113100"
        assert not (after.PatientName or after.PatientSex or after.AccessionNumber)
        assert not [element for element in after.iterall() if element.VR in ("DA", "TM") and element.value]
        assert "ROI '[removed]' lies outside slices 0:1, 7% of [removed] at 0.02 /mm in mg/mL" in after.ImageComments
    if not shutil.which("dciodvfy"):
        lacking("dciodvfy (Debian's dicom3tools) is not installed")
    for image in (cleaned[0], cleaned[5], cleaned[8]):
        image.save_as(tmp_path / "slice.dcm")
        assert dciodvfy_errors(tmp_path / "slice.dcm") == []


@pytest.mark.parametrize("name", ["copy.zarr", "copy.zarr.zip"])
def test_a_deidentified_copy_opens_whole_and_exports_the_same_dicom(stored, tmp_path, name):
    assert polytomo_status("export", stored, tmp_path / name, "--format", "zarr", "--deidentify", "S017") == 0
    result, copy = open_result(stored), open_result(tmp_path / name)
    for image in ("materials", "materials/mono", "materials/residual"):
        np.testing.assert_array_equal(copy.image(image).volume, result.image(image).volume)
    assert copy.subject.keys() == {"patient_id", "position", "laterality", "study_uid"}
    assert copy.metrics["rois"] == dict.fromkeys(["water", "[removed] 2", "[removed] 3", "[removed] 4"], ROI_FIGURES)
    assert copy.attributes["params"]["look"] == "smooth"
    assert files_of(copy, "dicom", "all") == files_of(result, "dicom", "all", "S017")


def test_a_patient_named_as_a_material_keeps_the_maps():
    result = with_maps(slices=1, subject={"patient_name": "Bone^Io"}, label="water")
    files = files_of(result, "nifti", "materials", "7")
    assert [volume["name"] for volume in json.loads(files["materials.json"])["volumes"]] == ["water", "bone", "iodine"]


@pytest.mark.parametrize("new_id", ["", " ", "a\\b", "S" * 65])
def test_an_id_that_dicom_cannot_take_is_refused(stored, new_id):
    with pytest.raises(InputError, match="new ID"):
        export_zip(open_result(stored), "nifti", deidentify=new_id)


def test_a_copy_is_the_same_result_and_damage_is_not_copied(stored, tmp_path):
    export(open_result(stored), tmp_path / "copy", "zarr")
    for file in stored.rglob("*"):
        if file.is_file() and file.suffix != ".txt":
            same = json.loads if file.suffix == ".json" else bytes
            assert same((tmp_path / "copy" / file.relative_to(stored)).read_bytes()) == same(file.read_bytes())
    shard = tmp_path / "copy/materials/1/c/2/0/0/0"
    content = bytearray(shard.read_bytes())
    content[5] ^= 1
    for damage in (lambda: shard.write_bytes(content), lambda: shard.write_bytes(content[:9]), shard.unlink):
        damage()
        with pytest.raises(InputError, match="damaged: materials/1/c/2/0/0/0"):
            export(open_result(tmp_path / "copy"), tmp_path / "again", "zarr")
        assert not (tmp_path / "again").exists()


def test_a_sidecar_says_which_volume_is_which(stored, tmp_path):
    result = open_result(stored)
    export(result, tmp_path / "maps.nii.gz", "nifti", image="materials")
    sidecar = json.loads((tmp_path / "maps.json").read_text())
    iodine = [volume["name"] for volume in sidecar["volumes"]].index("iodine")
    assert sidecar["unit"] == "mg/mL"
    volume = nibabel.load(tmp_path / "maps.nii.gz").get_fdata()[..., iodine]
    np.testing.assert_array_equal(volume.T, result.image("materials").read(2))
    with gzip.open(tmp_path / "maps.nii.gz") as packed:
        assert packed.read(1) and packed.mtime == 0
    export(result, tmp_path / "maps.nii.gz", "nifti", overwrite=True)
    assert json.loads((tmp_path / "maps.json").read_text())["unit"] == "1/mm"

    chosen = open_result(write_result(np.ones((2, 1, 2, 2)), bins=[1, 4], energies=WIDE.select([1, 4]).to_json()))
    for _ in range(2):
        export(chosen, tmp_path / "chosen", "nifti", overwrite=True)
    volumes = json.loads((tmp_path / "chosen/result.json").read_text())["volumes"]
    assert [(volume["bin"], volume["edges_kev"]) for volume in volumes] == [(1, [40, 50]), (4, [70, 118])]


def test_a_sidecar_replaces_no_other_file(stored, tmp_path):
    (tmp_path / "wrist.json").write_text('{"my": "ROIs"}')
    with pytest.raises(InputError, match="would replace another file"):
        export(open_result(stored), tmp_path / "wrist.nii", "nifti", overwrite=True, image="materials")
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("wrist.json", '{"my": "ROIs"}')]
