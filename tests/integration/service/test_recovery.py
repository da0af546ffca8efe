"""Real processes are killed, frozen and restarted under a job. Its volume must be the calm run's, published once."""

import os
import signal
import sqlite3
import time
from contextlib import closing, contextmanager

import kombu
import numpy as np
import pytest

from polytomo_workers.broker import Broker
from polytomo_workers.settings import Settings
from tests.integration.service.lab import Lab, expect
from tests.integration.service.servers import wait_for
from tests.integration.service.specimens import ENDLESS, QUICK, job_in_pieces

pytestmark = pytest.mark.slow

HASTY = {"POLYTOMO_LEASE_SECONDS": 4, "POLYTOMO_CHECKPOINT_SECONDS": 0.3, "POLYTOMO_VISIBILITY_SECONDS": 1}


@pytest.fixture(scope="module")
def shared_lab(tmp_path_factory, backend, scan_zip):
    with Lab(tmp_path_factory.mktemp("recovery"), backend | HASTY) as lab:
        lab.start_worker(), lab.start_worker()
        lab.dataset, lab.long = lab.upload(scan_zip), job_in_pieces(scan_zip, 1.8)
        lab.calm = lab.volume(lab.submit(lab.dataset, **lab.long))
        yield lab


@pytest.fixture
def lab(shared_lab):
    shared_lab.have_workers(2)
    return shared_lab


def piece_under_way(lab, id, beyond=0.2, attempts=1):
    def find():
        running = [task for task in lab.job(id).get("tasks", []) if task["keep"] and task["state"] == "running"]
        return next(
            (task for task in running if task["attempts"] >= attempts and beyond < task["progress"] < 0.8), None
        )

    return wait_for(find, "a piece under way")


def start_long_job(lab):
    id = lab.submit(lab.dataset, **lab.long)
    return id, piece_under_way(lab, id)


def task_of(job, name):
    return next(task for task in job["tasks"] if task["name"] == name)


def assert_calm_and_published_once(lab, id):
    np.testing.assert_array_equal(lab.volume(id), lab.calm)
    assert len(wait_for(lambda: lab.events(job=id, outcome="Published", counted=True), "the log")) == 1


@contextmanager
def between_transactions(lab):
    """SQLite has no server that could drop a client which is frozen while it holds the lock."""
    with closing(sqlite3.connect(lab.data / "ledger.sqlite", timeout=60)) as ledger:
        ledger.execute("BEGIN EXCLUSIVE")
        yield


def test_a_killed_workers_task_is_resumed_by_another(lab):
    id = lab.submit(lab.dataset, **lab.long)
    task = piece_under_way(lab, id, beyond=0.4)
    lab.process_of(task).end()
    assert_calm_and_published_once(lab, id)
    after = task_of(lab.job(id), task["name"])
    assert after["attempts"] >= 2
    assert after["worker"] != task["worker"]
    (gone,) = lab.http.get("/v1/workers").json()["gone"]
    assert (gone["id"], gone["state"], gone["last_heard"] < lab.job(id)["finished"]) == (task["worker"], "gone", True)
    assert lab.events(job=id, task=task["name"], message="resumed from a checkpoint")


def test_a_frozen_worker_that_wakes_late_changes_nothing(lab):
    id, task = start_long_job(lab)
    sleeper = lab.process_of(task)
    with between_transactions(lab):
        sleeper.signal_group(signal.SIGSTOP)
        os.waitpid(sleeper.pid, os.WUNTRACED)
    published = lab.succeeded(id)
    sleeper.signal_group(signal.SIGCONT)
    wait_for(lambda: lab.events(job=id, pid=sleeper.pid, counted=False), "the late worker to be refused")
    assert lab.job(id) == published
    assert_calm_and_published_once(lab, id)
    wait_for(lambda: sleeper.pid in lab.live_workers(), "the late worker to join again")


def test_a_job_outlives_a_killed_api(lab):
    id, _ = start_long_job(lab)
    lab.api.end()
    lab.start_api()
    assert_calm_and_published_once(lab, id)


def test_sigterm_hands_the_task_back_with_a_checkpoint(lab):
    id, task = start_long_job(lab)
    leaver = lab.process_of(task)
    leaver.signal_group(signal.SIGTERM)
    assert leaver.wait(120) == 0
    assert_calm_and_published_once(lab, id)
    assert lab.events(job=id, task=task["name"], outcome="HandedBack", counted=True)
    assert lab.events(job=id, task=task["name"], message="resumed from a checkpoint")
    assert leaver.pid not in lab.live_workers()


def test_a_retry_after_cancel_keeps_the_finished_tasks(lab):
    id = lab.submit(lab.dataset, **lab.long)
    wait_for(lambda: sum(task["state"] == "succeeded" for task in lab.job(id)["tasks"]) >= 2, "a finished piece")
    cancelled = expect(lab.http.post(f"/v1/jobs/{id}/cancel"), 200)
    assert expect(lab.http.post(f"/v1/jobs/{id}/retry"), 202)["progress"] >= cancelled["progress"]
    assert_calm_and_published_once(lab, id)
    finished = [task for task in cancelled["tasks"] if task["state"] == "succeeded"]
    assert [task_of(lab.job(id), task["name"]) for task in finished] == finished


def test_cancel_frees_a_worker_whose_task_does_not_listen(lab):
    id = lab.submit(lab.dataset, **ENDLESS)
    stuck = lab.process_of(piece_under_way(lab, id, beyond=0)).computing
    stuck.suspend()
    expect(lab.http.post(f"/v1/jobs/{id}/cancel"), 200)
    wait_for(lambda: not stuck.is_running(), "the stuck process to be killed")
    assert lab.ended(id)["state"] == "cancelled"
    lab.succeeded(lab.submit(lab.dataset, **QUICK))


@pytest.mark.pool
def test_a_job_outlives_a_redis_that_restarts_empty(lab, backing):
    id, _ = start_long_job(lab)
    backing.redis.stop()
    assert expect(lab.http.get("/readyz"), 200)["warnings"] == ["the broker does not answer"]
    submitted_meanwhile = lab.submit(lab.dataset, **QUICK)
    backing.redis.start()
    assert_calm_and_published_once(lab, id)
    lab.succeeded(submitted_meanwhile)
    assert lab.http.get("/readyz").json() == {"status": "ready"}


@pytest.mark.pool
def test_a_postgres_that_is_down_for_longer_than_a_lease_costs_no_attempt(lab, backing):
    id, task = start_long_job(lab)
    deaths = deaths_so_far(lab)
    backing.postgres.stop()
    down_until = time.monotonic() + 1.2 * HASTY["POLYTOMO_LEASE_SECONDS"]
    assert "database" in lab.http.get("/readyz").json()["detail"]
    assert lab.http.get("/v1/jobs").status_code == 503
    wait_for(lambda: lab.http.get("/healthz").raise_for_status() and time.monotonic() > down_until, "the lease's end")
    backing.postgres.start()
    assert_calm_and_published_once(lab, id)
    assert task_of(lab.job(id), task["name"])["attempts"] == 1
    assert deaths_so_far(lab) == deaths


@pytest.mark.pool
def test_a_task_that_outlasts_the_visibility_timeout_runs_once(lab, backing):
    """Celery looks for overdue messages only every 100 s. This looks at once, and repeats every message besides."""
    id, task = start_long_job(lab)
    wait_for(lambda: task_of(lab.job(id), task["name"])["seconds"] > 1, "the timeout to pass")
    with kombu.Connection(backing.redis.url, transport_options={"visibility_timeout": 1}) as broker:
        broker.default_channel.qos.restore_visible(interval=1)
    names = [worker["id"] for worker in lab.live_workers().values()]
    Broker(Settings(data=lab.data, broker_url=backing.redis.url)).wake(names * 3)
    assert_calm_and_published_once(lab, id)
    assert {task["attempts"] for task in lab.job(id)["tasks"]} == {1}


def deaths_so_far(lab):
    return next(line for line in lab.http.get("/metrics").text.splitlines() if line.startswith("polytomo_task_deaths"))
