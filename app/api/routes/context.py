"""What routes are given: the service, ways to call it without blocking, and `Prefer`."""

import functools
import itertools
import json
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Annotated, ParamSpec, TypeVar

from anyio import to_thread
from fastapi import Depends, Header, Request, params
from fastapi.dependencies.utils import get_flat_params

from app.api.budget import Budget
from app.documents.problems import Problem
from app.jobs.endings import Endings
from app.jobs.service import Service
from solvers.declaration import suggest
from worker.job import Job, Message

P = ParamSpec("P")
T = TypeVar("T")

MAX_WAIT = 60


@dataclass(frozen=True)
class Backend:
    """The state of one API process, as one caller may use it.

    Attributes:
        root: The prefix of every path, as the caller sees it.
    """

    service: Service
    endings: Endings
    budget: Budget
    owner: str = ""
    root: str = ""

    async def job(self, job_id: str, wait: float = 0) -> Job:
        """The job, once it has ended or `wait` seconds have passed."""
        fetch = functools.partial(to_thread.run_sync, self.service.get, self.owner, job_id)
        return await self.endings.wait(job_id, fetch, lambda job: job.status.ended, wait)

    async def heavy(self, work: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        """Decode or encode within the memory budget. `work` may be begun more than once."""
        return await self.budget.run(functools.partial(work, *args, **kwargs))


async def _backend(request: Request) -> Backend:
    backend: Backend = request.state.backend
    owner = getattr(request.state, "owner", "")
    return replace(backend, owner=owner, root=request.scope.get("root_path", ""))


async def _wait(
    request: Request,
    prefer: Annotated[
        str | None,
        Header(description=f"`wait=N` holds the answer for up to N s, at most {MAX_WAIT}."),
    ] = None,
) -> float:
    # The header may come several times, but a generator of clients accepts no list there.
    preferences = ",".join(request.headers.getlist("prefer")) if prefer else ""
    # RFC 7240: a preference that is not understood is ignored, not refused.
    match = re.search(r'(?:^|,)\s*wait\s*=\s*"?([0-9]+\.?[0-9]*)', preferences, re.I)
    return min(float(match[1]), MAX_WAIT) if match else 0


BackendDep = Annotated[Backend, Depends(_backend)]
Wait = Annotated[float, Depends(_wait)]


def unknown_parameters(request: Request) -> list[Message]:
    """A warning for the query parameters that the route does not have."""
    sent = request.query_params.keys()
    known = _query_parameters(request) if sent else []
    return [
        Message(
            code="unknown_query_parameter",
            message=f"The query parameter {name!a:.80} is not known here, and was ignored. "
            + (suggest(name, known) if known else "This route has none."),
        )
        for name in itertools.islice((name for name in sent if name not in known), 5)
    ]


async def note_unknown_parameters(request: Request) -> None:
    """Earlier releases ignored them, so they are accepted, and named in the header `Warning`."""
    for warning in unknown_parameters(request):
        header = "Warning", f"299 recon {json.dumps(warning.message)}"
        getattr(request.state, "headers", []).append(header)


async def refuse_unknown_parameters(request: Request) -> None:
    """Where a request acts on many jobs, a mistyped filter must not widen it."""
    for warning in unknown_parameters(request):
        raise Problem("invalid_request", warning.message.replace(", and was ignored", ""))


def _query_parameters(request: Request) -> list[str]:
    fields = get_flat_params(request.scope["route"].dependant)
    # The fields of a model of the query are plain ones.
    others = (params.Path, params.Header, params.Cookie)
    return [field.alias for field in fields if not isinstance(field.field_info, others)]
