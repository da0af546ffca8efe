"""A worker's life: start the computing process, take tasks until told to drain, and leave."""

import os
import secrets
import signal
import socket
import threading
import time
from contextlib import suppress
from dataclasses import asdict

from polytomo import runtime
from polytomo.errors import InputError
from polytomo_workers.chores import Chore
from polytomo_workers.crew import memory_share
from polytomo_workers.ledger import scheduling, workers
from polytomo_workers.ledger.attempts import CPU, Attempt, Died, Failed
from polytomo_workers.ledger.database import Outage
from polytomo_workers.ledger.workers import Profile
from polytomo_workers.logs import note, start_logging, warn
from polytomo_workers.pool import Pool
from polytomo_workers.settings import Settings
from polytomo_workers.storage import is_reachable
from polytomo_workers.worker.child import Child
from polytomo_workers.worker.messages import Setup
from polytomo_workers.worker.watch import Watch

_LOOK_SECONDS = 3.0


def run_worker(settings: Settings, memory_mb: int | None = None, device: str | None = None) -> None:
    """Runs a worker, and returns once it has drained after SIGTERM or SIGINT."""
    runtime.limit_threads()
    start_logging()
    worker = Worker(Pool(settings), memory_mb or memory_share(1), device)
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: threading.Thread(target=worker.drain).start())
    worker.run()


class Worker:
    def __init__(self, pool: Pool, memory_mb: int, device: str | None) -> None:
        self._pool, self._memory_mb = pool, memory_mb
        self._setup = Setup(pool.storage.url, pool.settings.data, device, pool.settings.checkpoint_seconds)
        self._id = f"{socket.gethostname()}-{os.getpid()}-{secrets.token_hex(2)}"
        self._child = Child(self._setup)
        self._profile: Profile | None = None
        self._busy, self._beating, self._draining = threading.Lock(), threading.Lock(), threading.Event()
        self._heart = Chore("heartbeat", pool.settings.lease_seconds / 5, self._beat)
        self._left = False

    def run(self) -> None:
        """Takes tasks when Celery wakes it. It also looks by itself, so a lost message costs only seconds."""
        try:
            if self._await_child() and self._await_store():
                self._pool.broker.listen(self._id, self._take_tasks)
                for chore in (self._heart, self._pool.sweeper, self._pool.announcer):
                    chore.start()
                note("worker ready", worker=self._id, memory_mb=self._memory_mb)
            while not self._draining.is_set():
                self._take_tasks()
                self._draining.wait(_LOOK_SECONDS)
        finally:
            self._leave()

    def drain(self) -> None:
        note("draining", worker=self._id)
        self._draining.set()
        self._heart.wake()

    def _take_tasks(self) -> None:
        with self._busy:
            while not self._draining.is_set() and self._revive_child() and self._profile:
                if (attempt := self._claim(self._profile)) is None:
                    return
                Watch(self._pool, self._child, attempt, self._draining).run(self._profile.kind)
                self._pool.announcer.wake()

    def _claim(self, profile: Profile) -> Attempt | None:
        settings = self._pool.settings
        with suppress(*Outage):
            with self._pool.database.read() as tx:
                if not scheduling.has_work(tx, profile, workers.live(tx)):
                    return None
            if not is_reachable(self._pool.storage):
                warn("cannot reach the store", worker=self._id)
                return None
            with self._pool.database.write() as tx:
                return scheduling.claim(tx, profile, settings.lease_seconds, settings.aging_seconds)
        return None

    def _revive_child(self) -> bool:
        if self._child.alive:
            return True
        self._child.kill()
        self._child = Child(self._setup)
        return self._await_child()

    def _await_child(self) -> bool:
        """Waits until the computing process is ready. A device that cannot be used ends the worker."""
        while (message := self._child.receive(0.2)) is None:
            if self._draining.is_set():
                return False
        if isinstance(message, Failed):
            self._child.kill()
            raise InputError(message.cause)
        if isinstance(message, Died):
            if self._profile is None and not self._draining.wait(0.5):
                raise OSError(f"The worker could not start: {message.cause}.")
            return False
        speed = message.threads if message.device == CPU else self._pool.settings.gpu_cores
        place = self._id, socket.gethostname(), os.getpid()
        self._profile = Profile(*place, memory_mb=self._memory_mb, speed=speed, **asdict(message))
        return True

    def _await_store(self) -> bool:
        started = time.monotonic()
        while not is_reachable(self._pool.storage):
            warn("waiting for the pool's store: start the API, and give both the same POLYTOMO_STORE_URL")
            if self._draining.wait(min(60, 0.2 + (time.monotonic() - started) / 4)):
                return False
        return True

    def _beat(self) -> None:
        with self._beating:
            if self._profile and not self._left:
                with self._pool.database.write() as tx:
                    workers.beat(tx, self._profile, self._pool.settings.lease_seconds, self._draining.is_set())

    def _leave(self) -> None:
        self._draining.set()
        with self._busy, self._beating:
            self._left = True
            self._child.kill()
        try:
            with self._pool.database.write() as tx:
                workers.leave(tx, self._id)
            self._pool.announce()
            self._pool.broker.forget([self._id])
        except Exception as error:
            warn("could not sign off", error, worker=self._id)
        note("worker stopped", worker=self._id)
