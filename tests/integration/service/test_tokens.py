"""Each name sees its own; settings that are unsafe or wrong stop the service from starting."""

import socket
import time

import pytest

from polytomo.errors import InputError
from polytomo_api import tickets
from polytomo_workers.settings import Settings
from tests.integration.service.lab import Lab, expect, refusal, run_polytomo
from tests.integration.service.servers import LOOPBACK
from tests.integration.service.specimens import QUICK

pytestmark = pytest.mark.slow

VARIABLES = {
    "POLYTOMO_TOKENS": "ann:first-secret, bob:second:secret,root:third-secret",
    "POLYTOMO_ADMINS": "root",
    "POLYTOMO_PRIORITY_CAPS": "bob:3",
}


@pytest.fixture(scope="module")
def lab(tmp_path_factory, scan_zip):
    with Lab(tmp_path_factory.mktemp("tokens"), VARIABLES, token="first-secret") as lab:
        lab.dataset = lab.upload(scan_zip)
        lab.id = lab.submit(lab.dataset, **QUICK, priority=9)
        with (
            lab.client("second:secret") as lab.bob,
            lab.client("third-secret") as lab.root,
            lab.client(None) as lab.nobody,
        ):
            yield lab


def operations(lab):
    for path, methods in lab.nobody.get("/openapi.json").json()["paths"].items():
        id = lab.id if path.startswith("/v1/jobs") else lab.dataset
        yield from ((method, path.format(id=id, key="zarr.json", name="pacs"), "{id}" in path) for method in methods)


def test_every_route_but_the_probes_needs_a_token(lab):
    for method, path, _ in operations(lab):
        for headers in ({}, {"Authorization": "Bearer first-secre"}, {"Authorization": "Basic first-secret"}):
            answer = lab.nobody.request(method, path, headers=headers)
            assert answer.status_code == (200 if path in ("/healthz", "/readyz", "/metrics") else 401), path
    assert lab.nobody.get("/v1/jobs").headers["www-authenticate"] == "Bearer"
    assert "secret" not in lab.log.read_text()


def test_nothing_of_another_owner_can_be_seen_or_touched(lab):
    assert lab.job(lab.id)["state"] == "queued"
    for method, path, _ in filter(lambda operation: operation[2], operations(lab)):
        answer = lab.bob.request(
            method,
            path,
            params={"format": "tiff"} if "export" in path else {},
            json={"rois": {}},
            headers={"Upload-Offset": "0"},
        )
        assert "There is no" in refusal(answer, 404)
    assert refusal(lab.bob.post("/v1/jobs", json={"dataset": lab.dataset}), 404)
    assert refusal(lab.bob.post("/v1/datasets", json={"upload": lab.dataset}), 404)
    for listing in ("/v1/jobs", "/v1/datasets"):
        assert "ann" not in [item["owner"] for item in lab.bob.get(listing).json()["items"]]
        assert "ann" in [item["owner"] for item in lab.root.get(listing).json()["items"]]
    assert expect(lab.root.get(f"/v1/jobs/{lab.id}"), 200)["state"] == "queued"


def test_priority_is_capped_and_keys_belong_to_their_owner(lab, scan_zip):
    def submit(http, dataset):
        body = {"dataset": dataset, **QUICK, "priority": 9}
        return expect(http.post("/v1/jobs", json=body, headers={"Idempotency-Key": "same"}), 202)

    assert submit(lab.http, lab.dataset)["priority"] == 9
    assert submit(lab.bob, lab.upload(scan_zip, lab.bob))["priority"] == 3


def test_a_ticket_opens_its_own_download_and_nothing_else(lab):
    """The job has not run, so 409 is the answer to whoever may see it."""

    def link(http, path):
        return "/v1/" + expect(http.post("/v1/tickets", json={"path": path}), 201)["path"]

    job = f"jobs/{lab.id}"
    export = link(lab.http, f"{job}/export.zip?format=tiff&image=mono")
    assert "no result" in refusal(lab.nobody.get(export), 409)
    assert "no result" in refusal(lab.nobody.get(link(lab.http, f"{job}/result.zip")), 409)
    assert "There is no" in refusal(lab.nobody.get(link(lab.bob, f"{job}/result.zip")), 404)
    ticket = export.rpartition("&")[2]
    others = [f"/v1/{path}?{ticket}" for path in ("me", "jobs", job, f"{job}/result.zip")]
    others += [
        export.replace("tiff", "dicom"),
        export.replace(lab.id, "0" * 24),
        export.replace("ticket=1", "ticket=2"),
    ]
    for other in (*others, export[:-64] + "é"):
        assert refusal(lab.nobody.get(other), 401)
    assert refusal(lab.nobody.get("/v1/me", headers={"Authorization": f"Bearer {ticket[7:]}"}), 401)
    assert refusal(lab.http.post("/v1/tickets", json={"path": job}), 422)
    assert ticket[-64:] not in lab.log.read_text()


def test_a_ticket_expires(monkeypatch):
    query = f"ticket={tickets.issue(b'key', '/path', '')}"
    assert tickets.admits(b"key", "/path", query)
    later = time.time() + tickets.SECONDS + 1
    monkeypatch.setattr(time, "time", lambda: later)
    assert not tickets.admits(b"key", "/path", query)


def test_a_secret_in_a_cookie_admits_nobody(lab):
    cookie = {"Cookie": "polytomo_token=first-secret"}
    assert refusal(lab.nobody.get(f"/v1/jobs/{lab.id}/result.zip", headers=cookie), 401)
    assert "Authorization: Bearer" in refusal(lab.nobody.get("/v1/me", headers=cookie), 401)


def test_without_tokens_it_refuses_to_listen_beyond_loopback(tmp_path):
    serve = run_polytomo("serve", "--data", tmp_path / "data", "--host", "0.0.0.0")
    assert (serve.returncode, len(serve.stderr.splitlines())) == (2, 1)
    assert "POLYTOMO_TOKENS" in serve.stderr
    assert not (tmp_path / "data").exists()


def test_a_port_in_use_is_named(tmp_path):
    with socket.create_server((LOOPBACK, 0)) as taken:
        serve = run_polytomo("serve", "--data", tmp_path, "--port", taken.getsockname()[1])
    assert (serve.returncode, "in use" in serve.stderr) == (2, True)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("TOKENS", "hush"),
        ("TOKENS", "a:"),
        ("TOKENS", ","),
        ("TOKENS", "a:hush,b:hush"),
        ("PRIORITY_CAPS", "a:12"),
        *(
            ("DESTINATIONS", value)
            for value in (
                "http://hush/?a=b",
                "a=ftp://hush",
                "a=http://u:hush@h:x",
                "a=http://h/1,hush",
                "a=http://hush,a=http://hush",
                "a=dicom://A:hush@h:104",
                "a=dicomweb+http://u:hush/x@h",
            )
        ),
    ],
)
def test_a_wrong_variable_is_named_and_its_value_is_not(monkeypatch, tmp_path, name, value):
    monkeypatch.setenv(f"POLYTOMO_{name}", value)
    with pytest.raises(InputError, match=f"POLYTOMO_{name}") as error:
        Settings.load(tmp_path)
    assert "hush" not in str(error.value)


def test_roots_may_be_parted_by_commas_or_colons(monkeypatch, tmp_path):
    monkeypatch.setenv("POLYTOMO_DATASET_ROOTS", "/a:/b, s3://c/d,file:///e")
    assert Settings.load(tmp_path).dataset_roots == ("/a", "/b", "s3://c/d", "file:///e")
