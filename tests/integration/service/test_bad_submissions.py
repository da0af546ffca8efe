"""Bad input is refused when it is submitted, with its cause, and leaves nothing behind."""

import io
import json
import shutil
import socket
import zipfile
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import zarr

from polytomo.scan import write_scan
from tests.integration.service.lab import Lab, expect, refusal
from tests.integration.service.servers import LOOPBACK, wait_for
from tests.integration.service.specimens import QUICK

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    folder = tmp_path_factory.mktemp("refusals")
    limits = {"POLYTOMO_MAX_WAITING_JOBS": 2, "POLYTOMO_MAX_SCAN_GB": 0.01, "POLYTOMO_CHECK_AT_ONCE_GB": 0.002}
    with Lab(folder, {"POLYTOMO_DATASET_ROOTS": folder / "scans", **limits}) as lab:
        yield lab


@pytest.fixture(scope="module")
def dataset(lab, scan_zip):
    return lab.upload(scan_zip)


def zipped(folder, top="", extra=()):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for path in folder.rglob("*"):
            archive.write(path, top + str(path.relative_to(folder)))
        for name, content in extra:
            archive.writestr(name, content)
    return buffer.getvalue()


def chunk(scan):
    return next(path for path in sorted((scan / "projections/c").rglob("*")) if path.is_file())


def edit(path, change):
    document = json.loads(path.read_text())
    change(document)
    path.write_text(json.dumps(document))


def attributes(change):
    return lambda scan: edit(scan / "zarr.json", lambda document: change(document["attributes"]["polytomo"]))


def too_few_angles(scan):
    zarr.create_array(scan / "angles_deg", data=zarr.open_array(scan / "angles_deg")[:-3], overwrite=True)


def absurd_shape(scan):
    edit(scan / "projections/zarr.json", lambda array: array.update(shape=[2, 10**9, 10**6, 10**6]))


FAULTS = {
    "a missing chunk": (lambda scan: chunk(scan).unlink(), "projections/c/"),
    "a cut chunk": (lambda scan: chunk(scan).write_bytes(chunk(scan).read_bytes()[:500]), "projections/c/"),
    "no flat": (lambda scan: shutil.rmtree(scan / "flat"), "flat"),
    "too few angles": (too_few_angles, "angles_deg"),
    "an absurd shape": (absurd_shape, "limit"),
    "swapped distances": (
        attributes(lambda scan: scan["geometry"].update(source_axis_mm=300, source_detector_mm=200)),
        "source_detector_mm",
    ),
    "a later version": (attributes(lambda scan: scan.update(version=2)), "version"),
}


def stored(lab):
    return sorted(lab.data.glob("store/*/*/*")), lab.http.get("/v1/datasets").json()


@pytest.mark.parametrize("fault", FAULTS)
def test_a_faulty_scan(lab, scan_folder, tmp_path, fault):
    damage, cause = FAULTS[fault]
    damage(shutil.copytree(scan_folder, tmp_path / "scan"))
    before = stored(lab)
    assert cause in refusal(lab.send(zipped(tmp_path / "scan")), 422)
    assert stored(lab) == before


def test_a_faulty_zip(lab, scan_folder, scan_zip):
    assert "cut short" in refusal(lab.send(scan_zip.read_bytes()[:-200]), 422)
    assert "../" in refusal(lab.send(zipped(scan_folder, extra=[("../../out.txt", "x")])), 422)
    assert "empty" in refusal(lab.send(b""), 422)
    assert "application/zip" in refusal(lab.http.post("/v1/datasets", files={"scan": b"PK"}), 415)
    assert not list(lab.folder.rglob("out.txt"))


def test_a_zip_as_a_file_manager_makes_it_is_an_ordinary_scan(lab, scan_folder, dataset):
    sent = expect(lab.send(zipped(scan_folder, "wrist.zarr/", [("__MACOSX/wrist.zarr/._zarr.json", "x")])), 201)
    assert (sent["state"], sent["bins"], sent["views"]) == ("ready", 2, 40)
    assert sent["checksum"] == lab.http.get(f"/v1/datasets/{dataset}").json()["checksum"]


def test_a_large_scan_is_checked_after_the_answer(lab, scan_folder, tmp_path):
    def verdict(folder):
        sent = expect(lab.send(zipped(folder, extra=[("notes.bin", bytes(2 << 20))])), 201)
        assert sent["state"] == "checking"
        return wait_for(
            lambda: (now := lab.http.get(f"/v1/datasets/{sent['id']}").json())["state"] != "checking" and now, "it"
        )

    assert verdict(scan_folder)["state"] == "ready"
    shutil.copytree(scan_folder, tmp_path / "scan", ignore=shutil.ignore_patterns("flat"))
    invalid = verdict(tmp_path / "scan")
    assert (invalid["state"], "flat" in invalid["error"]) == ("invalid", True)
    assert "flat" in refusal(lab.http.post("/v1/jobs", json={"dataset": invalid["id"]}), 409)


def test_a_scan_of_many_tiny_chunks_is_checked_after_the_answer_and_a_job_may_follow_at_once(
    lab, scan_folder, tmp_path
):
    scan = shutil.copytree(scan_folder, tmp_path / "scan")
    counts = zarr.open_array(scan / "projections")[:]
    zarr.create_array(scan / "projections", data=counts, chunks=(1, 1, 1, 32), overwrite=True)
    with ThreadPoolExecutor(1) as thread:
        answer = thread.submit(lab.send, zipped(scan))
        (checking,) = wait_for(lambda: lab.http.get("/v1/datasets?state=checking").json()["items"], "its check")
        job = lab.submit(checking["id"], **QUICK)
    assert expect(answer.result(), 201)["id"] == checking["id"]
    assert lab.events(message="check deferred", dataset=checking["id"])
    lab.http.post(f"/v1/jobs/{job}/cancel")


def test_a_job_on_many_views_is_checked_outside_the_api(lab, tmp_path):
    geometry = {"beam": "parallel", "detector": {"shape": "flat", "pixel_mm": [1, 1]}}
    views, path = 10_001, tmp_path / "long.zip"
    angles = np.linspace(0, 180, views)
    write_scan(
        path, np.zeros((1, views, 1, 8), np.float32), geometry=geometry, signal="line_integrals", angles_deg=angles
    )
    dataset = lab.upload(path)
    assert "bin 7" in refusal(lab.http.post("/v1/jobs", json={"dataset": dataset, **QUICK, "bins": [7]}), 422)
    lab.http.post(f"/v1/jobs/{lab.submit(dataset, **QUICK)}/cancel")


def test_a_scan_past_the_limit_is_refused_before_its_body_is_sent(lab):
    with socket.create_connection((LOOPBACK, lab.port), timeout=60) as link:
        link.sendall(b"POST /v1/datasets HTTP/1.1\r\nHost: localhost\r\nContent-Length: 20000000\r\n\r\n")
        assert link.recv(4096).startswith(b"HTTP/1.1 413")
    assert "limit" in refusal(lab.send(bytes(1 << 20) for _ in range(11)), 413)


def test_a_uri_stays_under_the_roots_also_through_links(lab, scan_folder, scan_zip):
    def register(uri):
        return lab.http.post("/v1/datasets", json={"uri": str(uri)})

    root = lab.folder / "scans"
    inside = shutil.copytree(scan_folder, root / "in side.zarr")
    beside = shutil.copytree(scan_folder, lab.folder / "scans-other")
    (root / "link").symlink_to(beside)
    for uri in (beside, root / "link", f"{root}/../scans-other", beside.as_uri(), "scans/in side.zarr", "s3://lab/a"):
        assert "outside the allowed roots" in refusal(register(uri), 403)
    assert "too long" in refusal(register(root / ("n" * 300)), 422)
    assert "no scan" in refusal(register(root / "absent"), 422)
    assert expect(register(inside.as_uri()), 201)["uri"] == str(inside)
    assert expect(register(shutil.copy(scan_zip, root)), 201)["state"] == "ready"
    chunk(inside).unlink()
    (inside / chunk(beside).relative_to(beside)).symlink_to(chunk(beside))
    assert "link" in refusal(register(inside), 422)


@pytest.mark.parametrize(
    ("options", "causes"),
    [
        ({"method": "magic"}, ["magic", "fbp", "sirt", "mars"]),
        ({"method": "sirt", "params": {"iteratons": 3}}, ["iteratons", "iterations"]),
        ({"method": "sirt", "params": {"iterations": 10**9}}, ["iterations"]),
        ({"segmnts": 2}, ["segmnts", "segments"]),
        ({"method": "fbp", "segments": 200}, ["too many segments"]),
        ({"volume": {"shape": [60_000] * 3, "voxel_mm": [1, 1, 1]}}, ["limit"]),
        ({"method": "fbp", "bins": [7]}, ["bin 7"]),
        ({"calibration": "some/file.cal"}, ["never a path"]),
        ({"priority": 10}, ["priority"]),
        ({"params": {"vsr_weights": "some/file.safetensors"}}, ["not a path"]),
    ],
)
def test_a_faulty_job(lab, dataset, options, causes):
    detail = refusal(lab.http.post("/v1/jobs", json={"dataset": dataset, **options}), 422)
    assert all(cause in detail for cause in causes), detail


@pytest.mark.parametrize(
    ("body", "status", "cause"),
    [
        (b"{", 422, "not valid JSON"),
        (b"{}", 422, "dataset"),
        (b'{"dataset": "absent"}', 404, "absent"),
        (b'{"dataset": "\\u0000"}', 404, "no dataset"),
        (b'{"dataset": "a", "label": "\\ud800"}', 422, "surrogate"),
        (b'{"dataset": "a", "params": {"strength": NaN}}', 422, "not valid JSON"),
        (b'{"dataset": "a", "params": {"a": ' + b"[" * 300 + b"]" * 300 + b"}}", 422, "nested"),
        (b" " * (2 << 20), 413, "1 MiB"),
    ],
    ids=range(8),
)
def test_a_faulty_body(lab, body, status, cause):
    assert cause in refusal(
        lab.http.post("/v1/jobs", content=body, headers={"Content-Type": "application/json"}), status
    )


def test_json_without_its_content_type_is_told_so(lab):
    assert "Content-Type" in refusal(lab.http.post("/v1/jobs", data={"dataset": "a"}), 422)


def test_a_full_queue_refuses_until_there_is_room(lab, dataset):
    first, _ = lab.submit(dataset, **QUICK), lab.submit(dataset, **QUICK)
    full = lab.http.post("/v1/jobs", json={"dataset": dataset, **QUICK})
    assert "limit of 2" in refusal(full, 429)
    assert full.headers["retry-after"]
    lab.http.post(f"/v1/jobs/{first}/cancel")
    lab.submit(dataset, **QUICK)


def test_without_tokens_foreign_hosts_and_origins_are_refused(lab):
    for host in ("scanner.example", "localhost.example:80", "127.0.0.1.example"):
        assert "Host" in refusal(lab.http.get("/v1/jobs", headers={"Host": host}), 403)
    for origin in ("http://page.example", "null", "http://127.0.0.1:1"):
        assert "Origin" in refusal(lab.http.post("/v1/jobs", json={}, headers={"Origin": origin}), 403)
    for headers in ({"Host": f"localhost:{lab.port}"}, {"Host": "[::1]"}, {"Origin": lab.url}):
        expect(lab.http.get("/v1/jobs", headers=headers), 200)
