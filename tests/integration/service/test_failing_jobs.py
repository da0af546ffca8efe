"""Jobs that cannot go on say why, and can be taken up again."""

import os
import shutil
import signal
import subprocess
from contextlib import suppress

import numpy as np
import psutil
import pytest

from tests.integration.service.lab import Lab, expect, refusal, run_polytomo
from tests.integration.service.servers import wait_for
from tests.integration.service.specimens import ENDLESS, QUICK, job_in_pieces

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    """A disk of 16 MB, where this user may mount one."""
    folder = tmp_path_factory.mktemp("disk")
    mount = ["mount", "-t", "tmpfs", "-o", "size=16m", "tmpfs", folder]
    mounted = os.geteuid() == 0 and subprocess.run(mount, capture_output=True, check=False).returncode == 0
    yield folder
    if mounted:
        subprocess.run(["umount", "--lazy", folder], check=True)


@pytest.fixture(scope="module")
def lab(tmp_path_factory, store, scan_zip):
    folder = tmp_path_factory.mktemp("failing")
    variables = {
        "POLYTOMO_STORE_URL": store,
        "POLYTOMO_CHECKPOINT_SECONDS": 3600,
        "POLYTOMO_DATASET_ROOTS": folder / "scans",
    }
    with Lab(folder, variables) as lab:
        lab.start_worker()
        lab.dataset, lab.long = lab.upload(scan_zip), job_in_pieces(scan_zip, 0.6)
        lab.calm = lab.volume(lab.submit(lab.dataset, **lab.long))
        yield lab


def after_the_first_piece(lab, id):
    return wait_for(lambda: [t for t in lab.job(id)["tasks"] if t["keep"] and t["state"] == "succeeded"], "a piece")[0]


def test_a_full_disk_fails_the_job_and_a_retry_keeps_the_finished_tasks(lab, store, scan_zip):
    if not store.is_mount():
        pytest.skip("only root can mount a small disk")
    id = lab.submit(lab.dataset, **lab.long)
    finished = after_the_first_piece(lab, id)
    with suppress(OSError):
        (store / "ballast").write_bytes(bytes(17 << 20))
    job = lab.ended(id)
    assert job["state"] == "failed"
    assert "disk is full" in job["error"]
    assert "disk space" in refusal(lab.http.post("/v1/jobs", json={"dataset": lab.dataset, **QUICK}), 413)
    assert "disk space" in refusal(lab.send(scan_zip.read_bytes()), 413)
    assert expect(lab.http.get("/readyz"), 200)["warnings"] == ["the disk is full"]

    (store / "ballast").unlink()
    expect(lab.http.post(f"/v1/jobs/{id}/retry"), 202)
    np.testing.assert_array_equal(lab.volume(id), lab.calm)
    assert finished in lab.job(id)["tasks"]


def test_a_damaged_piece_is_never_stitched_but_computed_again(lab, store):
    id = lab.submit(lab.dataset, **lab.long)
    name = after_the_first_piece(lab, id)["name"]
    chunk = max(
        (path for path in store.glob(f"*/jobs/{id}/{name}.1/image/**/*") if path.is_file()), key=os.path.getsize
    )
    content = chunk.read_bytes()
    chunk.write_bytes(content[:99] + bytes([content[99] ^ 1]) + content[100:])
    np.testing.assert_array_equal(lab.volume(id), lab.calm)
    assert [task["name"] for task in lab.job(id)["tasks"] if task["attempts"] == 2] == [name, "stitch"]
    kept = {"prepare.1", "stitch.2"}
    wait_for(lambda: {path.name for path in store.glob(f"*/jobs/{id}/*")} == kept, "the pieces to be tidied away")


def test_the_computing_process_is_replaced_after_an_unexpected_error(lab, store):
    """A broken CUDA context would fail every later task. Here the error comes from a file in the stitch's way."""
    before, id = lab.workers[0].computing, lab.submit(lab.dataset, **lab.long)
    (wait_for(lambda: next(store.glob(f"*/jobs/{id}"), None), "the job's folder") / "stitch.1").touch()
    np.testing.assert_array_equal(lab.volume(id), lab.calm)
    assert (lab.job(id)["tasks"][-1]["attempts"], before.is_running()) == (2, False)


def test_a_result_that_rots_on_the_disk_is_not_served(lab, store):
    id = lab.succeeded(lab.submit(lab.dataset, **QUICK))["id"]
    (image,) = store.glob(f"*/jobs/{id}/stitch.1/image")
    metadata = (image / "zarr.json").read_text()
    (image / "zarr.json").write_text(metadata.replace("1.0", "2.0"))
    for route in ("metrics", "slice.png", "export.zip?format=nifti"):
        assert "damaged" in lab.http.get(f"/v1/jobs/{id}/{route}").json()["detail"]
    (image / "zarr.json").write_text(metadata)
    shard = next(path for path in (image / "0/c").rglob("*") if path.is_file())
    route = f"/v1/jobs/{id}/result/{shard.relative_to(image)}"
    shard.write_bytes(shard.read_bytes()[::-1])
    assert "has changed" in refusal(lab.http.get(route), 500)
    shard.unlink()
    assert "missing" in refusal(lab.http.get(route), 500)
    assert "missing" in refusal(lab.http.get(f"/v1/jobs/{id}/result.zip"), 500)


def test_workers_notice_that_the_data_at_a_uri_changed(lab, scan_folder):
    scan = shutil.copytree(scan_folder, lab.folder / "scans/one.zarr")
    dataset = expect(lab.http.post("/v1/datasets", json={"uri": str(scan)}), 201)["id"]
    (scan / "zarr.json").touch()
    lab.succeeded(lab.submit(dataset, **QUICK))

    metadata, before = scan / "zarr.json", (scan / "zarr.json").stat()
    metadata.write_text(metadata.read_text().replace("300", "310"))
    os.utime(metadata, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert "changed since it was checked" in lab.ended(lab.submit(dataset, **QUICK))["error"]
    expect(lab.http.delete(f"/v1/datasets/{dataset}"), 204)
    assert metadata.exists()


def test_a_task_that_keeps_killing_its_worker_fails_the_job_with_the_cause(lab):
    id = lab.submit(lab.dataset, **ENDLESS)
    for attempt in (1, 2, 3):
        running = {"state": "running", "attempts": attempt}.items()
        wait_for(lambda running=running: running <= lab.job(id)["tasks"][1].items(), f"attempt {attempt}")
        lab.workers[0].computing.send_signal(signal.SIGKILL)
    job = lab.ended(id)
    assert [task["state"] for task in job["tasks"]] == ["succeeded", "failed", "cancelled"]
    assert all(words in job["error"] for words in ("segment-0", "3 times", "SIGKILL", "memory"))
    assert lab.workers[0].poll() is None


def test_a_job_waits_for_a_worker_that_it_fits_and_says_so(tmp_path, scan_zip):
    with Lab(tmp_path) as lab:
        id = lab.submit(lab.upload(scan_zip), **QUICK)
        assert lab.job(id)["waiting"] == "No worker is live."
        small = lab.start_worker("--memory-mb", "50")
        wait_for(lambda: "the largest live one has 50 MB" in (lab.job(id)["waiting"] or ""), "the reason")
        assert lab.job(id)["state"] == "queued"

        lab.api.terminate()
        assert lab.api.wait(120) == 0
        lab.start_api(workers=1)
        assert not any(f"-{small.pid}-" in task["worker"] for task in lab.succeeded(id)["tasks"])

        crew = psutil.Process(lab.api.pid).children(recursive=True)
        lab.api.kill()
        assert len(crew) == 2
        wait_for(lambda: not any(map(lives, crew)), "the killed API's own workers to leave")


def lives(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE


def test_a_worker_whose_device_fails_its_check_takes_no_work(lab):
    worker = run_polytomo("worker", "--data", lab.data, "--device", "cuda:99", **lab.variables)
    assert worker.returncode == 2
    assert "cuda" in worker.stderr.splitlines()[-1].lower()
    assert "Traceback" not in worker.stderr
