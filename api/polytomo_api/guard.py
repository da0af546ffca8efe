"""Decides who calls, before a byte of the body is read."""

import hashlib
import hmac

from starlette.exceptions import HTTPException
from starlette.requests import HTTPConnection
from starlette.types import ASGIApp, Receive, Scope, Send

from polytomo.web import is_loopback
from polytomo_api import tickets
from polytomo_workers.ledger.owners import Caller
from polytomo_workers.settings import Settings

_LOCAL_USER = Caller("local", admin=True)


class Guard:
    def __init__(self, app: ASGIApp, settings: Settings, pool_id: str) -> None:
        self._app, self._salt = app, pool_id.encode()
        self._callers = {_digest(secret): Caller(name, name in settings.admins) for name, secret in settings.tokens}

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "http":
            request = HTTPConnection(scope)
            if not self._callers:
                request.state.caller, request.state.ticket_key = _local_user(request), b""
            elif scope["path"].startswith("/v1"):
                token = self._token(request)
                request.state.caller, request.state.ticket_key = self._callers[token], self._ticket_key(token)
        await self._app(scope, receive, send)

    def _token(self, request: HTTPConnection) -> bytes:
        """Returns the digest of the token that admits the request. All are compared, so the time betrays none."""
        path = request.scope["path"]
        download = request.scope["method"] in ("GET", "HEAD") and tickets.is_download(path)
        given = _digest(_secret(request))
        matches = [token for token in self._callers if hmac.compare_digest(token, given)]
        detail = "A valid token is needed: send the header Authorization: Bearer <secret>."
        if download and not matches and tickets.PARAMETER in request.query_params:
            query = request.scope["query_string"].decode("latin-1")
            matches = [token for token in self._callers if tickets.admits(self._ticket_key(token), path, query)]
            detail = "The link's ticket has expired or is for another download: start the download again."
        if not matches:
            raise HTTPException(401, detail, {"WWW-Authenticate": "Bearer"})
        return matches[0]

    def _ticket_key(self, token: bytes) -> bytes:
        """Returns the key for a token's tickets. It is salted, so that a ticket is no help in guessing the secret."""
        return self._salt + token


def _secret(request: HTTPConnection) -> str:
    """Return the secret of the Authorization header, or nothing if it holds no bearer token."""
    scheme, _, secret = request.headers.get("authorization", "").partition(" ")
    if scheme.lower() != "bearer":
        return ""
    return secret.strip().encode("latin-1").decode(errors="replace")


def _local_user(request: HTTPConnection) -> Caller:
    """Admits a request to a service without tokens, unless it comes from a foreign page in the user's browser."""
    host, origin = request.headers.get("host", ""), request.headers.get("origin")
    name, _, port = host.rpartition(":")
    if not is_loopback(name if port.isdecimal() else host):
        raise HTTPException(403, "The Host header is not this machine's loopback. Set POLYTOMO_TOKENS to serve others.")
    if origin is not None and origin.lower() != f"http://{host}".lower():
        raise HTTPException(403, "The Origin header is foreign. Set POLYTOMO_TOKENS to serve other pages.")
    return _LOCAL_USER


def _digest(secret: str) -> bytes:
    return hashlib.sha256(secret.encode(errors="replace")).digest()
