"""Results sent to DCMTK's storescp, to Orthanc, and to servers of the test's own that misbehave."""

import json
import shutil
import socket
import subprocess
import sys
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import pytest
from pydicom.pixels import apply_modality_lut
from pynetdicom import AE, AllStoragePresentationContexts, evt

import polytomo
from polytomo.errors import InputError
from polytomo.monitor import Callback
from polytomo.physics import Energies
from polytomo.result.exports.sending import SendError, parse_destination, send, stow
from polytomo.scan import write_scan
from tests.support.pacs import LOOPBACK, Orthanc, StoreScp, dciodvfy_errors
from tests.unit.result.samples import MATERIALS, WIDE, with_maps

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


def test_a_full_node_and_a_cancelled_sender(small):
    def cancel(fraction, stage):
        raise KeyboardInterrupt

    node = AE()
    node.supported_contexts = AllStoragePresentationContexts
    server = node.start_server((LOOPBACK, 0), block=False, evt_handlers=[(evt.EVT_C_STORE, lambda event: 0xA700)])
    try:
        url = f"dicom://ANY@{LOOPBACK}:{server.server_address[1]}"
        with pytest.raises(SendError, match=r"0xA700.*Out of Resources"):
            send(small, url)
        with pytest.raises(KeyboardInterrupt):
            send(small, url, Callback(cancel))
    finally:
        server.shutdown()


@pytest.mark.parametrize("scheme", ["dicom://AE", "dicomweb+http://lab:s3cret"])
def test_a_silent_server_times_out(small, scheme):
    with socket.create_server((LOOPBACK, 0)) as silent, pytest.raises(SendError, match=r"answer in 0\.5 s"):
        send(small, f"{scheme}@{LOOPBACK}:{silent.getsockname()[1]}", timeout_s=0.5)


@contextmanager
def answering(status, headers, body):
    """A web server that gives every request this answer. It yields its port and the paths that were asked for."""
    paths = []

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            paths.append(self.path)
            self.rfile.read(int(self.headers["Content-Length"]))
            self.send_response(status, "s3cret")
            for header in headers.items():
                self.send_header(*header)
            self.end_headers()
            self.wfile.write(body.encode())

    with HTTPServer((LOOPBACK, 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
        try:
            yield server.server_port, paths
        finally:
            server.shutdown()


@pytest.mark.parametrize(
    ("status", "headers", "body", "cause"),
    [
        (307, {"Location": "/elsewhere"}, "", "redirect"),
        (200, {"Content-Type": "text/html"}, "<p>Sign in, s3cret</p>", "did not confirm"),
        (202, {}, json.dumps({"00081198": {"Value": [{"00081197": {"Value": [0xA700]}}]}}), "0xA700"),
        (202, {}, "", "did not confirm"),
        (503, {}, "s3cret", "503 Service Unavailable"),
    ],
)
def test_only_a_confirmation_counts_as_stored(small, status, headers, body, cause):
    with answering(status, headers, body) as (port, paths), pytest.raises(SendError, match=cause) as refusal:
        send(small, f"dicomweb+http://lab:s3cret@{LOOPBACK}:{port}/s3cret?key=s3cret")
    assert paths == ["/s3cret/studies?key=s3cret"]
    assert "s3cret" not in repr(refusal.value)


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
    ],
)
def test_a_malformed_url_is_refused_without_being_shown(url):
    with pytest.raises(InputError) as refusal:
        parse_destination(url)
    assert "s3cret" not in repr(refusal.value)
