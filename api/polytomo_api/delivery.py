"""Runs the ledger's deliveries. Each destination has a thread of its own, so one that is down holds up no other."""

import threading
import time
from contextlib import closing, suppress

import httpx

from polytomo.errors import InputError
from polytomo.monitor import Monitor
from polytomo.web import REFUSING_STATUSES, Endpoint, NoAnswer, Poster
from polytomo_api import views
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
_TURN_SECONDS = 120.0  # then a delivery lets the others go first, and later goes on where it was
_WEBHOOK_SECONDS = 15.0


class _NotReceived(OSError):
    """The destination did not take a webhook. The message holds nothing of its URL or of its answer's text."""


class _Superseded(Exception):
    """The delivery is no longer this attempt's: its job was deleted or retried, or another API took it over."""


class _TurnOver(Exception):
    """The attempt has had its time."""


class Courier:
    """Sends one destination's deliveries, one after another."""

    def __init__(self, pool: Pool, destination: Destination) -> None:
        self._pool = pool
        self._destination = destination
        self.chore = Chore(f"deliver to {destination.name}", _LOOK_SECONDS, self._send_due)

    def _send_due(self) -> None:
        """Sends until nothing is due. After an outage it pauses, so a long queue does not hammer a destination."""
        while (claimed := self._claim()) and self._attempt(claimed):
            pass

    def _claim(self) -> Row | None:
        with self._pool.database.read() as tx:
            if deliveries.next_due(tx, self._destination.name) is None:
                return None
        with self._pool.database.write() as tx:
            return deliveries.claim(tx, self._destination.name, self._pool.settings.lease_seconds)

    def _attempt(self, claimed: Row) -> bool:
        """Makes one attempt, and returns whether the next delivery may follow at once."""
        ids = {"job": claimed.job, "destination": claimed.name, "attempt": claimed.attempts}
        turn = _Turn(self._pool, claimed)
        try:
            with turn:
                self._send(claimed, turn)
        except _TurnOver:
            with self._pool.database.write() as tx:
                deliveries.record(tx, claimed, turn.receipts)
                deliveries.pass_turn(tx, claimed)
            return True
        except Exception as error:
            warn("delivery failed", error, **ids)
            cause, lasting = _diagnose(error, self._pool.storage)
            with self._pool.database.write() as tx:
                deliveries.record(tx, claimed, turn.receipts)
                (deliveries.fail if lasting else deliveries.postpone)(tx, claimed, cause)
            return lasting
        with self._pool.database.write() as tx:
            deliveries.succeed(tx, claimed)
        note("delivered", **ids)
        return True

    def _send(self, claimed: Row, turn: "_Turn") -> None:
        with self._pool.database.read() as tx:
            if (job := jobs.get(tx, claimed.job)) is None or job.finished is None:
                raise _Superseded
            status = views.job(tx, job, live=())
        if self._destination.needs_result:
            from polytomo.result import open_result
            from polytomo.result.exports.sending import send

            manifest = Manifest.load(self._pool.storage, job.result, job.checksum)
            manifest.check_sizes()
            send(open_result(manifest.zarr()), self._destination.url, turn, receipts=turn.receipts)
        else:
            _post(self._destination.url, status.model_dump_json())


class _Turn(Monitor):
    """Keeps an attempt's lease and receipts in the ledger, and stops the sending when the lease or the time is gone."""

    def __init__(self, pool: Pool, claimed: Row) -> None:
        self._pool = pool
        self._claimed = claimed
        self._lost = threading.Event()
        self._end = time.monotonic() + _TURN_SECONDS
        self._keeper = Chore("delivery lease", pool.settings.lease_seconds / 5, self._renew)
        self.receipts: dict[str, int] = dict(claimed.receipts)

    def __enter__(self) -> None:
        self._keeper.start()

    def __exit__(self, *_: object) -> None:
        self._keeper.stop()

    def progress(self, fraction: float, stage: str) -> None:
        if self._lost.is_set():
            raise _Superseded
        # A series is read before its first image leaves. The turn is counted from the first confirmation, so that
        # most of it is spent on sending, however long that reading takes.
        if self.receipts == self._claimed.receipts:
            self._end = time.monotonic() + _TURN_SECONDS
        elif fraction < 1 and time.monotonic() > self._end:
            raise _TurnOver

    def _renew(self) -> None:
        with suppress(*Outage), self._pool.database.write() as tx:
            deliveries.record(tx, self._claimed, self.receipts.copy())
            if not deliveries.renew(tx, self._claimed, self._pool.settings.lease_seconds):
                self._lost.set()


def _post(url: str, status: str) -> None:
    """Posts a job's status. A redirect is not followed, and the answer's body is not read."""
    try:
        with closing(Poster(Endpoint.parse(url), _WEBHOOK_SECONDS)) as poster:
            answer, _ = poster.post(status.encode(), {"Content-Type": "application/json"})
    except NoAnswer as error:
        raise _NotReceived(f"The webhook {error}") from None
    code = answer.status_code
    if code in REFUSING_STATUSES:
        raise InputError(f"The webhook refused the job's status with {code} {httpx.codes.get_reason_phrase(code)}.")
    if not httpx.codes.is_success(code):
        redirect = ", and redirects are not followed" if httpx.codes.is_redirect(code) else ""
        raise _NotReceived(f"The webhook answered with status {code}{redirect}.")


def _diagnose(error: Exception, storage: Storage) -> tuple[str, bool]:
    """Returns the error for the job's status, and whether it lasts, so that no further attempt can succeed."""
    from polytomo.result.exports.sending import Refusal, SendError

    if isinstance(error, SendError | _NotReceived):
        return storable(error), isinstance(error, Refusal)
    if is_storage_fault(error) or not is_reachable(storage):
        return "The store cannot be read.", False
    if damage := next((cause for cause in causes(error) if isinstance(cause, Damaged)), None):
        return f"The stored result is damaged: {damage}. Submit the job again.", True
    if isinstance(error, InputError | OSError):
        return storable(error), isinstance(error, InputError)
    return f"Sending raised {type(error).__name__}; the service's log has the place.", False
