"""Tickets for downloads. A browser's link cannot carry a header, so its query holds a short-lived signature instead.

A ticket is signed for one path and query, with a key made from the caller's token. So any API of the pool can check it,
and it ends when the token does.
"""

import hashlib
import hmac
import json
import re
import time
from urllib.parse import parse_qsl

PARAMETER = "ticket"
SECONDS = 60  # To begin the download, which may then take any time
DOWNLOADS = r"(jobs/[0-9a-z]+/(result|export)\.zip|calibrations/[0-9a-z]+/file)"


def is_download(path: str) -> bool:
    return re.fullmatch(f"/v1/{DOWNLOADS}", path) is not None


def issue(key: bytes, path: str, query: str) -> str:
    return _sign(key, path, query, str(int(time.time()) + SECONDS))


def admits(key: bytes, path: str, query: str) -> bool:
    """Says whether the query holds a ticket that was signed with this key for this very download, and still holds."""
    ticket = dict(parse_qsl(query)).get(PARAMETER, "")
    expires = ticket.partition(".")[0]
    return hmac.compare_digest(ticket.encode(), _sign(key, path, query, expires).encode()) and time.time() < int(
        expires
    )


def _sign(key: bytes, path: str, query: str, expires: str) -> str:
    asked = [pair for pair in parse_qsl(query, keep_blank_values=True) if pair[0] != PARAMETER]
    return f"{expires}.{hmac.new(key, json.dumps([path, asked, expires]).encode(), hashlib.sha256).hexdigest()}"
