"""Results sent to DCMTK's storescp and to Orthanc."""

import shutil
import subprocess
import sys
import time

import numpy as np
import pytest
from pydicom.pixels import apply_modality_lut

import polytomo
from polytomo.errors import InputError
from polytomo.physics import Energies
from polytomo.result import Result
from polytomo.result.exports.sending import SendError, parse_destination, send, stow
from polytomo.scan import write_scan
from tests.support.pacs import Orthanc, StoreScp, dciodvfy_errors
from tests.support.receivers import dicom_node
from tests.unit.result.samples import MATERIALS, WIDE, with_maps, write_result

SUBJECT = {
    "patient_name": "Müller^Åsa=山田^花子",
    "patient_id": "7",
    "accession_number": "A17",
    "study_date": "20260301",
}
SLICES = 3


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    """The folder of a real job's result: a disc of water with a core of iodine, in five bins."""
    folder, across = tmp_path_factory.mktemp("job"), (np.arange(32) - 15.5) * 0.5
    water, core = (2 * np.sqrt((radius**2 - across**2).clip(min=0)) for radius in (6, 2))
    rays = np.outer(WIDE.attenuation("water"), water) + np.outer(10 * WIDE.mass_attenuation("iodine"), core)
    write_scan(
        folder / "scan.zarr",
        np.random.default_rng(0).normal(rays[:, None, None], 1e-3, (5, 48, SLICES, 32)).astype(np.float32),
        geometry={"beam": "parallel", "detector": {"pixel_mm": [0.5, 0.5]}},
        signal="line_integrals",
        angles_deg=np.arange(48) * 3.75,
        subject=SUBJECT,
        **WIDE.to_json(),
    )
    flags = ["--method", "fbp", "--materials", ",".join(MATERIALS), "--mono-kev", "60"]
    command("reconstruct", folder / "scan.zarr", folder / "result.zarr", *flags)
    return folder / "result.zarr"


@pytest.fixture(scope="module")
def small():
    return with_maps(slices=1)


def command(*words, status=0):
    done = subprocess.run([sys.executable, "-m", "polytomo_cli", *map(str, words)], capture_output=True, text=True)
    assert done.returncode == status, done.stderr
    return done.stdout + done.stderr


def assert_arrived_whole(datasets, result, folder):
    maps, water_at_60 = result.image("materials"), Energies(effective_kev=[60]).attenuation("water")
    hu = 1000 * (result.volume / WIDE.attenuation("water")[:, None, None, None] - 1)
    expected = {1 + index: (volume, 0.501) for index, volume in enumerate(hu)}
    expected |= {101 + index: (volume, max(volume.max(), 1) / 32_000) for index, volume in enumerate(maps.volume)}
    expected |= {201: (1000 * (maps.image("mono").volume[0] / water_at_60 - 1), 0.501)}
    assert sorted((one.SeriesNumber, one.InstanceNumber) for one in datasets) == [
        (series, index + 1) for series in expected for index in range(SLICES)
    ]
    assert [len({one[key].value for one in datasets}) for key in ("StudyInstanceUID", "SeriesInstanceUID")] == [1, 9]
    for one in datasets:
        volume, half_step = expected[one.SeriesNumber]
        assert np.abs(apply_modality_lut(one.pixel_array, one) - volume[one.InstanceNumber - 1]).max() <= half_step
        assert (one.PatientName, one.AccessionNumber) == (SUBJECT["patient_name"], "A17")
        one.save_as(folder / "received.dcm")
        assert dciodvfy_errors(folder / "received.dcm") == []


@pytest.mark.slow
@pytest.mark.parametrize("kind", [StoreScp, Orthanc])
def test_a_job_arrives_as_one_study_and_only_once(job, tmp_path, lacking, kind):
    if not shutil.which("dciodvfy"):
        lacking("dciodvfy (Debian's dicom3tools) is not installed")
    with kind(tmp_path / "pacs", lacking) as pacs:
        printed = command("export", job, pacs.url, "--format", "dicom")
        assert "Sent 27 images" in printed and "s3cret" not in printed
        assert send(polytomo.open_result(job), pacs.url) == pacs.count() == 27
        assert_arrived_whole(pacs.datasets(), polytomo.open_result(job), tmp_path)
    printed = command("export", job, pacs.url, "--format", "dicom", status=1)
    assert "cannot be reached" in printed and "s3cret" not in printed


def test_orthanc_takes_batches_and_finds_the_study_but_not_with_a_wrong_login(tmp_path, lacking, monkeypatch):
    monkeypatch.setattr(stow, "_BATCH_BYTES", 10_000)
    result = with_maps(slices=1, subject=SUBJECT)
    with Orthanc(tmp_path, lacking) as pacs:
        for wrong, cause in ((pacs.url.replace("word", "worm"), "401"), (pacs.url + "-v2", "404")):
            with pytest.raises(SendError, match=cause) as refusal:
                send(result, wrong)
            assert "s3cret" not in repr(refusal.value)
        assert send(result, pacs.url + "/studies/") == pacs.count() == 9
        (study,) = pacs.get("/dicom-web/studies?AccessionNumber=A17").json()
        assert study["00201206"]["Value"] == [9]


def test_orthanc_files_scans_without_an_id_under_their_own_names(tmp_path, lacking):
    names = {"first": "Ek^Åsa", "second": "Berg^Ola", "third": "Berg^Ola"}
    with Orthanc(tmp_path, lacking) as pacs:
        for scan in [*names, "first"]:
            attributes = {"subject": {"patient_name": names[scan]}, "provenance": {"scan_checksum": scan}}
            send(polytomo.open_result(write_result(np.ones((1, 1, 2, 2)), **attributes)), pacs.url)
        patients = pacs.get("/patients?expand").json()
        assert pacs.count() == 4
    assert sorted(patient["MainDicomTags"]["PatientName"] for patient in patients) == sorted(names.values())
    assert [len(patient["Studies"]) for patient in patients] == [1, 1, 1]


def test_a_node_that_speaks_only_implicit_vr_gets_the_same_values(small, tmp_path, lacking):
    with StoreScp(tmp_path, lacking, "--implicit") as pacs:
        assert send(small, pacs.url + "?calling=CT1", image="materials") == 3
        iodine = next(one for one in pacs.datasets() if one.SeriesNumber == 103)
    assert iodine.file_meta.SourceApplicationEntityTitle == "CT1"
    assert iodine.RealWorldValueMappingSequence[0].RealWorldValueFirstValueMapped == -32767
    found = apply_modality_lut(iodine.pixel_array, iodine)
    np.testing.assert_allclose(found, small.image("materials").read(2, 0), atol=1e-3)


@pytest.mark.parametrize(
    ("options", "cause"),
    [(["--refuse"], "rejected"), (["--abort-after"], "broke off"), (["--sleep-during", "20"], "no answer in 1 s")],
)
def test_a_node_that_does_not_store_is_an_error(small, tmp_path, lacking, options, cause):
    with StoreScp(tmp_path, lacking, *options) as pacs, pytest.raises(SendError, match=cause):
        send(small, pacs.url, timeout_s=1 if "--sleep-during" in options else 20)


@pytest.mark.slow
def test_a_rejected_association_is_named_every_time(small, tmp_path, lacking):
    with StoreScp(tmp_path, lacking, "--refuse") as pacs:
        for _ in range(500):
            with pytest.raises(SendError, match="rejected the association from POLYTOMO to ARCHIVE: No reason given"):
                send(small, pacs.url, image="mono")


@pytest.mark.slow
def test_1200_slices_arrive_at_a_node_that_drops_idle_associations(monkeypatch):
    """Each series takes longer to read than the node waits, as one of clinical width does."""
    slices = Result.slices

    def slowly(self, channel, *box):
        time.sleep(0 if box else 3)
        return slices(self, channel, *box)

    def answer(event):
        associations.add(event.assoc)
        return 0

    associations = set()
    volume = np.broadcast_to(np.linspace(0.01, 0.05, 1200)[:, None, None], (2, 1200, 4, 4))
    result = polytomo.open_result(write_result(volume, energies={"effective_kev": [50, 70]}))
    monkeypatch.setattr(Result, "slices", slowly)
    with dicom_node(answer, network_timeout=2) as node:
        assert send(result, node.url) == 2400
    assert len(associations) > 1
    arrived = sorted({(one.SeriesNumber, one.InstanceNumber) for one in node.seen})
    assert arrived == [(series, number) for series in (1, 2) for number in range(1, 1201)]


@pytest.mark.parametrize(
    "url",
    [
        "https://lab:s3cret@pacs.invalid/",
        "dicom://pacs.invalid:104",
        "dicom://AE:s3cret@pacs.invalid",
        "dicom://AE@pacs.invalid:s3cret",
        "dicom://AN_AE_TITLE_TOO_LONG@pacs.invalid",
        "dicomweb+https://s3cret:12/34@pacs.invalid/",
        "dicomweb+https://lab:s3cret@[pacs/",
        "dicomweb+https://lab:s3cret@pacs.invalid/?token_file=/run/token",
        "dicomweb+https://pacs.invalid/s3cret?token_file=",
        "dicom://AE@pacs.invalid?token_file=/run/s3cret",
    ],
)
def test_a_malformed_url_is_refused_without_being_shown(url):
    with pytest.raises(InputError) as refusal:
        parse_destination(url)
    assert "s3cret" not in repr(refusal.value)
