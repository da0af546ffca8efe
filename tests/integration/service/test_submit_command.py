"""`polytomo submit` and the client, over a link that breaks."""

import hashlib
import socket
import threading
from contextlib import suppress

import httpx
import numpy as np
import pytest

import polytomo
from polytomo.client import Client, Refused, ServiceError
from polytomo.errors import InputError
from polytomo_api.local import local_service
from tests.integration.service.lab import run_polytomo
from tests.integration.service.servers import LOOPBACK, free_port
from tests.integration.service.specimens import SHAPE

pytestmark = pytest.mark.slow

TOKEN = "console-secret"


@pytest.fixture(scope="module")
def url(tmp_path_factory):
    with local_service(tmp_path_factory.mktemp("submit"), 1, {"POLYTOMO_TOKENS": f"console:{TOKEN}"}) as url:
        yield url


class BreakingLink(threading.Thread):
    """A relay to the service that drops each connection once `budget` bytes have passed in one direction."""

    def __init__(self, url, budget):
        super().__init__(daemon=True)
        self.service, self.budget = (LOOPBACK, int(url.rpartition(":")[2])), budget
        self.listener = socket.create_server((LOOPBACK, 0))
        self.url = f"http://{LOOPBACK}:{self.listener.getsockname()[1]}"
        self.breaks = {"up": 0, "down": 0}
        self.start()

    def run(self):
        while True:
            near, far = self.listener.accept()[0], socket.create_connection(self.service)
            for ends in ((near, far, "up"), (far, near, "down")):
                threading.Thread(target=self.relay, args=ends, daemon=True).start()

    def relay(self, source, sink, direction):
        left = self.budget
        with suppress(OSError):
            while left and (block := source.recv(left)):
                sink.sendall(block)
                left -= len(block)
        self.breaks[direction] += not left
        for end in (source, sink):
            with suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)


def test_submit_resumes_in_both_directions(url, scan_folder, tmp_path):
    """Neither the zip nor the result gets through on one connection."""
    link, out = BreakingLink(url, 20_000), tmp_path / "out.zarr"
    flags = "--url", link.url, "--out", out, "--method", "fbp", "--label", "resumed"
    submit = run_polytomo("submit", scan_folder, *flags, POLYTOMO_TOKEN=TOKEN)
    assert submit.returncode == 0, submit.stderr
    assert "residual" in submit.stdout
    assert link.breaks["up"] >= 3
    assert link.breaks["down"] >= 3
    volume = polytomo.open_result(out).volume
    assert volume.shape == SHAPE
    assert np.isfinite(volume).all()
    with Client(url, TOKEN) as client:
        assert len(list(client.jobs(label="resumed"))) == 1

    again = run_polytomo("submit", scan_folder, *flags, POLYTOMO_TOKEN=TOKEN)
    assert (again.returncode, "already exists" in again.stderr) == (2, True)


def test_a_new_process_sends_only_the_rest_and_damage_on_the_way_is_caught(url, scan_zip):
    content = scan_zip.read_bytes()
    described = {"size": len(content), "sha256": hashlib.sha256(content).hexdigest()}

    def begin_with(start):
        with httpx.Client(base_url=url, headers={"Authorization": f"Bearer {TOKEN}"}, trust_env=False) as http:
            id = http.post("/v1/uploads", json=described).json()["id"]
            assert http.patch(f"/v1/uploads/{id}", content=start, headers={"Upload-Offset": "0"}).is_success
            assert http.patch(f"/v1/uploads/{id}", content=start, headers={"Upload-Offset": "0"}).status_code == 409
            assert http.post("/v1/datasets", json={"upload": id}).status_code == 409
        return id

    shown = []
    with Client(url, TOKEN, show=lambda fraction, stage: shown.append((stage, fraction))) as client:
        id = begin_with(content[:50_000])
        assert client.upload(scan_zip).id == id
        assert shown[0] == ("upload", 50_000 / len(content))
        begin_with(content[:50_000][::-1])
        with pytest.raises(Refused, match="SHA-256"):
            client.upload(scan_zip)


def test_a_refusal_exits_with_2_and_one_message(url, scan_zip):
    submit = run_polytomo("submit", scan_zip, "--url", url, "--token", "wrong")
    assert (submit.returncode, len(submit.stderr.splitlines()), "token" in submit.stderr) == (2, 1, True)


def test_a_refused_job_leaves_no_dataset(url, scan_zip):
    def datasets():
        return httpx.get(f"{url}/v1/datasets", headers={"Authorization": f"Bearer {TOKEN}"}, trust_env=False).json()

    before = datasets()
    submit = run_polytomo("submit", scan_zip, "--url", url, "--method", "fbp", "--segments", 99, POLYTOMO_TOKEN=TOKEN)
    assert (submit.returncode, "too many segments" in submit.stderr, datasets()) == (2, True, before)


def test_the_client_names_what_is_wrong(url, tmp_path):
    with Client(f"http://{LOOPBACK}:{free_port()}", patience_seconds=0) as client:
        with pytest.raises(ServiceError, match="Cannot reach"):
            client.workers()
        with pytest.raises(InputError, match="no scan"):
            client.upload(tmp_path / "absent.zarr")
    with pytest.raises(InputError, match="must look like"):
        Client("localhost:8000")
