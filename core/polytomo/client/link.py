"""HTTP requests that outlast a broken link or a restart of the service."""

import time
from collections.abc import Callable
from typing import Any, TypeVar

import httpx

from polytomo.errors import InputError
from polytomo.web import route_to

T = TypeVar("T")
_PASSING = (502, 503, 504)


class Refused(InputError):
    """The service answered with a 4xx. The message is the cause that it gave."""

    def __init__(self, status: int, detail: str) -> None:
        super().__init__(detail)
        self.status = status


class ServiceError(OSError):
    """The service is out of reach or out of order, or the job did not succeed."""


class Unreachable(ServiceError):
    """The service did not answer for as long as the client waits."""


class Passing(ServiceError):
    """An outage that is worth another try."""


class Link:
    def __init__(self, url: str, token: str | None, patience_seconds: float) -> None:
        headers = {b"Authorization": f"Bearer {token.strip()}".encode()} if token else {}
        place, timeout = _checked(url), httpx.Timeout(120, connect=10)
        self.http = httpx.Client(base_url=place, headers=headers, timeout=timeout, **route_to(place.host))
        self.url = str(place.copy_with(userinfo=b"")).rstrip("/")
        self._patience, self._reached = patience_seconds, False

    def ask(self, method: str, path: str, **more: Any) -> httpx.Response:
        """Sends a request until it is answered. It must be one that is safe to repeat."""
        return self.persist(lambda: checked(self.http.request(method, path, **more)))

    def persist(self, step: Callable[[], T]) -> T:
        """Repeats `step` through an outage. A service that never answered gets only seconds: its URL may be wrong."""
        failing_since, pause = None, 0.1
        while True:
            try:
                outcome = step()
            except (httpx.TransportError, Passing) as error:
                self._reached |= not isinstance(error, httpx.ConnectError | httpx.ConnectTimeout)
                failing_since = failing_since or time.monotonic()
                if time.monotonic() - failing_since >= (self._patience if self._reached else min(3, self._patience)):
                    raise Unreachable(f"Cannot reach the service at {self.url}: {error}") from None
                time.sleep(pause)
                pause = min(2 * pause, 3.0)
            else:
                self._reached = True
                return outcome


def checked(response: httpx.Response) -> httpx.Response:
    if response.is_success or response.status_code == 304:
        return response
    response.read()
    try:
        detail = str(response.json()["detail"])
    except (ValueError, LookupError, TypeError):
        detail = f"The server answered {response.status_code} {response.reason_phrase}. Is it a Polytomo service?"
    if response.status_code < 500:
        raise Refused(response.status_code, detail)
    raise (Passing if response.status_code in _PASSING else ServiceError)(detail)


def _checked(url: str) -> httpx.URL:
    try:
        parsed = httpx.URL(url)
    except httpx.InvalidURL:
        parsed = None
    if parsed is None or parsed.scheme not in ("http", "https") or not parsed.host:
        raise InputError(f"The service's URL must look like http://host:8000, not {url!r}.")
    return parsed
