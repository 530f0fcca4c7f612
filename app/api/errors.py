"""Answers every error with a problem document."""

import logging
from http import HTTPStatus

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from redis import RedisError
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect

from app.documents.problems import MEDIA_TYPE, Problem
from solvers.declaration.complaints import explain
from solvers.errors import SolverError
from worker.machine import is_full

log = logging.getLogger(__name__)


def response_to(problem: Problem) -> Response:
    body = problem.document().model_dump_json()
    return Response(body, problem.status, problem.headers, MEDIA_TYPE)


def answer_errors_with_problems(app: FastAPI) -> None:
    """Install the handlers. Starlette still logs an exception that only the last one matches."""

    async def handle(request: Request, error: Exception) -> Response:
        return response_to(_as_problem(request, error))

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
