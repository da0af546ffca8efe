"""Watches one attempt from the worker's first process: renews its lease, and stops it when it must."""

import math
import threading
import time
from dataclasses import replace

from polytomo_workers.ledger import leases
from polytomo_workers.ledger.attempts import Attempt, Died, HandedBack, Outcome, Report
from polytomo_workers.ledger.database import Outage
from polytomo_workers.logs import note, warn
from polytomo_workers.pool import Pool
from polytomo_workers.worker.child import Child
from polytomo_workers.worker.messages import Halt

_GRACE_SECONDS = 3.0  # For a cancelled task to stop by itself
# Short tasks show their progress smoothly, and long ones spare the database.
_YOUNG_SECONDS, _YOUNG_RENEW_SECONDS, _RENEW_SECONDS = 10, 0.4, 2.0


class Watch:
    def __init__(self, pool: Pool, child: Child, attempt: Attempt, draining: threading.Event) -> None:
        self._pool, self._child, self._attempt, self._draining = pool, child, attempt, draining
        self._report = Report()
        self._halt: Halt | None = None
        self._started = self._seen_moving = time.monotonic()
        self._renew_at, self._kill_at = self._started + self._interval(), math.inf

    def run(self, kind: str) -> None:
        note("task started", **self._attempt.ids)
        try:
            outcome = self._outcome()
        except BaseException:
            self._child.kill()  # Otherwise the next attempt would take this one's outcome for its own.
            raise
        if isinstance(outcome, Died):
            self._child.kill()  # A broken CUDA context, for one, would fail every later task of that process.
        counted = self._settle(outcome, kind)
        seconds = round(time.monotonic() - self._started, 2)
        note("task ended", **self._attempt.ids, outcome=type(outcome).__name__, counted=counted, seconds=seconds)

    def _outcome(self) -> Outcome:
        self._child.send(self._attempt)
        while True:
            message = self._child.receive(0.1)
            if isinstance(message, Report):
                self._report = replace(message, saved=message.saved or self._report.saved)
            elif message is not None:
                return message
            if verdict := self._overdue():
                self._child.kill()
                return verdict
            if self._draining.is_set() and self._halt is None:
                self._stop(Halt.AT_CHECKPOINT, self._pool.settings.drain_seconds)
            if time.monotonic() >= self._renew_at:
                self._renew()

    def _overdue(self) -> Outcome | None:
        now = time.monotonic()
        if not self._child.frozen:
            self._seen_moving = now
        if now >= self._kill_at:
            return HandedBack()
        return (
            Died("its worker's process froze") if now - self._seen_moving > self._pool.settings.lease_seconds else None
        )

    def _stop(self, halt: Halt, grace_seconds: float) -> None:
        self._halt, self._kill_at = halt, min(self._kill_at, time.monotonic() + grace_seconds)
        self._child.send(halt)

    def _interval(self) -> float:
        """Returns the seconds until the next renewal."""
        young = time.monotonic() - self._started < _YOUNG_SECONDS
        return min(_YOUNG_RENEW_SECONDS if young else _RENEW_SECONDS, self._pool.settings.lease_seconds / 5)

    def _renew(self) -> None:
        """Renews the lease. Work goes on through an outage of the ledger, since the lease may well outlive it."""
        try:
            with self._pool.database.write() as tx:
                held = leases.renew(tx, self._attempt, self._report, self._pool.settings.lease_seconds)
        except Outage as error:
            warn("cannot renew the lease", error, **self._attempt.ids)
            self._renew_at = time.monotonic() + 1
            return
        self._report, self._renew_at = replace(self._report, saved=False), time.monotonic() + self._interval()
        if not held:
            self._stop(Halt.NOW, _GRACE_SECONDS)

    def _settle(self, outcome: Outcome, kind: str) -> bool:
        """Records the outcome. Hours of work wait for the ledger to come back, unless the worker has to leave."""
        while True:
            try:
                with self._pool.database.write() as tx:
                    return leases.settle(tx, self._attempt, self._report, outcome, kind)
            except Outage as error:
                warn("cannot record the outcome", error, **self._attempt.ids)
                if self._draining.wait(1):
                    return False
