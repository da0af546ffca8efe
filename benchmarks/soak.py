"""Small jobs under random kills, flipped bits and lost files. None may be lost, doubled, stuck or wrong.

    python -m benchmarks.soak [--jobs 1000] [--seed 1]

It runs on Redis, PostgreSQL and S3, and needs root. All of it runs in a network namespace that reaches nothing else.
One worker runs in a second one, shares no folder, and has its link cut.
"""

import argparse
import json
import os
import random
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import httpx
import numpy as np
import psutil

from benchmarks.soak_damage import Rot, await_tasks
from polytomo.client import Client
from polytomo.client.documents import Job
from tests.integration.service import servers
from tests.integration.service.lab import Lab
from tests.integration.service.specimens import job_in_pieces, write_specimen

LEASE_SECONDS = 6
STUCK_SECONDS = 300
TASKS_PER_FAULT = 20
JOBS_PER_SPOILT_SCAN = 20
NEAR, FAR = "198.18.77.1", "198.18.77.2"  # From the range that is reserved for benchmarks.


def ip(words: str) -> None:
    subprocess.run(["ip", *words.split()], check=True)


@contextmanager
def far_host() -> Iterator[str]:
    """A namespace whose only link leads here. Yields its name, which is also that of the link's near end."""
    name = f"soak{os.getpid()}"
    ip(f"netns add {name}")
    try:
        ip(f"link add {name} type veth peer name far netns {name}")
        ip(f"address add {NEAR}/30 dev {name}")
        ip(f"link set {name} up")
        ip(f"-n {name} address add {FAR}/30 dev far")
        ip(f"-n {name} link set far up")
        ip(f"-n {name} link set lo up")
        yield name
    finally:
        ip(f"netns delete {name}")


class Havoc:
    """One fault after another, each mended before the next."""

    def __init__(self, lab: Lab, redis: servers.Redis, postgres: servers.Postgres, far: str, seed: int) -> None:
        self.lab, self.redis, self.postgres, self.far = lab, redis, postgres, far
        self.chance, self.done, self.over = random.Random(seed), Counter(), threading.Event()
        self.near = [lab.start_worker(), lab.start_worker()]
        self.far_worker = lab.start_worker(inside=("ip", "netns", "exec", far))

    def run(self) -> None:
        faults = [self.kill_worker, self.kill_worker, self.kill_computing, self.kill_computing, self.drain_worker]
        faults += [self.freeze_worker, self.cut_link, self.kill_api, self.restart_redis, self.restart_postgres]
        while True:
            for fault in self.chance.sample(faults, len(faults)):
                if not await_tasks(self.lab, self.chance, TASKS_PER_FAULT, self.over):
                    return
                fault()
                self.done[fault.__name__] += 1

    def kill_worker(self, number: int = signal.SIGKILL) -> None:
        index = self._a_live_one()
        self.near[index].signal_group(number)
        self.near[index].wait()
        self.near[index] = self.lab.start_worker()

    def drain_worker(self) -> None:
        self.kill_worker(signal.SIGTERM)

    def kill_computing(self) -> None:
        with suppress(psutil.NoSuchProcess, AttributeError):
            self.near[self._a_live_one()].computing.kill()

    def freeze_worker(self) -> None:
        worker = self.near[self._a_live_one()]
        worker.signal_group(signal.SIGSTOP)
        time.sleep(1.5 * LEASE_SECONDS)
        worker.signal_group(signal.SIGCONT)

    def cut_link(self) -> None:
        ip(f"-n {self.far} link set far down")
        time.sleep(2.5 * LEASE_SECONDS)
        ip(f"-n {self.far} link set far up")

    def kill_api(self) -> None:
        self.lab.api.end()
        self.lab.start_api()

    def restart_redis(self) -> None:
        self._restart(self.redis)

    def restart_postgres(self) -> None:
        self._restart(self.postgres)

    def _restart(self, server: servers.Server) -> None:
        server.stop()
        time.sleep(self.chance.uniform(0, LEASE_SECONDS))
        server.start()

    def _a_live_one(self) -> int:
        """A worker that is still starting has nothing to lose."""

        def live() -> list[int]:
            return [index for index, worker in enumerate(self.near) if worker.pid in self.lab.live_workers()]

        return self.chance.choice(servers.wait_for(live, "a live worker"))


def await_all(client: Client, ids: list[str]) -> None:
    left, last_change = len(ids), time.monotonic()
    while left and time.monotonic() - last_change < STUCK_SECONDS:
        time.sleep(5)
        if (now := sum(not job.ended for job in client.jobs(label="soak"))) < left:
            left, last_change = now, time.monotonic()


def submit_all(client: Client, rot: Rot, scan: Path, options: dict, count: int) -> list[str]:
    """Some jobs get a scan of their own, which is spoilt once they are queued."""
    sound, ids = client.upload(scan).id, []
    for number in range(1, count + 1):
        dataset = sound if number % JOBS_PER_SPOILT_SCAN else client.upload(scan).id
        ids.append(client.submit(dataset, label="soak", **options).id)
        if dataset != sound:
            rot.spoil_scan(dataset)
        time.sleep(0.5)  # So that faults also meet submissions.
    return ids


def verdict(lab: Lab, rot: Rot, job: Job, calm: np.ndarray) -> str:
    """A job may refuse what was spoilt beyond repair, which is its scan or its result. Nothing else may go amiss."""
    if not job.ended:
        return "stuck"
    if job.state != "succeeded":
        return "spoilt scan refused" if job.dataset in rot.scans and "checksum" in (job.error or "") else "failed"
    try:
        lab.http.get(f"/v1/jobs/{job.id}/result.zip").raise_for_status()
    except (httpx.HTTPStatusError, httpx.TransportError):
        return "spoilt result refused" if job.id in rot.results else "lost"
    return "right" if np.array_equal(lab.volume(job.id), calm) else "wrong"


def soak(lab: Lab, havoc: Havoc, rot: Rot, count: int) -> dict:
    scan = write_specimen(lab.folder / "scan.zip")
    options = job_in_pieces(scan, 0.05)
    lab.have_workers(3)
    calm, started = lab.volume(lab.submit(lab.upload(scan), **options)), time.monotonic()
    with Client(lab.url) as client:
        with ThreadPoolExecutor(2) as threads:
            faults = threads.submit(havoc.run), threads.submit(rot.run, havoc.over)
            try:
                ids = submit_all(client, rot, scan, options, count)
                await_all(client, ids)
            finally:
                havoc.over.set()
        for fault in faults:
            fault.result()
        seconds, listed = round(time.monotonic() - started), [client.job(job.id) for job in client.jobs(label="soak")]
    verdicts, tasks = Counter(verdict(lab, rot, job, calm) for job in listed), [t for job in listed for t in job.tasks]
    published = Counter(line["job"] for line in lab.events(outcome="Published", counted=True))
    verdicts["lost"] += len(set(ids) - {job.id for job in listed})
    verdicts["doubled"] = len({job.id for job in listed} - set(ids)) + sum(times > 1 for times in published.values())
    return {
        "jobs": count,
        "seconds": seconds,
        "faults": dict(havoc.done),
        "damage": dict(rot.done),
        "repairs": len(lab.events(outcome="InputsDamaged", counted=True)),
        "repeated_attempts": sum(max(0, task.attempts - 1) for task in tasks),
        "late_outcomes_refused": len(lab.events(counted=False)),
        "tasks_of_the_far_worker": sum(f"-{havoc.far_worker.pid}-" in (task.worker or "") for task in tasks),
        "verdicts": {name: verdicts[name] for name in ("right", "spoilt scan refused", "spoilt result refused")},
        "must_be_zero": {name: verdicts[name] for name in ("lost", "doubled", "stuck", "failed", "wrong")},
        "errors": sorted({job.error for job in listed if job.error}),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--folder", type=Path, help="keep the log here")
    given = parser.parse_args()
    if os.geteuid():
        raise SystemExit("the soak makes network namespaces, so it needs root")
    if not os.environ.get("SOAK_ISOLATED"):
        os.execvpe(
            "unshare", ["unshare", "--net", sys.executable, *sys.orig_argv[1:]], os.environ | {"SOAK_ISOLATED": "1"}
        )
    ip("link set lo up")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with ExitStack() as stack:
        folder = Path(
            tempfile.mkdtemp(dir=given.folder) if given.folder else stack.enter_context(tempfile.TemporaryDirectory())
        )
        far = stack.enter_context(far_host())
        redis, postgres, s3 = (
            stack.enter_context(kind(NEAR)) for kind in (servers.Redis, servers.Postgres, servers.S3)
        )
        variables = servers.pool_variables(redis, postgres, s3) | {"POLYTOMO_LEASE_SECONDS": LEASE_SECONDS}
        os.environ.update(s3.variables)
        lab = stack.enter_context(Lab(folder, variables))
        figures = soak(lab, Havoc(lab, redis, postgres, far, given.seed), Rot(lab, given.seed), given.jobs)
    print(json.dumps(figures, indent=2))
    raise SystemExit(any(figures["must_be_zero"].values()))


if __name__ == "__main__":
    main()
