"""Runs the ledger's deliveries. Each destination has a thread of its own, so one that is down holds up no other."""

import threading
from contextlib import suppress

import httpx

from polytomo.errors import InputError
from polytomo.monitor import Monitor
from polytomo_api import views
from polytomo_api.guard import is_loopback
from polytomo_workers.chores import Chore
from polytomo_workers.destinations import Destination
from polytomo_workers.ledger import deliveries, jobs
from polytomo_workers.ledger.database import Outage, Row
from polytomo_workers.logs import note, warn
from polytomo_workers.pool import Pool
from polytomo_workers.refusals import causes, is_storage_fault, storable
from polytomo_workers.storage import is_reachable
from polytomo_workers.storage.base import Damaged, Storage
from polytomo_workers.storage.manifest import Manifest

_LOOK_SECONDS = 1.0
_WEBHOOK_TIMEOUT = httpx.Timeout(15, connect=5)


class _NotReceived(OSError):
    """The destination did not take a webhook. The message holds nothing of its URL or of its answer's text."""


class _Superseded(Exception):
    """The delivery is no longer this attempt's: its job was deleted or retried, or another API took it over."""


class Courier:
    """Sends one destination's deliveries, one after another."""

    def __init__(self, pool: Pool, destination: Destination) -> None:
        self._pool, self._destination = pool, destination
        self.chore = Chore(f"deliver to {destination.name}", _LOOK_SECONDS, self._send_due)

    def _send_due(self) -> None:
        """Sends until nothing is due. After a failure it pauses, so a long queue does not hammer a destination."""
        while (claimed := self._claim()) and self._attempt(claimed):
            pass

    def _claim(self) -> Row | None:
        with self._pool.database.read() as tx:
            if deliveries.next_due(tx, self._destination.name) is None:
                return None
        with self._pool.database.write() as tx:
            return deliveries.claim(tx, self._destination.name, self._pool.settings.lease_seconds)

    def _attempt(self, claimed: Row) -> bool:
        ids = {"job": claimed.job, "destination": claimed.name, "attempt": claimed.attempts}
        try:
            with _Lease(self._pool, claimed) as lease:
                self._send(claimed, lease)
        except Exception as error:
            warn("delivery failed", error, **ids)
            cause, lasting = _diagnose(error, self._pool.storage)
            with self._pool.database.write() as tx:
                (deliveries.fail if lasting else deliveries.postpone)(tx, claimed, cause)
            return False
        with self._pool.database.write() as tx:
            deliveries.succeed(tx, claimed)
        note("delivered", **ids)
        return True

    def _send(self, claimed: Row, monitor: Monitor) -> None:
        with self._pool.database.read() as tx:
            if (job := jobs.get(tx, claimed.job)) is None or job.finished is None:
                raise _Superseded
            status = views.job(tx, job, live=())
        if self._destination.needs_result:
            from polytomo.result import open_result
            from polytomo.result.exports.sending import send

            manifest = Manifest.load(self._pool.storage, job.result, job.checksum)
            manifest.check_sizes()
            send(open_result(manifest.zarr()), self._destination.url, monitor)
        else:
            _post(self._destination.url, status.model_dump_json())


class _Lease(Monitor):
    """Keeps a delivery's lease while it is sent, and stops the sending once the lease is lost."""

    def __init__(self, pool: Pool, claimed: Row) -> None:
        self._pool, self._claimed, self._lost = pool, claimed, threading.Event()
        self._keeper = Chore("delivery lease", pool.settings.lease_seconds / 5, self._renew)

    def __enter__(self) -> Monitor:
        self._keeper.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._keeper.stop()

    def progress(self, fraction: float, stage: str) -> None:
        if self._lost.is_set():
            raise _Superseded

    def _renew(self) -> None:
        with suppress(*Outage), self._pool.database.write() as tx:
            if not deliveries.renew(tx, self._claimed, self._pool.settings.lease_seconds):
                self._lost.set()


def _post(url: str, status: str) -> None:
    """Posts a job's status. A redirect is not followed, and the answer's body is not read."""
    through_proxy = not is_loopback(httpx.URL(url).host)
    try:
        with (
            httpx.Client(timeout=_WEBHOOK_TIMEOUT, follow_redirects=False, trust_env=through_proxy) as http,
            http.stream("POST", url, content=status, headers={"Content-Type": "application/json"}) as answer,
        ):
            code = answer.status_code
    except httpx.HTTPError as error:
        reasons = (cause.strerror for cause in causes(error) if isinstance(cause, OSError) and cause.strerror)
        raise _NotReceived(f"The webhook cannot be reached: {next(reasons, type(error).__name__)}.") from None
    if not httpx.codes.is_success(code):
        redirect = ", and redirects are not followed" if httpx.codes.is_redirect(code) else ""
        raise _NotReceived(f"The webhook answered with status {code}{redirect}.")


def _diagnose(error: Exception, storage: Storage) -> tuple[str, bool]:
    """Returns the error for the job's status, and whether it lasts, so that no further attempt can succeed."""
    if is_storage_fault(error) or not is_reachable(storage):
        return "The store cannot be read.", False
    if damage := next((cause for cause in causes(error) if isinstance(cause, Damaged)), None):
        return f"The stored result is damaged: {damage}. Submit the job again.", True
    if isinstance(error, InputError | OSError):
        return storable(error), isinstance(error, InputError)
    return f"Sending raised {type(error).__name__}; the service's log has the place.", False
