"""Every error is an RFC 9457 problem document whose `detail` names the cause."""

import json
from collections.abc import Mapping
from http import HTTPStatus
from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from pydantic import BaseModel
from starlette.exceptions import HTTPException

from polytomo.errors import InputError, describe
from polytomo_workers.ledger.database import Outage, is_outside_encoding
from polytomo_workers.logs import warn
from polytomo_workers.refusals import (
    Conflict,
    Forbidden,
    NotFound,
    QueueFull,
    TooLarge,
    is_full_disk,
    is_storage_fault,
)
from polytomo_workers.storage.base import Damaged

MEDIA_TYPE = "application/problem+json"
_STATUSES = {NotFound: 404, Forbidden: 403, Conflict: 409, TooLarge: 413, QueueFull: 429}


class Problem(BaseModel):
    type: str = "about:blank"
    title: str
    status: int
    detail: str


DOCUMENTED: dict[int | str, dict[str, Any]] = {
    status: {"description": description, "content": {MEDIA_TYPE: {"schema": Problem.model_json_schema()}}}
    for status, description in {"4XX": "Refused; `detail` says why", "5XX": "Out of order; try again later"}.items()
}


def problem(status: int, detail: str, headers: Mapping[str, str] | None = None) -> Response:
    document = Problem(title=HTTPStatus(status).phrase, status=status, detail=detail)
    later = {"Retry-After": "5"} if status in (429, 503) else {}
    return Response(json.dumps(vars(document)), status, {**later, **(headers or {})}, MEDIA_TYPE)


def problem_for(error: Exception) -> Response:
    if isinstance(error, HTTPException):
        return problem(error.status_code, error.detail, error.headers)
    if isinstance(error, RequestValidationError):
        return problem(422, _findings(error))
    if isinstance(error, InputError) and not is_storage_fault(error):
        return problem(_STATUSES.get(type(error), 422), str(error))
    if is_outside_encoding(error):
        return problem(422, "The database's encoding cannot hold a letter of this request: use a database in UTF8.")
    warn("request failed", error)
    if isinstance(error, Damaged):
        return problem(500, f"The stored result is damaged: {error}. Submit the job again.")
    if is_full_disk(error):
        return problem(507, "The service's disk is full.")
    if isinstance(error, Outage):
        return problem(503, "The database does not answer.")
    if isinstance(error, OSError) or is_storage_fault(error):
        return problem(503, "The store cannot be read or written.")
    return problem(500, "The service met a fault of its own; its log has the place.")


def answer_with_problems(app: FastAPI) -> None:
    """Takes over the errors that FastAPI would answer itself. `Telemetry` answers all others."""

    async def answer(_: Request, error: Exception) -> Response:
        return problem_for(error)

    app.add_exception_handler(HTTPException, answer)
    app.add_exception_handler(RequestValidationError, answer)


def _findings(error: RequestValidationError) -> str:
    if isinstance(error.body, bytes):
        return "The body must be JSON, sent with Content-Type: application/json."
    return describe(error).replace("body.", "").replace("body: ", "")  # type: ignore[arg-type]
