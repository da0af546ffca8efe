"""The subject, from the scan that arrives to the result's files."""

import json
import shutil

import numpy as np
import pytest
import zarr

import polytomo
from polytomo.errors import InputError
from polytomo.result import ResultWriter, open_result
from polytomo.result.exports import export_zip
from polytomo.scan import check_scan
from polytomo_cli.protocols import read_options
from tests.support.shell import polytomo_status
from tests.unit.result.samples import KEV, with_maps, write_result
from tests.unit.result.test_result_dicom import datasets, one_bin

SUBJECT = {"patient_name": "Lindqvist^Maja", "patient_id": "P-4711", "position": "FFP"}


def write_scan(path, subject):
    geometry = {"beam": "parallel", "detector": {"pixel_mm": [1, 1]}}
    rays = np.ones((1, 8, 1, 8), np.float32)
    polytomo.write_scan(
        path, rays, geometry=geometry, signal="line_integrals", angles_deg=np.arange(8) * 22.5, subject=subject
    )
    return path


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("laterality", "lateral right"),
        ("laterality", "Links"),
        ("patient_id", "4711\\2"),
        ("patient_id", "7" * 65),
        ("patient_name", "Lindqvist\nMaja"),
        ("patient_name", "Lindqvist" * 8),
        ("patient_name", "Lindqvist^a^b^c^d^e"),
        ("patient_name", "Lindqvist=a=b=c"),
        ("accession_number", "7" * 17),
        ("study_uid", "1.02.3"),
        ("study_date", "03/01/2026"),
        ("study_date", "2026-W09-1"),
        ("birth_date", 19990230),
        ("study_time", 93005),
        ("study_time", "24:00:00"),
        ("sex", "Weiblich"),
        ("study_description", "wrist " * 12),
    ],
)
def test_a_field_that_dicom_cannot_take_is_refused_on_arrival_and_a_stored_scan_still_opens(tmp_path, key, value):
    def refused(action, *arguments):
        with pytest.raises(InputError, match=f"subject.{key} must be") as refusal:
            action(*arguments)
        assert str(value) not in str(refusal.value)

    refused(write_scan, tmp_path / "new.zarr", {key: value})
    group = zarr.open_group(write_scan(tmp_path / "stored.zarr", {}))
    group.attrs["polytomo"] = group.attrs["polytomo"] | {"subject": {key: value}}
    with polytomo.open_scan(tmp_path / "stored.zarr") as scan:
        assert scan.subject == {key: str(value)} and any(key in warning for warning in scan.warnings)
        refused(check_scan, scan)
        refused(polytomo.reconstruct, scan, "fbp")


def test_a_field_as_people_type_it_is_the_same_as_a_clean_one(tmp_path):
    typed = {"laterality": " Right", "sex": "female", "study_date": "2026-03-01", "study_time": "09:30"}
    with polytomo.open_scan(write_scan(tmp_path / "scan.zarr", typed)) as scan:
        assert not [warning for warning in check_scan(scan).warnings if "subject" in warning]
        (image,) = datasets(one_bin(subject=scan.subject)).values()
    assert (image.Laterality, image.PatientSex, image.StudyDate, image.StudyTime) == ("R", "F", "20260301", "0930")


def test_a_stored_result_with_a_doubtful_side_is_exported_with_none():
    (image,) = datasets(one_bin(subject={"laterality": "lateral right"})).values()
    assert image.Laterality == ""


def test_an_absent_id_is_derived_from_the_scan():
    def patient_id(scan, **subject):
        (image,) = datasets(one_bin(subject=subject, provenance={"scan_checksum": scan})).values()
        return image.PatientID

    assert patient_id("a") == patient_id("a") != patient_id("b")
    assert patient_id("a", patient_id=" ").startswith("SCAN-") and patient_id("a", patient_id="0") == "0"
    assert patient_id("a", study_uid="1.2") == patient_id("b", study_uid="1.2")
    assert patient_id("a", study_uid="1.2") != patient_id("b", study_uid="1.2", patient_name="Ek")


def test_the_subject_is_stored_once_and_holds_for_every_image(tmp_path):
    folder = tmp_path / "r.zarr"
    attributes = {"subject": SUBJECT, "provenance": {}}
    store = write_result(np.full((5, 1, 4, 4), 0.02), path=folder, energies={"effective_kev": KEV}, **attributes)
    beside = ResultWriter(store, open_result(store).grid, 1, "prior")
    beside.write(np.ones((1, 1, 4, 4)))
    beside.finish(attributes)
    assert polytomo_status("decompose", folder, "--materials", "water,bone", "--mono-kev", "60") == 0
    holding = [file for file in folder.rglob("*") if file.is_file() and b"Lindqvist" in file.read_bytes()]
    assert holding == [folder / "zarr.json"]
    for name in ("prior", "materials", "materials/mono"):
        assert open_result(folder).image(name).subject == open_result(folder / name).subject == SUBJECT
    with pytest.raises(InputError, match="taken out of its result"):
        export_zip(open_result(shutil.copytree(folder / "materials", tmp_path / "maps")), "nifti")


def test_an_older_results_inner_image_opens_with_its_subject(tmp_path):
    with_maps(tmp_path / "r.zarr", slices=1, subject=SUBJECT)
    file = tmp_path / "r.zarr/materials/zarr.json"
    document = json.loads(file.read_text())
    document["attributes"]["polytomo"]["subject"] = SUBJECT
    del document["attributes"]["polytomo_checksums"]
    file.write_text(json.dumps(document))
    assert open_result(shutil.copytree(file.parent, tmp_path / "maps")).subject == SUBJECT


def test_a_results_calibration_is_found_beside_it_by_its_name_and_checksum(tmp_path):
    checksum = "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad"  # of "abc", from FIPS 180
    attributes = {"params": {}, "options": {"calibration": "bench.cal"}, "provenance": {"calibration": checksum}}
    write_result(np.ones((1, 1, 2, 2)), path=tmp_path / "r.zarr", **attributes)
    for content, found in ((b"abc", tmp_path / "bench.cal"), (b"another", "bench.cal")):
        (tmp_path / "bench.cal").write_bytes(content)
        assert read_options(tmp_path / "r.zarr")["calibration"] == str(found)
