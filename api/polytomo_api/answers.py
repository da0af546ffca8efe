"""Answers that spare the network: ETags, and ranges of a stored file."""

import re
from collections.abc import Generator, Iterator
from contextlib import suppress
from itertools import chain

from fastapi import Request, Response
from fastapi.responses import StreamingResponse
from pydantic import BaseModel
from starlette.exceptions import HTTPException
from starlette.types import Receive, Scope, Send

from polytomo_api.board import etag_of
from polytomo_workers.refusals import NotFound
from polytomo_workers.storage.manifest import Manifest

_RANGE = re.compile(r"bytes=(\d{0,18})-(\d{0,18})")
_REVALIDATE = {"Cache-Control": "private, no-cache"}
_WHOLE_BYTES = 1 << 20


class Download(StreamingResponse):
    """Streams `blocks` after `first`, and closes them as soon as the answer ends, also when the caller hangs up.

    Otherwise what they hold, such as a layer of slices, would wait for the garbage collector.
    """

    def __init__(self, blocks: Iterator[bytes], status: int, headers: dict[str, str], kind: str, *first: bytes) -> None:
        super().__init__(chain(first, blocks), status, headers, kind)
        self._blocks = blocks

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        try:
            await super().__call__(scope, receive, send)
        finally:
            if isinstance(self._blocks, Generator):
                with suppress(ValueError):  # At shutdown, a thread may still be making a block.
                    self._blocks.close()


def tagged(request: Request, document: BaseModel) -> Response:
    body = document.model_dump_json().encode()
    return unless_known(request, body, etag_of(body))


def unless_known(request: Request, body: bytes, etag: str) -> Response:
    headers = {"ETag": etag, **_REVALIDATE}
    return Response(None, 304, headers) if _knows(request, etag) else Response(body, 200, headers, "application/json")


def stored_file(request: Request, manifest: Manifest, key: str) -> Response:
    if key not in manifest.files:
        raise NotFound(f"The image has no key {key[:200]!r}.")
    size, etag = manifest.files[key].size, etag_of(f"{manifest.prefix}/{key}".encode())
    headers = {"ETag": etag, "Accept-Ranges": "bytes", **_REVALIDATE}
    if _knows(request, etag):
        return Response(None, 304, headers)
    asked = _asked_range(request, size) if request.headers.get("if-range", etag) == etag else None
    start, stop = asked or (0, size)
    headers["Content-Length"] = str(stop - start)
    if asked:
        headers["Content-Range"] = f"bytes {start}-{stop - 1}/{size}"
    status, kind = 206 if asked else 200, "application/json" if key.endswith(".json") else "application/octet-stream"
    if request.method == "HEAD":
        return Response(None, status, headers, kind)
    blocks = manifest.read(key, start, stop)
    if stop - start <= _WHOLE_BYTES:
        return Response(b"".join(blocks), status, headers, kind)
    return Download(blocks, status, headers, kind, next(blocks))


def zip_download(blocks: Iterator[bytes], name: str) -> Response:
    headers = {"Content-Disposition": f'attachment; filename="{name}.zip"', **_REVALIDATE}
    return Download(blocks, 200, headers, "application/zip")


def _knows(request: Request, etag: str) -> bool:
    return etag in request.headers.get("if-none-match", "")


def _asked_range(request: Request, size: int) -> tuple[int, int] | None:
    """Returns the range asked for. None stands for no range, a malformed one or several, which HTTP lets us ignore."""
    match = _RANGE.fullmatch(request.headers.get("range", "").strip())
    first, last = match.groups() if match else ("", "")
    if not (first or last) or (first and last and int(last) < int(first)):
        return None
    start = int(first) if first else max(0, size - int(last))
    if start >= size:
        raise HTTPException(416, f"The file has {size} bytes.", {"Content-Range": f"bytes */{size}"})
    return start, min(size, int(last) + 1) if first and last else size
