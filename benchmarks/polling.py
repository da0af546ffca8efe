"""What a status poll costs beside /healthz while the workers are busy, and a page of the list as the record grows.

python -m benchmarks.polling [--pool] [--seconds 20]
"""

import argparse
import http.client
import json
import os
import random
import tempfile
import time
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from polytomo_workers.ledger import jobs
from polytomo_workers.ledger.database import Database
from polytomo_workers.ledger.tables import tasks
from tests.integration.service import servers
from tests.integration.service.lab import Lab
from tests.integration.service.specimens import ENDLESS, QUICK, write_specimen

DASHBOARDS = 20
PAUSE_SECONDS = 0.1
LISTS = {"first page": "", "last page": "?cursor=60", "by state": "?state=running", "by label": "?label=scan+7"}


def add_history(lab: Lab, like: dict, count: int) -> list[str]:
    """Ended jobs, written straight into the ledger by the service's own functions."""
    database, ids = Database(lab.variables.get("POLYTOMO_DATABASE_URL"), lab.data), []
    for first in range(0, count, 100):
        with database.write() as tx:
            for number in range(first, min(count, first + 100)):
                options = like["options"] | {"label": f"scan {number}"}
                ids.append(jobs.submit(tx, jobs.Submission(like["owner"], like["dataset"], options)))
                jobs.refresh(tx, ids[-1], state="cancelled", finished=tx.now)
            tx.change(tasks.update().where(tasks.c.job.in_(ids[first:])).values(state="cancelled"))
        time.sleep(0.2)  # Lets the workers renew their leases.
    database.close()
    return ids


def timed(link: http.client.HTTPConnection, path: str) -> float:
    """Milliseconds. A bare client, so that its own time hides as little as possible."""
    started = time.perf_counter()
    link.request("GET", path)
    answer = link.getresponse()
    answer.read()
    if answer.status != 200:
        raise SystemExit(f"{path} answered {answer.status}")
    return 1000 * (time.perf_counter() - started)


def poll(lab: Lab, running: list[str], ended: list[str], seconds: float) -> dict[str, list[float]]:
    """Each follows an active job. One time in ten it looks at an ended one, or reloads the list and the pool."""
    times = defaultdict(list)

    def dashboard(seed: int) -> None:
        link, chance = http.client.HTTPConnection(servers.LOOPBACK, lab.port), random.Random(seed)
        until = time.monotonic() + seconds
        while time.monotonic() < until:
            id = chance.choice(ended) if chance.random() < 0.1 else running[seed % len(running)]
            asked = [("healthz", "/healthz"), ("status", f"/v1/jobs/{id}")]
            asked += [("list", "/v1/jobs"), ("workers", "/v1/workers")] if chance.random() < 0.1 else []
            for name, path in chance.sample(asked, len(asked)):
                time.sleep(chance.uniform(0, PAUSE_SECONDS))
                times[name].append(timed(link, path))

    with ThreadPoolExecutor(DASHBOARDS) as threads:
        list(threads.map(dashboard, range(DASHBOARDS)))
    return times


def list_costs(lab: Lab) -> dict[str, float]:
    link = http.client.HTTPConnection(servers.LOOPBACK, lab.port)
    return {name: np.median([timed(link, f"/v1/jobs{query}") for _ in range(200)]) for name, query in LISTS.items()}


def measure(lab: Lab, seconds: float) -> dict:
    lab.have_workers(min(2, os.cpu_count() or 1))
    dataset = lab.upload(write_specimen(lab.folder / "scan.zip"))
    like = lab.succeeded(lab.submit(dataset, **QUICK))
    ended = add_history(lab, like, 500)
    running = [lab.submit(dataset, **ENDLESS) for _ in range(2 * len(lab.workers))]
    servers.wait_for(lambda: all(worker["task"] for worker in lab.live_workers().values()), "busy workers")
    times, few = poll(lab, running, ended, seconds), list_costs(lab)
    add_history(lab, like, 9500)
    many = list_costs(lab)
    if not all(worker["task"] for worker in lab.live_workers().values()):
        raise SystemExit("the workers ran out of work before the end")
    p99 = {name: round(float(np.percentile(values, 99)), 2) for name, values in times.items()}
    return {
        "requests": sum(map(len, times.values())),
        "p99_ms": p99,
        "p99_status_over_healthz": round(p99["status"] / p99["healthz"], 2),
        "list_ms_at_500": {name: round(cost, 2) for name, cost in few.items()},
        "list_at_10000_over_500": {name: round(many[name] / few[name], 2) for name in LISTS},
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pool", action="store_true", help="on Redis, PostgreSQL and S3, not the embedded set")
    parser.add_argument("--seconds", type=float, default=20)
    given = parser.parse_args()
    with ExitStack() as stack:
        folder, variables = Path(stack.enter_context(tempfile.TemporaryDirectory())), {}
        if given.pool:
            started = [stack.enter_context(kind()) for kind in (servers.Redis, servers.Postgres, servers.S3)]
            variables = servers.pool_variables(*started)
        print(json.dumps(measure(stack.enter_context(Lab(folder, variables)), given.seconds), indent=2))


if __name__ == "__main__":
    main()
