"""What a PACS needs of the DICOM export."""

import io
import shutil
import zipfile

import numpy as np
import pydicom
import pytest
from pydicom.pixels import apply_modality_lut, apply_voi_lut

from polytomo.materials import decompose
from polytomo.result import open_result
from polytomo.result.exports import export, export_zip
from polytomo.result.exports.dicom import series
from tests.support.pacs import dciodvfy_errors
from tests.unit.result.samples import KEV, WIDE, with_maps, write_result

SUBJECT = {
    "patient_name": "Müller^Åsa",
    "patient_id": "007",
    "accession_number": "A-2026-17",
    "study_date": "20260301",
    "study_time": "09:30:05",
    "birth_date": "1980-02-29",
    "sex": "female",
    "study_description": "Poignet gauche, contrôle",
    "laterality": "left",
}
SCAN = {"subject": SUBJECT, "provenance": {"scan_checksum": "abc", "version": "0.1.0"}}


@pytest.fixture(scope="module")
def result():
    return with_maps(**SCAN)


def zipped_files(result, image="all"):
    archive = zipfile.ZipFile(io.BytesIO(b"".join(export_zip(result, "dicom", image))))
    return {name: archive.read(name) for name in archive.namelist()}


def datasets(result, image="all"):
    return {name: pydicom.dcmread(io.BytesIO(file)) for name, file in zipped_files(result, image).items()}


def distinct(files, keyword):
    return {dataset[keyword].value for dataset in files.values()}


def one_bin(volume=None, **attributes):
    volume = np.full((1, 1, 2, 2), 0.02) if volume is None else volume
    return open_result(write_result(volume, energies={"effective_kev": [60]}, **attributes))


def test_all_images_form_one_study_of_distinct_series(result):
    files = datasets(result) | datasets(result, "sum")
    assert sorted(distinct(files, "SeriesNumber")) == [1, 2, 3, 4, 5, 101, 102, 103, 201, 301]
    assert len(distinct(files, "SeriesDescription")) == len(distinct(files, "SeriesInstanceUID")) == 10
    assert len(files) == len(distinct(files, "SOPInstanceUID")) == 30
    assert len(distinct(files, "StudyInstanceUID")) == len(distinct(files, "FrameOfReferenceUID")) == 1
    filed = ("AccessionNumber", "StudyDate", "StudyTime", "PatientBirthDate", "PatientSex", "StudyDescription")
    expected = ["A-2026-17", "20260301", "093005", "19800229", "F", SUBJECT["study_description"]]
    assert [distinct(files, keyword) for keyword in filed] == [{value} for value in expected]
    assert {name.split("/")[0] for name in zipped_files(result, None)} == {f"series00{n}" for n in range(1, 6)}


def test_the_multi_energy_attributes_say_what_each_series_is(result):
    files = datasets(result)
    iodine, mono = files["series103/slice00001.dcm"], files["series201/slice00001.dcm"]
    assert (iodine.ImageType[3], mono.ImageType[3], mono.MultienergyCTAcquisition) == ("MAT_SPECIFIC", "VMI", "YES")
    assert mono.MultienergyCTCharacteristicsSequence[0].MonoenergeticEnergyEquivalent == 60
    acquisition = iodine.MultienergyCTAcquisitionSequence[0]
    edges = [(one.NominalMinEnergy, one.NominalMaxEnergy) for one in acquisition.MultienergyCTXRayDetectorSequence]
    assert (edges, acquisition.CTXRayDetailsSequence[0].KVP) == (list(WIDE.bins_kev), 118)
    (mapping,) = iodine.RealWorldValueMappingSequence
    assert mapping.MeasurementUnitsCodeSequence[0].CodeValue == "mg/ml"
    assert mapping.QuantityDefinitionSequence[0].ConceptCodeSequence[0].CodeMeaning == "Iodine"
    mapped = iodine.pixel_array * mapping.RealWorldValueSlope + mapping.RealWorldValueIntercept
    np.testing.assert_allclose(mapped, result.image("materials").read(2, 0), atol=1e-3)


def test_uids_are_kept_by_another_export_and_renewed_by_another_job(result):
    assert zipped_files(result) == zipped_files(result)
    first, second = datasets(result), datasets(with_maps(**SCAN))
    for keyword in ("StudyInstanceUID", "FrameOfReferenceUID", "StudyID"):
        assert distinct(first, keyword) == distinct(second, keyword)
    for keyword in ("SeriesInstanceUID", "SOPInstanceUID"):
        assert not distinct(first, keyword) & distinct(second, keyword)
    other_scan = datasets(one_bin(subject=SUBJECT, provenance={"scan_checksum": "abd"}))
    assert not distinct(first, "StudyInstanceUID") & distinct(other_scan, "StudyInstanceUID")


def test_new_maps_get_new_uids_and_the_bins_keep_theirs():
    store = write_result(np.full((5, 1, 4, 4), 0.02), energies={"effective_kev": KEV})
    exports = []
    for materials in (["water", "bone"], ["water", "iodine"]):
        decompose(store, materials, mono_kev=[60])
        exports.append({name: one.SOPInstanceUID for name, one in datasets(open_result(store)).items()})
    assert [exports[0][name] == exports[1][name] for name in exports[0]] == [True] * 5 + [False] * 3


@pytest.mark.parametrize(
    "name",
    [
        "Yamada^Tarou=山田^太郎=やまだ^たろう",
        "Константинопольская^Александра^Владимировна",
        "علی\u200cزاده^مریم",
        "山田\u3000花子",
    ],
)
def test_names_outside_ascii_survive(name):
    (dataset,) = datasets(one_bin(subject={"patient_name": name})).values()
    assert str(dataset.PatientName) == name


def test_windows_show_the_tissue_and_ignore_a_little_metal(result):
    def window(dataset):
        return dataset.WindowCenter - dataset.WindowWidth / 2, dataset.WindowCenter + dataset.WindowWidth / 2

    volume = np.full((1, 1, 30, 30), 0.0206)
    volume[0, 0, 0, 0] = 2
    assert window(*datasets(one_bin(volume)).values()) == (-200, 300)
    volume[0, 0, :5] = 0.0206 * 2.25
    assert window(*datasets(one_bin(volume)).values()) == (-700, 1300)
    low, high = window(datasets(result)["series103/slice00001.dcm"])
    assert low == 0 and 10 <= high <= 15


def test_a_file_is_what_pydicom_writes_of_it(result):
    for file in zipped_files(result, "materials").values():
        dataset, again = pydicom.dcmread(io.BytesIO(file)), io.BytesIO()
        list(dataset.iterall())  # decodes every element, so that it is encoded anew
        dataset.save_as(again)
        assert (again.getvalue(), dataset.file_meta.MediaStorageSOPInstanceUID) == (file, dataset.SOPInstanceUID)


@pytest.mark.parametrize("largest", [0, 0.03, 0.32767, 7.0])
@pytest.mark.parametrize("energies", [{}, WIDE.to_json()])
def test_without_a_hounsfield_scale_the_values_are_attenuation(tmp_path, lacking, monkeypatch, energies, largest):
    volume = np.linspace(-0.1 * largest, largest, 5 * 2 * 30).reshape(5, 2, 5, 6)
    result = open_result(write_result(volume, energies=energies))
    before = datasets(result)
    monkeypatch.setattr(series, "has_hounsfield", lambda image: False)
    files = datasets(result)
    for one in files.values():
        expected = volume[one.SeriesNumber - 1]
        (mapping,) = one.RealWorldValueMappingSequence
        values = apply_modality_lut(one.pixel_array, one)
        np.testing.assert_allclose(values, expected[one.InstanceNumber - 1], atol=np.abs(expected).max() / 32_000)
        np.testing.assert_array_equal(one.pixel_array * mapping.RealWorldValueSlope, values)
        assert (one.RescaleType, mapping.MeasurementUnitsCodeSequence[0].CodeValue) == ("US", "/mm")
        assert one.SeriesDescription.endswith("1/mm") and "attenuation in 1/mm, not HU" in one.ImageComments
    first = files["series001/slice00002.dcm"]
    shown = apply_voi_lut(apply_modality_lut(first.pixel_array, first), first)
    assert len(np.unique(shown)) > 20 or not largest
    in_hu = {one.SOPInstanceUID for one in before.values() if one.RescaleType == "HU"}
    assert not in_hu & distinct(files, "SOPInstanceUID")
    if not shutil.which("dciodvfy"):
        lacking("dciodvfy (Debian's dicom3tools) is not installed")
    (tmp_path / "slice.dcm").write_bytes(zipped_files(result, "sum")["series301/slice00001.dcm"])
    assert dciodvfy_errors(tmp_path / "slice.dcm") == []


def test_a_maps_comment_says_that_it_is_not_in_hu(result):
    files = datasets(result)
    assert "in mg/mL, not HU" in files["series103/slice00001.dcm"].ImageComments
    assert "not HU" not in files["series201/slice00001.dcm"].ImageComments


def test_every_series_carries_the_jobs_findings_once():
    findings = [
        {"code": "axis", "outcome": "corrected", "message": "The axis lay 2 pixels off."},
        {"code": "truncation", "outcome": "warning", "message": "The object is wider than the field."},
    ]
    result = with_maps(slices=1, metrics={"findings": findings, "warnings": [findings[1]["message"]]})
    comments = [one.ImageComments for one in (datasets(result) | datasets(result, "sum")).values()]
    assert len(comments) == 10
    for comment in comments:
        assert "Warning (truncation): The object is wider" in comment and comment.count("is wider") == 1
        assert "Corrected (axis): The axis lay 2 pixels off." in comment


def test_an_older_results_warnings_travel_too_and_none_is_crowded_out():
    warnings = [f"Doubt {number}: {'é' * 900}" for number in range(12)]
    (dataset,) = datasets(one_bin(metrics={"warnings": warnings})).values()
    assert all(f"Warning: Doubt {number}:" in dataset.ImageComments for number in range(12))
    assert len(dataset.ImageComments.encode()) <= 10_240


def test_no_time_of_scanning_is_invented(result):
    def source(result):
        image = datasets(result)["series001/slice00001.dcm"]
        (tube,) = image.MultienergyCTAcquisitionSequence[0].MultienergyCTXRaySourceSequence
        return image.StudyDate, image.StudyTime, tube.SourceStartDateTime, tube.SourceEndDateTime

    assert source(result)[:3] == ("20260301", "093005", "20260301093005")
    assert source(with_maps(slices=1)) == ("", "", "10000101", "10000101")


@pytest.mark.parametrize(
    "attributes",
    [
        {"energies": WIDE.to_json(), **SCAN, "scanner": {"source_axis_mm": 300, "row_mm": 0.5, "rows": 8}},
        {"energies": {"effective_kev": KEV}, "subject": {"patient_name": "a\\b\nc", "laterality": "B"}},
        {"bins_kev": WIDE.bins_kev, "label": "é" * 200, "subject": {"position": "PFDL", "study_uid": "1.2.3.4"}},
    ],
)
def test_dciodvfy_finds_no_error(tmp_path, lacking, attributes):
    if not shutil.which("dciodvfy"):
        lacking("dciodvfy (Debian's dicom3tools) is not installed")
    store = write_result(np.full((5, 1, 4, 4), 0.02), **attributes)
    decompose(store, ["water", "CaCO3"], mono_kev=[60])
    export(open_result(store), tmp_path / "all", "dicom", image="all")
    export(open_result(store), tmp_path / "sum", "dicom", image="sum")
    export(one_bin(), tmp_path / "one", "dicom")
    files = [file for file in tmp_path.rglob("*.dcm") if file.parent.name[-2:] in ("01", "02")]
    assert [dciodvfy_errors(file) for file in files] == [[]] * 7
