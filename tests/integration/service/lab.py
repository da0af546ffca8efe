"""A service as an operator runs it: `polytomo serve` and `polytomo worker`, as real processes."""

import io
import json
import os
import signal
import subprocess
import sys
import tempfile
import zipfile
from contextlib import suppress
from pathlib import Path

import httpx
import psutil

from polytomo.result import open_result
from tests.integration.service.servers import LOOPBACK, free_port, wait_for

POLYTOMO = [sys.executable, "-m", "polytomo_cli"]
ONE_THREAD = {"POLYTOMO_THREADS": "1", "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


def environment(variables):
    """Nothing of a pool or a cloud that the developer's shell names."""
    kept = {name: value for name, value in os.environ.items() if not name.startswith(("POLYTOMO_", "AWS_"))}
    return kept | ONE_THREAD | {name: str(value) for name, value in variables.items()}


def run_polytomo(*arguments, **variables):
    command = [*POLYTOMO, *map(str, arguments)]
    return subprocess.run(command, env=environment(variables), capture_output=True, text=True, timeout=300, check=False)


class Process(subprocess.Popen):
    """In a group of its own, so that a signal can reach all of it and nothing else."""

    def __init__(self, command, variables, log):
        with log.open("a") as lines:
            super().__init__(command, env=environment(variables), stderr=lines, start_new_session=True)

    def signal_group(self, number):
        with suppress(ProcessLookupError):
            os.killpg(self.pid, number)

    def end(self):
        if self.returncode is None:
            self.signal_group(signal.SIGKILL)
            self.wait()

    @property
    def computing(self):
        """A worker's second process."""
        return next(iter(psutil.Process(self.pid).children()), None)


class Lab:
    def __init__(self, folder, variables=None, token=None):
        self.folder, self.variables, self.port = folder, dict(variables or {}), free_port()
        self.data, self.log, self.url = folder / "data", folder / "log.jsonl", f"http://{LOOPBACK}:{self.port}"
        self.http = self.client(token)
        self.api, self.workers = None, []

    def __enter__(self):
        try:
            self.start_api()
        except BaseException:
            self.close()
            raise
        return self

    def __exit__(self, *_):
        self.close()

    def close(self):
        for process in (self.api, *self.workers):
            process.end()
        self.http.close()

    def client(self, token):
        headers = {"Authorization": f"Bearer {token}"} if token else {}
        return httpx.Client(base_url=self.url, headers=headers, timeout=120, trust_env=False)

    def start_api(self, workers=0):
        flags = "--data", self.data, "--port", str(self.port), "--workers", str(workers)
        self.api = Process([*POLYTOMO, "serve", *flags], self.variables, self.log)
        wait_for(lambda: self.api.poll() is not None or self.http.get("/readyz").is_success, "the API")
        assert self.api.poll() is None, self.log.read_text()

    def start_worker(self, *flags, inside=()):
        """On a pool of hosts a worker has a folder of its own."""
        data = tempfile.mkdtemp(dir=self.folder) if "POLYTOMO_DATABASE_URL" in self.variables else self.data
        self.workers.append(Process([*inside, *POLYTOMO, "worker", "--data", data, *flags], self.variables, self.log))
        return self.workers[-1]

    def have_workers(self, count):
        """Starts workers until `count` run, and waits until the ledger knows them."""
        self.workers = [worker for worker in self.workers if worker.poll() is None]
        while len(self.workers) < count:
            self.start_worker()
        wait_for(lambda: {worker.pid for worker in self.workers} <= set(self.live_workers()), "the workers")

    def live_workers(self):
        return {worker["pid"]: worker for worker in self.http.get("/v1/workers").json().get("items", [])}

    def process_of(self, task):
        return next(worker for worker in self.workers if f"-{worker.pid}-" in task["worker"])

    def send(self, content, http=None):
        return (http or self.http).post("/v1/datasets", content=content, headers={"Content-Type": "application/zip"})

    def upload(self, path, http=None):
        return expect(self.send(path.read_bytes(), http), 201)["id"]

    def submit(self, dataset, http=None, **options):
        return expect((http or self.http).post("/v1/jobs", json={"dataset": dataset, **options}), 202)["id"]

    def job(self, id):
        return self.http.get(f"/v1/jobs/{id}").json()

    def ended(self, id):
        """The job once it has ended. Its progress must not fall on the way."""
        highest = 0

        def over():
            nonlocal highest
            job = self.job(id)
            assert job.get("progress", highest) >= highest
            highest = job.get("progress", highest)
            return job.get("finished") and job

        return wait_for(over, f"the end of job {id}")

    def succeeded(self, id):
        job = self.ended(id)
        assert job["state"] == "succeeded", job["error"]
        return job

    def volume(self, id):
        self.succeeded(id)
        with tempfile.TemporaryDirectory() as folder:
            zipfile.ZipFile(io.BytesIO(self.http.get(f"/v1/jobs/{id}/result.zip").content)).extractall(folder)
            return open_result(Path(folder)).volume

    def events(self, **fields):
        """The lines of the log with these fields. Every line must be JSON."""
        lines = map(json.loads, self.log.read_text().split("\n")[:-1])
        return [line for line in lines if fields.items() <= line.items()]


def expect(response, status):
    assert response.status_code == status, response.text
    return response.json() if response.content else None


def refusal(response, status):
    """The cause that a problem document gives."""
    problem = expect(response, status)
    assert response.headers["content-type"] == "application/problem+json"
    assert problem["status"] == status
    return problem["detail"]
