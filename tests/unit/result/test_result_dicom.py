"""What a PACS needs of the DICOM export."""

import io
import shutil
import zipfile

import numpy as np
import pydicom
import pytest

from polytomo.materials import decompose
from polytomo.result import open_result
from polytomo.result.exports import export, export_zip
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
