"""Celery, which wakes workers. A message says only that there is work, so losing or repeating one changes nothing.

Each worker has a queue of its own, since only the ledger knows which worker is idle and fits.
"""

import os
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from functools import partial
from typing import Any
from urllib.parse import parse_qsl, urlencode

from celery import Celery
from celery.app import trace
from kombu import Exchange, Queue

from polytomo.errors import InputError
from polytomo_workers.chores import Chore
from polytomo_workers.settings import Settings

_TASK = "polytomo.work"
_ALWAYS = {
    "task_ignore_result": True,
    "task_create_missing_queues": False,
    "broker_connection_retry_on_startup": True,
    "broker_connection_max_retries": None,
    "broker_connection_timeout": 2,
    "worker_enable_remote_control": False,
    "worker_prefetch_multiplier": 0,
    "worker_cancel_long_running_tasks_on_connection_loss": False,
}


class Broker:
    def __init__(self, settings: Settings) -> None:
        # Celery lets its own variables override any setting, and on a shared host they name another program's broker.
        for name in [name for name in os.environ if name.startswith("CELERY_")]:
            del os.environ[name]
        self._app = Celery("polytomo")
        self._app.conf.update(_ALWAYS, **_transport(settings))

    def wake(self, workers: Iterable[str]) -> None:
        with self._connect() as connection:
            for worker in workers:
                route = {"queue": self._queue(worker), "exchange": "", "routing_key": self._queue(worker).name}
                self._app.send_task(_TASK, connection=connection, retry=False, declare=[], **route)

    def forget(self, workers: Iterable[str]) -> None:
        with self._connect() as connection:
            for worker in workers:
                queue = self._queue(worker).bind(connection.default_channel)
                queue.declare()
                queue.delete()

    def check(self) -> None:
        with self._connect():
            pass

    def listen(self, worker: str, work: Callable[[], None]) -> None:
        """Runs a Celery worker in a thread, whose one task is `work`. It never gives up reconnecting."""
        self._app.conf.task_queues = [self._queue(worker)]
        self._app.conf.task_default_queue = self._queue(worker).name

        @self._app.task(name=_TASK, shared=False)
        def take_tasks() -> None:
            work()

        trace.setup_worker_optimizations(self._app, f"polytomo@{worker}")
        Chore("celery", 5, partial(self._consume, worker)).start()

    def _consume(self, worker: str) -> None:
        quiet = {"without_heartbeat": True, "without_mingle": True, "without_gossip": True}
        self._app.WorkController(hostname=f"polytomo@{worker}", pool_cls="solo", concurrency=1, **quiet).start()

    def _connect(self) -> AbstractContextManager[Any]:
        return self._app.connection_for_write().ensure_connection(max_retries=0)

    @staticmethod
    def _queue(worker: str) -> Any:
        name = f"polytomo.{worker}"
        return Queue(name, Exchange(name), name)


def _transport(settings: Settings) -> dict[str, Any]:
    if settings.broker_url is None:
        options: dict[str, Any] = {"folder": str(settings.data / "queue")}
        transport = "polytomo_workers.folder_queue:Transport"
        return {"broker_url": "folder://localhost", "broker_transport": transport, "broker_transport_options": options}
    if not settings.broker_url.startswith(("redis://", "rediss://", "redis+socket://")):
        raise InputError("POLYTOMO_BROKER_URL must look like redis://:password@host:6379/0")
    timeouts = {"socket_timeout": 5, "socket_connect_timeout": 2, "socket_keepalive": True, "health_check_interval": 10}
    options = {**timeouts, "visibility_timeout": settings.visibility_seconds}
    return {"broker_url": _verifying(settings.broker_url), "broker_transport_options": options}


def _verifying(url: str) -> str:
    """Makes a TLS link check the server's certificate and name, which kombu does only when the URL says so."""
    if not url.startswith("rediss://"):
        return url
    place, _, query = url.partition("?")
    return f"{place}?{urlencode({'ssl_cert_reqs': 'required', 'ssl_check_hostname': 'true', **dict(parse_qsl(query))})}"
