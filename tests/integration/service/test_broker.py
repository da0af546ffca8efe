"""Celery really wakes a worker. Workers also look for work by themselves, which would hide it if it did not."""

import subprocess
import sys

import pytest

from polytomo_workers.broker import Broker
from polytomo_workers.settings import Settings
from tests.integration.service.lab import environment
from tests.integration.service.servers import wait_for

pytestmark = pytest.mark.slow

LISTENER = """
import pathlib, sys
from polytomo_workers.broker import Broker
from polytomo_workers.settings import Settings

def work():
    with open(f"{sys.argv[1]}/woken", "a") as marks:
        marks.write("x")

Broker(Settings.load(pathlib.Path(sys.argv[1]))).listen("one", work)
sys.stdin.read()
"""


@pytest.fixture
def broker(backend, tmp_path):
    (tmp_path / "woken").touch()
    with subprocess.Popen([sys.executable, "-c", LISTENER, tmp_path], stdin=subprocess.PIPE, env=environment(backend)):
        yield Broker(Settings(data=tmp_path, broker_url=backend.get("POLYTOMO_BROKER_URL")))


def await_marks(folder, count):
    wait_for(lambda: (folder / "woken").read_text() == "x" * count, f"{count} calls")


def test_each_message_wakes_its_own_worker_once(broker, tmp_path):
    for count in (1, 2, 3):
        broker.wake(["another", "one"])
        await_marks(tmp_path, count)
    broker.forget(["another"])
    assert not (tmp_path / "queue/polytomo.another").exists()


@pytest.mark.pool
def test_a_worker_listens_again_after_redis_restarts_empty(broker, backing, tmp_path):
    broker.wake(["one"])
    await_marks(tmp_path, 1)
    backing.redis.stop()
    backing.redis.start()
    broker.wake(["one"])
    await_marks(tmp_path, 2)
