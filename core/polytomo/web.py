"""HTTP to places that a user or an operator names: their credentials, their proxy, and a deadline for each request."""

import base64
import ipaddress
import re
import socket
import threading
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit

import httpx

from polytomo.errors import InputError

CONNECT_TIMEOUT_S = 10.0  # a host that is down must not hold the sender for long
# These find fault with what was sent. Any other status may concern the login or the server, which can be mended.
REFUSING_STATUSES = (400, 406, 409, 413, 415, 422)

_SLOWEST_BYTES_PER_S = 100_000
_TOKEN_FILE = "token_file="
_TOKEN = re.compile(r"[!-~]+")


class NoAnswer(OSError):
    """A request got no whole answer. The message follows the name of the place, and holds nothing of its URL."""


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host.removeprefix("[").removesuffix("]")).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def route_to(host: str) -> dict[str, Any]:
    """Return a client's arguments for a host. No proxy can reach loopback, but `SSL_CERT_FILE` holds there too."""
    return {"trust_env": not is_loopback(host), "verify": httpx.create_ssl_context()}


def allowed_seconds(timeout_s: float, size: int) -> float:
    """Return the time in which `size` bytes must be sent and answered, however slowly the peer reads and writes."""
    return timeout_s + size / _SLOWEST_BYTES_PER_S


@dataclass(frozen=True, repr=False)
class Endpoint:
    """A place to post to. `url` holds no login and no `token_file`, but its path or query may hold a secret."""

    url: str
    login: tuple[str, str] | None
    token_file: str | None

    @classmethod
    def parse(cls, url: str) -> "Endpoint":
        parts = urlsplit(url)
        options = parts.query.split("&")
        files = [unquote(option.removeprefix(_TOKEN_FILE)) for option in options if option.startswith(_TOKEN_FILE)]
        login = None if parts.username is None else (unquote(parts.username), unquote(parts.password or ""))
        if len(files) + bool(login) > 1 or not all(file and "\0" not in file for file in files):
            raise InputError("A destination takes either user:password@ or one ?token_file=PATH.")
        query = "&".join(option for option in options if not option.startswith(_TOKEN_FILE))
        bare = parts._replace(netloc=parts.netloc.rpartition("@")[2], query=query)
        return cls(bare.geturl(), login, files[0] if files else None)

    def authorization(self) -> dict[str, str]:
        """Return the header that carries the credentials. A token is read anew, since it may have been renewed."""
        if self.login:
            return {"Authorization": f"Basic {base64.b64encode(':'.join(self.login).encode()).decode()}"}
        if not self.token_file:
            return {}
        try:
            token = Path(self.token_file).expanduser().read_text("utf-8-sig", errors="replace").strip()
        except OSError as error:
            raise NoAnswer(f"was not asked, since its token_file cannot be read: {error.strerror}.") from None
        if not _TOKEN.fullmatch(token):
            raise NoAnswer("was not asked, since its token_file must hold one token in ASCII, and nothing else.")
        return {"Authorization": f"Bearer {token}"}

    def without_secrets(self, text: str, request: httpx.Request) -> str:
        """Return a peer's text without the credentials, the path and the query's values that it may echo."""
        parts = urlsplit(self.url)
        secrets = [request.headers.get("Authorization", "").partition(" ")[2], (self.login or ("", ""))[1]]
        secrets += [parts.path.rpartition("/")[0], *(option.rpartition("=")[2] for option in parts.query.split("&"))]
        for secret in sorted({*secrets, *map(unquote, secrets)} - {""}, key=len, reverse=True):
            text = text.replace(secret, "…")
        return text


class Poster:
    """Posts to one endpoint, and follows no redirect. Each request has a connection of its own, so none lies idle."""

    def __init__(self, endpoint: Endpoint, timeout_s: float) -> None:
        self._endpoint = endpoint
        self._timeout_s = timeout_s
        self._client = httpx.Client(
            timeout=httpx.Timeout(timeout_s, connect=min(CONNECT_TIMEOUT_S, timeout_s)),
            limits=httpx.Limits(max_keepalive_connections=0),
            follow_redirects=False,
            **route_to(urlsplit(endpoint.url).hostname or ""),
        )

    def close(self) -> None:
        self._client.close()

    def post(self, content: bytes, headers: Mapping[str, str], most_bytes: int = 0) -> tuple[httpx.Response, bytes]:
        """Return the response, and its body until that passes `most_bytes`. By default the body is not read."""
        headers = {**headers, **self._endpoint.authorization()}
        late = NoAnswer(f"gave no whole answer in {self._timeout_s:g} s.")
        body = bytearray()
        with _Deadline(allowed_seconds(self._timeout_s, len(content))) as deadline:
            try:
                with self._client.stream(
                    "POST", self._endpoint.url, content=content, headers=headers, extensions={"trace": deadline.watch}
                ) as response:
                    for part in response.iter_bytes() if most_bytes else ():
                        body += part
                        if len(body) > most_bytes:
                            break
            except httpx.ConnectTimeout:
                raise NoAnswer("cannot be reached: the connection timed out.") from None
            except (httpx.HTTPError, httpx.InvalidURL) as error:
                if deadline.passed or isinstance(error, httpx.TimeoutException):
                    raise late from None
                if isinstance(error, httpx.ConnectError):
                    raise NoAnswer(f"cannot be reached: {error}.") from None
                # The texts of the other errors may quote the URL or the answer.
                raise NoAnswer(f"did not complete the request ({type(error).__name__}).") from None
            if deadline.passed:
                raise late
        return response, bytes(body)


class _Deadline(ExitStack):
    """Cuts a request's connection when its time is up. httpx limits each read alone, which a trickle evades."""

    def __init__(self, seconds: float) -> None:
        super().__init__()
        self._seconds = seconds
        self.passed = False

    def watch(self, event: str, details: dict[str, Any]) -> None:
        if event.endswith("connect_tcp.complete"):
            # A duplicate, since TLS takes the socket itself over.
            connection = self.enter_context(details["return_value"].get_extra_info("socket").dup())
            timer = threading.Timer(self._seconds, self._cut, [connection])
            timer.daemon = True
            timer.start()
            self.callback(timer.join)
            self.callback(timer.cancel)

    def _cut(self, connection: socket.socket) -> None:
        self.passed = True
        with suppress(OSError):
            connection.shutdown(socket.SHUT_RDWR)
