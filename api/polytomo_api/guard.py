"""Decides who calls, before a byte of the body is read."""

import hashlib
import hmac
import ipaddress
from urllib.parse import unquote

from starlette.exceptions import HTTPException
from starlette.requests import HTTPConnection
from starlette.types import ASGIApp, Receive, Scope, Send

from polytomo_workers.ledger.owners import Caller
from polytomo_workers.settings import Settings

_LOCAL_USER = Caller("local", admin=True)
_COOKIE = "polytomo_token"


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host.removeprefix("[").removesuffix("]")).is_loopback
    except ValueError:
        return host.lower() == "localhost"


class Guard:
    def __init__(self, app: ASGIApp, settings: Settings) -> None:
        self._app = app
        self._callers = [(_digest(secret), Caller(name, name in settings.admins)) for name, secret in settings.tokens]

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "http":
            request = HTTPConnection(scope)
            if not self._callers:
                request.state.caller = _local_user(request)
            elif scope["path"].startswith("/v1"):
                request.state.caller = self._token_holder(request)
        await self._app(scope, receive, send)

    def _token_holder(self, request: HTTPConnection) -> Caller:
        """Every token is compared, as a digest of fixed length, so the time tells nothing about any of them."""
        given = _digest(_secret(request))
        matches = [caller for digest, caller in self._callers if hmac.compare_digest(digest, given)]
        if not matches:
            detail = "A valid token is needed: send the header Authorization: Bearer <secret>."
            raise HTTPException(401, detail, {"WWW-Authenticate": "Bearer"})
        return matches[0]


def _secret(request: HTTPConnection) -> str:
    """A link cannot carry a header, so a cookie may stand in for it, but only on requests that change nothing."""
    scheme, _, secret = request.headers.get("authorization", "").partition(" ")
    if scheme.lower() == "bearer":
        return secret.strip().encode("latin-1").decode(errors="replace")
    return unquote(request.cookies.get(_COOKIE, "")) if request.scope["method"] in ("GET", "HEAD") else ""


def _local_user(request: HTTPConnection) -> Caller:
    """With no tokens, these two checks keep a web page in the user's browser from reaching the service."""
    host, origin = request.headers.get("host", ""), request.headers.get("origin")
    name, _, port = host.rpartition(":")
    if not is_loopback(name if port.isdecimal() else host):
        raise HTTPException(403, "The Host header is not this machine's loopback. Set POLYTOMO_TOKENS to serve others.")
    if origin is not None and origin.lower() != f"http://{host}".lower():
        raise HTTPException(403, "The Origin header is foreign. Set POLYTOMO_TOKENS to serve other pages.")
    return _LOCAL_USER


def _digest(secret: str) -> bytes:
    return hashlib.sha256(secret.encode(errors="replace")).digest()
