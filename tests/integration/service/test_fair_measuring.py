"""One token's `measure` holds up no other token, and ends with its caller."""

import json
import socket

import httpx
import psutil
import pytest

from tests.integration.service.lab import Lab, expect
from tests.integration.service.servers import LOOPBACK, wait_for
from tests.integration.service.specimens import QUICK

pytestmark = pytest.mark.slow
TOKENS = {"POLYTOMO_TOKENS": "ann:first,bob:second", "POLYTOMO_ADMINS": "bob"}
SMALL = {"rois": {"core": {"center_mm": [0, 0, 0], "radius_mm": 2}}}
LARGE = {"rois": {str(index): {"center_mm": [0, 0, index / 100], "radius_mm": 99} for index in range(256)}}


def ask_without_reading(lab, route, document):
    body = json.dumps(document)
    head = f"POST {route} HTTP/1.1\r\nHost: lab\r\nAuthorization: Bearer first\r\nContent-Type: application/json\r\n"
    link = socket.create_connection((LOOPBACK, lab.port))
    link.sendall(f"{head}Content-Length: {len(body)}\r\n\r\n{body}".encode())
    return link


def test_work_is_fair_between_tokens_and_ends_with_its_caller(tmp_path, scan_zip):
    """Ann's measuring process is frozen, which stands for work that would never end."""
    with Lab(tmp_path, TOKENS, "first") as lab, lab.client("second") as bob:
        lab.start_worker()
        route = f"/v1/jobs/{lab.succeeded(lab.submit(lab.upload(scan_zip), **QUICK))['id']}"
        figures = expect(lab.http.post(f"{route}/measure", json=SMALL), 200)
        (busy,) = psutil.Process(lab.api.pid).children()
        busy.suspend()
        links = [ask_without_reading(lab, f"{route}/measure", LARGE) for _ in range(5)]
        with pytest.raises(httpx.ReadTimeout):
            lab.http.post(f"{route}/measure", json=SMALL, timeout=2)

        assert bob.get(f"{route}/slice.png").status_code == 200
        assert expect(bob.post(f"{route}/measure", json=SMALL), 200) == figures

        for link in reversed(links):
            link.close()
        wait_for(lambda: len(lab.events(status=408)) == 6, "the end of the abandoned requests")
        assert not busy.is_running()
        assert expect(lab.http.post(f"{route}/measure", json=SMALL), 200) == figures
