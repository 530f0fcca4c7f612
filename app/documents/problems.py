"""Errors as RFC 9457 problem documents. Every error that leaves the API is one."""

import logging
from collections.abc import Mapping
from http import HTTPStatus

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from pydantic import BaseModel, Field
from redis import RedisError
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect

from solvers.declaration.complaints import explain
from solvers.errors import SolverError
from worker.machine import is_full

log = logging.getLogger(__name__)

MEDIA_TYPE = "application/problem+json"


class ProblemDocument(BaseModel):
    """Why a request was refused."""

    type: str = "about:blank"
    title: str
    status: int
    code: str = Field(description="A stable name for this kind of problem.")
    detail: str = Field(description="The field, the cause and the remedy.")


class Problem(Exception):
    """A refusal, with the status that it is sent under."""

    def __init__(
        self, code: str, detail: str, status: int = 422, headers: Mapping[str, str] | None = None
    ) -> None:
        super().__init__(detail)
        self.code, self.detail, self.status, self.headers = code, detail, status, headers

    def response(self) -> Response:
        title = HTTPStatus(self.status).phrase
        # A detail may quote a file's own text, which need not be valid Unicode.
        detail = self.detail.encode(errors="replace").decode()
        document = ProblemDocument(title=title, status=self.status, code=self.code, detail=detail)
        return Response(document.model_dump_json(), self.status, self.headers, MEDIA_TYPE)


def busy() -> Problem:
    detail = "The service has no memory to spare for another request now. Try again shortly."
    return Problem("busy", detail, 503, {"Retry-After": "2"})


def amount(size: float) -> str:
    """Bytes, as a message gives them."""
    return f"{size / 1e9:,.1f} GB" if size >= 1e10 else f"{size / 1e6:,.0f} MB"


def answer_errors_with_problems(app: FastAPI) -> None:
    """Install the handlers. Starlette still logs an exception that only the last one matches."""

    async def handle(request: Request, error: Exception) -> Response:
        return _as_problem(request, error).response()

    refusals = (Problem, SolverError, RequestValidationError, HTTPException, ClientDisconnect)
    for kind in (*refusals, MemoryError, RedisError, OSError, Exception):
        app.add_exception_handler(kind, handle)


def _as_problem(request: Request, error: Exception) -> Problem:
    match error:
        case Problem():
            return error
        case SolverError():
            return Problem(error.code, error.message)
        case RequestValidationError():
            causes = (f"{item['loc'][-1]!r}: {explain([item])}." for item in error.errors())
            return Problem("invalid_request", " ".join(causes))
        case HTTPException():
            code = HTTPStatus(error.status_code).name.lower()
            detail = f"{error.detail}: {request.method} {request.scope['path']!r:.200}. See /docs."
            return Problem(code, detail, error.status_code, error.headers)
        case ClientDisconnect():
            return Problem("incomplete_request", "The upload stopped short. Send it again.", 400)
        case MemoryError():
            detail = "The request needs more memory than the service has. Ask for smaller arrays."
            return Problem("out_of_memory", detail)
        case RedisError() | OSError():
            log.warning("A request failed: %s: %s", type(error).__name__, error)
            part = "Redis" if isinstance(error, RedisError) else "Storage"
            detail = f"{part} is {'full' if is_full(error) else 'unavailable'}. Try again shortly."
            return Problem(f"{part.lower()}_unavailable", detail, 503, {"Retry-After": "2"})
        case _:
            return Problem("internal_error", "The service met a bug. Its log has the cause.", 500)
