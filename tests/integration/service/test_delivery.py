"""Delivery to real receivers: DCMTK's storescp, Orthanc with DICOMweb, and a console's webhook."""

import base64
import json
import threading
import time
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from polytomo.client import Client
from tests.integration.service.lab import Lab, expect, refusal, run_polytomo
from tests.integration.service.servers import LOOPBACK, free_port, wait_for
from tests.integration.service.specimens import ENDLESS, QUICK, SHAPE
from tests.support.pacs import Orthanc, StoreScp

pytestmark = pytest.mark.slow
SECRETS = ("hook-password", "secret-path", "s3cret")
WITH_MAPS = {**QUICK, "materials": ["water", "bone"], "mono_kev": [60]}
SERIES = 2 + 2 + 1


class Console(BaseHTTPRequestHandler):
    """Takes a status at its secret path, and redirects any other path there."""

    def do_POST(self):
        status = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        if self.path == "/secret-path":
            self.server.reports.append((status, self.headers["Authorization"]))
        self.send_response(204 if self.path == "/secret-path" else 307)
        self.send_header("Location", "/secret-path")
        self.end_headers()

    def log_message(self, *_):
        pass


@pytest.fixture(scope="module")
def lab(tmp_path_factory, lacking, scan_zip):
    """All receivers are down at first."""
    folder = tmp_path_factory.mktemp("delivery")
    pacs, archive = StoreScp(folder / "pacs", lacking), Orthanc(folder / "archive", lacking)
    console = HTTPServer((LOOPBACK, free_port()), Console, bind_and_activate=False)
    console.reports, hook = [], f"http://lab:hook-password@{LOOPBACK}:{console.server_address[1]}"
    urls = {"pacs": pacs.url, "archive": archive.url, "console": f"{hook}/secret-path", "moved": f"{hook}/old"}
    with Lab(folder, {"POLYTOMO_DESTINATIONS": ", ".join(map("=".join, urls.items()))}) as lab, console:
        lab.start_worker()
        lab.dataset, lab.pacs, lab.archive, lab.console = lab.upload(scan_zip), pacs, archive, console
        yield lab
    pacs.stop(), archive.stop()


@pytest.fixture(scope="module")
def outage(lab):
    """A job ends while the receivers are down, the API is killed and restarted, and then the receivers come up."""
    id = lab.submit(lab.dataset, **WITH_MAPS, deliver=["pacs", "archive", "console"])
    lab.succeeded(id)
    wait_for(lambda: all(one["error"] for one in lab.job(id)["deliveries"]), "the first attempts")
    down = lab.job(id)
    lab.succeeded(lab.submit(lab.dataset, **QUICK))  # The one worker is not held.
    lab.api.end()
    lab.start_api()
    lab.pacs.start(), lab.archive.start(), lab.console.server_bind(), lab.console.server_activate()
    threading.Thread(target=lab.console.serve_forever, daemon=True).start()
    up = time.monotonic()
    wait_for(lambda: {one["state"] for one in lab.job(id)["deliveries"]} == {"succeeded"}, "the deliveries", 120)
    print(f"delivered {time.monotonic() - up:.0f} s after the receivers came up")
    yield down
    lab.console.shutdown()


def reports(lab, id):
    return [status for status, _ in lab.console.reports if status["id"] == id]


def test_every_image_arrives_after_an_outage_and_a_restart(lab, outage):
    assert (outage["state"], outage["error"]) == ("succeeded", None)
    assert "refused" in outage["deliveries"][2]["error"]
    for receiver in (lab.pacs, lab.archive):
        images = receiver.datasets()
        assert len(images) == SERIES * SHAPE[1]
        assert len({image.SeriesInstanceUID for image in images}) == SERIES
        assert len({image.StudyInstanceUID for image in images}) == 1
    assert all(one["attempts"] > 1 and one["error"] is None for one in lab.job(outage["id"])["deliveries"])
    assert [(status["state"], status["checksum"]) for status in reports(lab, outage["id"])] == [
        ("succeeded", outage["checksum"])
    ]
    assert lab.console.reports[0][1] == f"Basic {base64.b64encode(b'lab:hook-password').decode()}"


def test_a_job_can_be_sent_again(lab, outage):
    for file in lab.pacs.files():
        file.unlink()
    with Client(lab.url) as client:
        client.deliver(outage["id"], "pacs")
        wait_for(lambda: client.job(outage["id"]).deliveries[0].state == "succeeded", "the delivery")
    assert lab.pacs.count() == SERIES * SHAPE[1]


def test_a_cancelled_job_reaches_the_webhook_only_and_no_redirect_is_followed(lab, outage):
    id = lab.submit(lab.dataset, **ENDLESS, deliver="pacs,console,moved")
    lab.http.post(f"/v1/jobs/{id}/cancel")
    wait_for(lambda: reports(lab, id) and lab.job(id)["deliveries"][2]["error"], "both webhooks")
    pacs, _, moved = lab.job(id)["deliveries"]
    assert (pacs["state"], pacs["attempts"], "307" in moved["error"]) == ("skipped", 0, True)
    assert [status["state"] for status in reports(lab, id)] == ["cancelled"]
    expect(lab.http.delete(f"/v1/jobs/{id}"), 204)


def test_a_failed_job_is_reported_with_its_cause(lab, outage, scan_zip):
    dataset = lab.upload(scan_zip)
    id = lab.succeeded(lab.submit(dataset, **QUICK))["id"]
    next(lab.data.glob(f"store/*/jobs/{id}/stitch.1/image/zarr.json")).write_text("{}")
    expect(lab.http.post(f"/v1/jobs/{id}/deliveries/pacs"), 202)
    (damaged,) = wait_for(lambda: [one for one in lab.job(id)["deliveries"] if one["error"]], "the delivery")
    assert (damaged["state"], "damaged" in damaged["error"]) == ("failed", True)

    next(path for path in lab.data.glob(f"store/*/datasets/{dataset}/*/projections/c/**/*") if path.is_file()).unlink()
    id = lab.submit(dataset, **QUICK, deliver=["console"])
    (status,) = wait_for(lambda: reports(lab, id), "the webhook")
    assert (status["state"], "checksum" in status["error"]) == ("failed", True)


def test_only_the_operator_names_destinations_and_their_credentials_stay_unseen(lab, outage, scan_zip):
    def submit(name):
        return refusal(lab.http.post("/v1/jobs", json={"dataset": lab.dataset, "deliver": [name]}), 422)

    assert "known: pacs, archive" in submit("pax")
    assert "never a URL" in submit(lab.pacs.url)
    assert "unknown destination" in refusal(lab.http.post(f"/v1/jobs/{outage['id']}/deliveries/pax"), 422)
    command = run_polytomo("submit", scan_zip, "--url", lab.url, "--deliver", "pax")
    assert (command.returncode, "unknown destination" in command.stderr) == (2, True)
    listed = lab.http.get("/v1/destinations").json()
    assert [one["kind"] for one in listed["items"]] == ["dicom", "dicomweb", "webhook", "webhook"]
    seen = json.dumps([outage, listed, lab.events()]) + (lab.data / "ledger.sqlite").read_text("latin-1")
    assert not [secret for secret in SECRETS if secret in seen]
