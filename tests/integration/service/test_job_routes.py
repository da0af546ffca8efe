"""The way of a job over HTTP, on the embedded set and on Redis, PostgreSQL and S3."""

import hashlib
import io
import json
import zipfile
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest
import tensorstore
from PIL import Image

import polytomo
from polytomo.client import Client, ServiceError
from tests.integration.service.lab import Lab, expect, refusal
from tests.integration.service.servers import wait_for
from tests.integration.service.specimens import ENDLESS, PATIENT, QUICK, SHAPE

pytestmark = pytest.mark.slow

OPTIONS = {"method": "sirt", "segments": 2, "params": {"iterations": 4}, "label": f"wrist of {PATIENT}"}


@pytest.fixture(scope="module")
def lab(tmp_path_factory, backend):
    with Lab(tmp_path_factory.mktemp("routes"), backend) as lab:
        lab.start_worker("--memory-mb", "3000")
        yield lab


@pytest.fixture(scope="module")
def dataset(lab, scan_zip):
    return lab.upload(scan_zip)


@pytest.fixture(scope="module")
def job(lab, dataset):
    return lab.succeeded(lab.submit(dataset, **OPTIONS))


@pytest.fixture(scope="module")
def route(job):
    return f"/v1/jobs/{job['id']}"


def test_the_pool_gives_the_volume_that_the_library_gives(lab, job, scan_folder):
    local = polytomo.reconstruct(scan_folder, **OPTIONS)
    np.testing.assert_allclose(lab.volume(job["id"]), local.volume, atol=1e-6)


def test_status_shows_the_job_and_its_tasks(job, dataset):
    assert [task["name"] for task in job["tasks"]] == ["prepare", "segment-0", "seam-0-1", "segment-1", "stitch"]
    assert {(task["state"], task["attempts"], task["progress"]) for task in job["tasks"]} == {("succeeded", 1, 1)}
    assert [z for task in job["tasks"][1:-1] for z in range(*task["keep"])] == list(range(SHAPE[1]))
    assert (job["progress"], job["eta_seconds"], job["error"], job["waiting"]) == (1, 0, None, None)
    assert (job["dataset"], job["method"], job["label"]) == (dataset, "sirt", OPTIONS["label"])
    assert job["created"] <= job["started"] < job["finished"]
    assert job["run_seconds"] == pytest.approx(sum(task["seconds"] for task in job["tasks"]), abs=0.05)
    assert OPTIONS.items() <= job["options"].items()


def test_metrics_are_those_of_the_result(lab, route):
    metrics = expect(lab.http.get(f"{route}/metrics"), 200)
    assert (metrics["segments"], metrics["tasks"], len(metrics["bins"])) == (2, 3, 2)
    assert metrics["seconds"]["queued"] >= 0
    assert metrics == lab.http.get(f"{route}/result/zarr.json").json()["attributes"]["polytomo"]["metrics"]


def test_the_checksum_covers_every_file_of_the_zip(lab, job, route):
    archive = zipfile.ZipFile(io.BytesIO(lab.http.get(f"{route}/result.zip").content))
    lines = [f"{hashlib.sha256(archive.read(key)).hexdigest()}  {key}\n" for key in sorted(archive.namelist())]
    assert "zarr.json" in archive.namelist()
    assert job["checksum"] == hashlib.sha256("".join(lines).encode()).hexdigest()


def test_another_zarr_reader_reads_the_result_and_the_preview_over_http(lab, job, route):
    def read(image):
        array = tensorstore.open({"driver": "zarr3", "kvstore": f"{lab.url}{route}/{image}/0/"}).result()
        return array[:, 1:].read().result()

    np.testing.assert_array_equal(read("result"), lab.volume(job["id"])[:, 1:])
    assert job["preview"]
    assert read("preview").max() > 0


def test_ranges_and_etags_of_a_stored_file(lab, route):
    def get(**headers):
        return lab.http.get(f"{route}/result/zarr.json", headers={k.replace("_", "-"): v for k, v in headers.items()})

    whole = get()
    for asked, part in {
        "3-9": slice(3, 10),
        "7-": slice(7, None),
        "-5": slice(-5, None),
        "0-999999": slice(None),
    }.items():
        answer = get(Range=f"bytes={asked}")
        assert (answer.status_code, answer.content) == (206, whole.content[part])
    assert get(Range="bytes=3-9").headers["content-range"] == f"bytes 3-9/{len(whole.content)}"
    assert get(Range="bytes=3-9", If_Range='"another"').content == whole.content
    assert refusal(get(Range="bytes=999999-"), 416)
    assert get(If_None_Match=whole.headers["etag"]).status_code == 304
    assert lab.http.head(f"{route}/result/zarr.json").headers["content-length"] == str(len(whole.content))
    for key in ("0/c/9/9/9/9", "%2e%2e/image.json", "0"):
        assert "no key" in refusal(lab.http.get(f"{route}/result/{key}"), 404)


def test_a_slice_a_measurement_and_an_export_agree_with_the_volume(lab, job, route):
    volume = lab.volume(job["id"])
    png = lab.http.get(f"{route}/slice.png", params={"index": 5, "bin": 1, "low": 0, "high": 0.05})
    np.testing.assert_allclose(Image.open(io.BytesIO(png.content)), np.clip(volume[1, 5] / 0.05, 0, 1) * 255, atol=0.51)
    assert lab.http.get(f"{route}/slice.png?preview=true&axis=x").content.startswith(b"\x89PNG")
    assert "index" in refusal(lab.http.get(f"{route}/slice.png?index=24"), 422)

    rois = {"core": {"center_mm": [0, 0, 0], "radius_mm": 1}}
    measured = expect(lab.http.post(f"{route}/measure", json={"rois": rois}), 200)["rois"]["core"]["mean"]
    np.testing.assert_allclose(measured, volume[:, 11:13, 11:13, 11:13].mean((1, 2, 3)), rtol=1e-4)

    exported = zipfile.ZipFile(io.BytesIO(lab.http.get(f"{route}/export.zip?format=nifti").content))
    assert exported.getinfo("result.nii").file_size > volume.nbytes
    assert "dicom" in refusal(lab.http.get(f"{route}/export.zip?format=jpeg"), 422)


def test_a_poll_that_knows_the_status_gets_304_until_it_changes(lab, dataset):
    id = lab.submit(dataset, **ENDLESS)
    running = wait_for(lambda: (job := lab.job(id))["eta_seconds"] and job, "an ETA")
    (worker,) = lab.live_workers().values()
    assert (worker["state"], worker["task"]["job"], worker["memory_mb"]) == ("busy", id, 3000)
    assert running["tasks"][1]["worker"] == worker["id"]

    second = lab.submit(dataset, **QUICK)
    waiting = lab.http.get(f"/v1/jobs/{second}")
    known = {"If-None-Match": waiting.headers["etag"]}
    assert "busy" in waiting.json()["waiting"]
    assert lab.http.get("/v1/workers").json()["queue"] == {"jobs": 1, "tasks": 1}
    assert lab.http.get(f"/v1/jobs/{second}", headers=known).status_code == 304
    assert "running" in refusal(lab.http.delete(f"/v1/jobs/{id}"), 409)
    assert "in use" in refusal(lab.http.delete(f"/v1/datasets/{dataset}"), 409)
    assert "no result" in refusal(lab.http.get(f"/v1/jobs/{id}/metrics"), 409)

    assert expect(lab.http.post(f"/v1/jobs/{id}/cancel"), 200)["state"] == "cancelled"
    with Client(lab.url) as client, pytest.raises(ServiceError, match="cancelled"):
        client.wait(id)
    lab.succeeded(second)
    assert lab.http.get(f"/v1/jobs/{second}", headers=known).status_code == 200
    assert "succeeded" in refusal(lab.http.post(f"/v1/jobs/{second}/cancel"), 409)
    assert "succeeded" in refusal(lab.http.post(f"/v1/jobs/{second}/retry"), 409)


def test_concurrent_repeats_of_a_key_make_one_job(lab, dataset):
    def submit(label="once"):
        return lab.http.post(
            "/v1/jobs", json={"dataset": dataset, **QUICK, "label": label}, headers={"Idempotency-Key": "k"}
        )

    with ThreadPoolExecutor(12) as threads:
        (id,) = set(threads.map(lambda _: expect(submit(), 202)["id"], range(12)))
    assert [job["id"] for job in lab.http.get("/v1/jobs?label=once").json()["items"]] == [id]
    assert "different body" in refusal(submit("twice"), 422)


def test_the_list_pages_newest_first_and_filters(lab, dataset):
    ids = [lab.submit(dataset, **QUICK, label="paged") for _ in range(5)]
    seen, page = [], {"next": None}
    for _ in range(3):
        cursor = {"cursor": page["next"]} if page["next"] else {}
        page = lab.http.get("/v1/jobs", params={"label": "paged", "dataset": dataset, "limit": 2, **cursor}).json()
        seen += [job["id"] for job in page["items"]]
    assert (seen, page["next"]) == (ids[::-1], None)
    assert lab.http.get("/v1/jobs?label=paged&state=failed").json()["items"] == []
    assert dataset in [item["id"] for item in lab.http.get("/v1/datasets").json()["items"]]


def test_datasets_have_names_and_both_lists_can_be_searched(lab, job, scan_zip):
    def found(route, **query):
        return [item["id"] for item in expect(lab.http.get(route, params=query), 200)["items"]]

    headers = {"Content-Disposition": "attachment; filename*=UTF-8''C%3A%5Cscans%5CM%C3%9CLLER.zip"}
    named = expect(lab.http.post("/v1/datasets", content=scan_zip.read_bytes(), headers=headers), 201)
    assert named["name"] == "MÜLLER.zip"
    assert found("/v1/datasets", search="müll", state="ready") == [named["id"]]
    assert found("/v1/datasets", search="müll", state="invalid") == []
    assert found("/v1/jobs", search="OF DOE") == found("/v1/jobs", search=job["id"][-8:]) == [job["id"]]
    assert found("/v1/jobs", label="wrist") == []


def test_the_client_does_it_all_and_deleting_leaves_nothing(lab, scan_folder, tmp_path):
    with Client(lab.url) as client:
        dataset = client.upload(scan_folder)
        job = client.wait(client.submit(dataset.id, **QUICK, bins=[1]).id)
        assert dataset.name == job.dataset_name == "scan.zarr"
        client.delete_dataset(dataset.id)
        client.download(job.id, tmp_path / "out.zarr")
        assert polytomo.open_result(tmp_path / "out.zarr").volume.shape == (1, *SHAPE[1:])
        assert [listed.id for listed in client.jobs(dataset=dataset.id)] == [job.id]
        client.delete_job(job.id)
    assert job.id in refusal(lab.http.get(f"/v1/jobs/{job.id}"), 404)
    assert dataset.id in refusal(lab.http.get(f"/v1/datasets/{dataset.id}"), 404)
    assert not [path for path in lab.data.rglob("*") if path.name in (job.id, dataset.id)]


def test_methods_metrics_and_docs(lab, job):
    methods = {method["name"]: method for method in lab.http.get("/v1/methods").json()["items"]}
    assert "iterations" in methods["sirt"]["params"]["properties"]
    figures = dict(line.rsplit(" ", 1) for line in lab.http.get("/metrics").text.splitlines() if line[0] != "#")
    assert float(figures['polytomo_jobs{state="succeeded"}']) >= 1
    assert figures['polytomo_http_request_seconds_count{method="POST",route="/v1/jobs",status="202"}']
    assert "://" not in lab.http.get("/docs").text


def test_the_log_is_json_with_job_ids_and_no_patient_data(lab, job):
    assert len(lab.events(job=job["id"], message="task ended")) == 5
    assert not [line for line in lab.events() if line["level"] != "info"]
    assert not any(private in json.dumps(lab.events()) for private in (PATIENT, "P-4711", "wrist"))


def test_the_api_loads_neither_torch_nor_numba(lab, job):
    libraries = " ".join(part.path for part in psutil.Process(lab.api.pid).memory_maps())
    assert "numpy" in libraries
    assert "libtorch" not in libraries
    assert "llvmlite" not in libraries
