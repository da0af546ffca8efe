"""Reading requests' bodies: JSON within a limit, and uploads as a stream to disk."""

import json
from collections.abc import Callable, Coroutine
from email.message import Message
from pathlib import Path
from typing import Any, TypeVar

import anyio
from fastapi import Request, Response
from fastapi.routing import APIRoute
from pydantic import BaseModel, ValidationError
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect

from polytomo.client.documents import MOST_JSON_BYTES, name_of
from polytomo.errors import InputError, describe

Model = TypeVar("Model", bound=BaseModel)
_MOST_JSON_DEPTH = 32
_WRITE_BYTES = 4 << 20
_SILENCE_SECONDS = 120


class _JsonRequest(Request):
    async def body(self) -> bytes:
        if not hasattr(self, "_body"):
            body = bytearray()
            async for block in self.stream():
                body += block
                if max(len(body), declared_size(self)) > MOST_JSON_BYTES:
                    raise HTTPException(413, "A JSON body may be 1 MiB at most.")
            self._body = bytes(body)
        return self._body

    async def json(self) -> Any:
        """Parses the body. It refuses what cannot be stored and sent back: NaN, lone surrogates and deep nesting."""
        try:
            document = json.loads(await self.body())
            json.dumps(document, allow_nan=False, ensure_ascii=False).encode()
        except (ValueError, RecursionError) as error:
            raise HTTPException(422, f"The body is not valid JSON: {error}.") from None
        if _depth(document) > _MOST_JSON_DEPTH:
            raise HTTPException(422, f"The body is nested more than {_MOST_JSON_DEPTH} levels deep.")
        return document


class JsonRoute(APIRoute):
    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        handle = super().get_route_handler()

        async def handle_within_limits(request: Request) -> Response:
            return await handle(_JsonRequest(request.scope, request.receive))

        return handle_within_limits


def body_or_json(media_type: str, model: type[BaseModel]) -> dict[str, Any]:
    """Returns the OpenAPI description of a route that takes either a file or JSON."""
    file, document = {"type": "string", "format": "binary"}, model.model_json_schema()
    content = {media_type: {"schema": file}, "application/json": {"schema": document}}
    return {"requestBody": {"required": True, "content": content}}


def is_json(request: Request, file_type: str) -> bool:
    """Says whether the body is JSON rather than a file. A form or a text is refused."""
    kind = request.headers.get("content-type", "").partition(";")[0].strip().lower()
    if kind.startswith(("multipart/", "text/")):
        raise HTTPException(415, f"The body must be the file itself, as {file_type}, or JSON, as application/json.")
    return kind == "application/json"


async def read_json(request: Request, model: type[Model]) -> Model:
    try:
        return model.model_validate(await request.json())
    except ValidationError as error:
        raise InputError(describe(error)) from None


def file_name(request: Request) -> str | None:
    """Returns the name that the header Content-Disposition gives the body."""
    header = Message()
    header["Content-Disposition"] = (
        request.headers.get("content-disposition", "").encode("latin-1").decode(errors="replace")
    )
    try:
        return name_of(header.get_filename() or "")
    except (ValueError, TypeError):
        raise InputError('The header Content-Disposition cannot be read: write attachment; filename="NAME".') from None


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
