"""Reading requests' bodies: JSON within a limit, and uploads as a stream to disk."""

import json
from collections.abc import Callable, Coroutine
from pathlib import Path
from typing import Any

import anyio
from fastapi import Request, Response
from fastapi.routing import APIRoute
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect

_MOST_JSON_BYTES = 1 << 20
_WRITE_BYTES = 4 << 20
_SILENCE_SECONDS = 120


class _JsonRequest(Request):
    async def body(self) -> bytes:
        if not hasattr(self, "_body"):
            body = bytearray()
            async for block in self.stream():
                body += block
                if max(len(body), declared_size(self)) > _MOST_JSON_BYTES:
                    raise HTTPException(413, "A JSON body may be 1 MiB at most.")
            self._body = bytes(body)
        return self._body

    async def json(self) -> Any:
        """Only what can be stored and sent back: no NaN, no half of a surrogate pair, no endless nesting."""
        try:
            document = json.loads(await self.body())
            json.dumps(document, allow_nan=False, ensure_ascii=False).encode()
        except (ValueError, RecursionError) as error:
            raise HTTPException(422, f"The body is not valid JSON: {error}.") from None
        if _depth(document) > 32:
            raise HTTPException(422, "The body is nested more than 32 levels deep.")
        return document


class JsonRoute(APIRoute):
    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        handle = super().get_route_handler()

        async def handle_within_limits(request: Request) -> Response:
            return await handle(_JsonRequest(request.scope, request.receive))

        return handle_within_limits


def declared_size(request: Request) -> int:
    return int(request.headers.get("content-length", 0))


async def spool(request: Request, path: Path, admit: Callable[[int, int], None]) -> bool:
    """Writes the body to `path`, and says whether all of it came. `admit(total, more)` may refuse a block."""
    blocks, pending, total, whole = request.stream(), bytearray(), 0, True

    def write() -> None:
        admit(total, len(pending))
        with path.open("ab") as file:
            file.write(pending)
        pending.clear()

    try:
        while True:
            with anyio.fail_after(_SILENCE_SECONDS):
                block = await anext(blocks, None)
            if block is None:
                break
            pending += block
            total += len(block)
            if len(pending) >= _WRITE_BYTES:
                await anyio.to_thread.run_sync(write)
    except (ClientDisconnect, TimeoutError):
        whole = False
    await anyio.to_thread.run_sync(write)
    return whole


def _depth(document: Any) -> int:
    depth, level = 0, [document]
    while level := [
        item
        for nest in level
        if isinstance(nest, dict | list)
        for item in (nest.values() if isinstance(nest, dict) else nest)
    ]:
        depth += 1
    return depth
