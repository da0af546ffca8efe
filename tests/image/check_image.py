"""An API and a worker from the image, as its own user, with Redis and PostgreSQL. `.ci/image` runs this."""

import json
import os
import subprocess
from contextlib import suppress
from pathlib import Path

import psutil
import pytest

from polytomo import open_result
from polytomo.client import Client
from polytomo.measuring import measure
from tests.integration.service.lab import ONE_THREAD, Lab, Process
from tests.integration.service.servers import LOOPBACK, Postgres, Redis, wait_for

USER = 10001
RECORDED = Path(__file__).parents[1] / "acceptance/promises/second_release"


def inside(*command, flags=()):
    bytecode = "--env=PYTHONPYCACHEPREFIX=/cache/python"  # `.ci/image` leaves the modules uncompiled.
    return ["buildah", "run", bytecode, *flags, os.environ["CONTAINER"], "--", *map(str, command)]


def own_folder(path):
    path.mkdir()
    os.chown(path, USER, USER)
    return path


@pytest.fixture
def pool(tmp_path):
    lab = Lab(tmp_path, token="secret")
    store = own_folder(tmp_path / "store")
    started = []

    def start(name, *arguments):
        flags = [f"--env={key}={value}" for key, value in variables.items()]
        flags += [f"--volume={store}:/store", f"--volume={own_folder(tmp_path / name)}:/data"]
        started.append(Process(inside("polytomo", name, "--data", "/data", *arguments, flags=flags), {}, lab.log))

    with Redis() as redis, Postgres() as postgres:
        variables = ONE_THREAD | {
            "POLYTOMO_BROKER_URL": redis.url,
            "POLYTOMO_DATABASE_URL": postgres.new_database(),
            "POLYTOMO_STORE_URL": "/store",
            "POLYTOMO_TOKENS": "console:secret",
        }
        try:
            start("serve", "--host", LOOPBACK, "--port", lab.port, "--workers", 0)
            wait_for(lambda: lab.http.get("/readyz").is_success, "the API")
            start("worker", "--memory-mb", 4000, "--device", "cpu")
            wait_for(lab.live_workers, "the worker")
            yield lab
        finally:
            print(lab.log.read_text()[-4000:])
            for process in started:
                for child in psutil.Process(process.pid).children(recursive=True):
                    with suppress(psutil.NoSuchProcess):
                        child.kill()
                process.end()


def test_it_runs_as_a_user_who_cannot_change_it_and_has_the_cpu_build_of_torch():
    code = "import os, sys, torch; print(os.getuid(), os.access(sys.prefix, os.W_OK), torch.__version__)"
    done = subprocess.run(inside("python", "-c", code), capture_output=True, text=True, check=True)
    user, may_write, torch = done.stdout.split()
    assert (int(user), may_write, torch.partition("+")[2]) == (USER, "False", "cpu")


def test_a_calibrated_job_gives_the_concentrations_of_the_release(pool, tmp_path):
    assert "<html" in pool.http.get("/").raise_for_status().text
    with Client(pool.url, token="secret") as client:
        dataset = client.upload(RECORDED / "scan.zip").id
        calibration = client.upload_calibration(RECORDED / "scanner.cal").id
        job = client.submit(dataset, calibration=calibration, materials=["water", "bone", "iodine"]).id
        wait_for(lambda: client.job(job).finished, "the job", seconds=600)
        pool.succeeded(job)
        client.download(job, tmp_path / "result.zarr")
    assert {path.stat().st_uid for path in (tmp_path / "store").iterdir()} == {USER}

    rois = open_result(RECORDED / "result.zip").attributes["options"]["rois"]
    then = json.loads((RECORDED / "values.json").read_text())["rois"]
    for name, roi in measure(open_result(tmp_path / "result.zarr"), rois)["rois"].items():
        for material, least_mg_ml in (("bone", 30), ("iodine", 1)):
            expected = then[name]["materials"][material]["estimate"]
            assert roi["materials"][material]["estimate"] == pytest.approx(expected, rel=0.1, abs=least_mg_ml)
