"""Both promises for the service: the release's ledger and store go on, and programs for its routes still work."""

import io
import json
import shutil
import zipfile

import httpx
import numpy as np
import pytest

import polytomo
from polytomo.client import Client
from tests.acceptance.promises.public_names import REQUIRES, public_names
from tests.support.shell import bash


@pytest.fixture
def client(upgraded_pool):
    with Client(upgraded_pool, patience_seconds=20) as client:
        yield client


def job_labelled(client, label):
    (job,) = client.jobs(label=label)
    return client.job(job.id)


def test_every_public_name_of_the_release_is_still_there(upgraded_pool, release, second_release):
    then = set((second_release / "names.txt").read_text().splitlines())
    now = set(public_names(upgraded_pool, release / "scan.zip", release / "result.zip"))
    assert sorted(line for line in then - now if REQUIRES not in line) == []
    assert sorted(line for line in now - then if REQUIRES in line and f"{line.split('|')[0]}| exists" in then) == []


def test_a_finished_job_keeps_its_result(client, upgraded_pool, recorded, tmp_path):
    job = job_labelled(client, "finished")
    assert (job.state, job.checksum) == ("succeeded", recorded["finished_checksum"])
    client.download(job.id, tmp_path / "result.zarr")
    result = polytomo.open_result(tmp_path / "result.zarr")
    assert (result.bins, client.metrics(job.id)["bins"]) == ([1, 3], result.metrics["bins"])
    with httpx.Client(base_url=f"{upgraded_pool}/v1/jobs/{job.id}", trust_env=False, timeout=120) as http:
        assert http.get("slice.png").raise_for_status().content.startswith(b"\x89PNG")
        exported = http.get("export.zip", params={"format": "dicom"}).raise_for_status()
        assert len(zipfile.ZipFile(io.BytesIO(exported.content)).namelist()) == 2 * 4
        rois = {"all": {"center_mm": [0, 0, 0], "radius_mm": 100}}
        measured = http.post("measure", json={"rois": rois}).raise_for_status().json()
    assert measured["rois"]["all"]["mean"] == pytest.approx(result.volume.mean(axis=(1, 2, 3)), rel=1e-4)


def test_a_waiting_job_finishes_with_its_options(client, release, tmp_path):
    job = client.wait(job_labelled(client, "waiting").id)
    client.download(job.id, tmp_path / "result.zarr")
    result = polytomo.open_result(tmp_path / "result.zarr")
    expected = polytomo.reconstruct(release / "scan.zip", "sirt", params={"iterations": 3}, corrections="pixels,rings")
    assert (job.priority, list(result.metrics["rois"])) == (7, ["middle", "side"])
    assert np.allclose(result.volume, expected.volume, atol=1e-4)


def test_a_repeated_request_from_before_the_upgrade_gives_the_same_job(client):
    job = job_labelled(client, "waiting")
    rois = {"middle": {"center_mm": [0, 0, 0], "radius_mm": 3}, "side": {"center_mm": [0, 4, -5], "radius_mm": 2}}
    options = {"method": "sirt", "params": {"iterations": 3}, "corrections": ["pixels", "rings"], "rois": rois}
    assert client.submit(job.dataset, label="waiting", idempotency_key="study-17", priority=7, **options).id == job.id


def test_a_job_that_the_release_began_finishes_when_it_is_retried(client):
    job = client.wait(client.retry(job_labelled(client, "cancelled").id).id)
    assert min(figures["psnr_db"] for figures in client.metrics(job.id)["bins"]) > 20


def test_the_console_commands_of_the_release_work(upgraded_pool, second_release, workplace, lacking):
    if not (shutil.which("curl") and shutil.which("jq")):
        lacking("curl or jq is not installed")
    for language, code in json.loads((second_release / "manual.json").read_text())["submitting.md"]:
        if language == "console" and not code.startswith("polytomo serve"):
            bash(code.replace("http://127.0.0.1:8000", upgraded_pool).replace("study-17", "study-18"))
    by_command, by_curl = (polytomo.open_result(name).volume for name in ("wrist-result.zarr", "result.zip"))
    assert np.array_equal(by_command, by_curl)
