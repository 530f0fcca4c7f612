"""What routes are given: the service, ways to call it without blocking, and `Prefer`."""

import functools
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Annotated, ParamSpec, TypeVar

from anyio import to_thread
from fastapi import Depends, Header, Request

from app.api.budget import Budget
from app.jobs.endings import Endings
from app.jobs.service import Service
from worker.job import Job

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
        return await (self.endings.wait(job_id, fetch, wait) if wait else fetch())

    async def heavy(self, work: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        """Decode or encode within the memory budget. `work` may be begun more than once."""
        return await self.budget.run(functools.partial(work, *args, **kwargs))


async def _backend(request: Request) -> Backend:
    backend: Backend = request.state.backend
    owner = getattr(request.state, "owner", "")
    return replace(backend, owner=owner, root=request.scope.get("root_path", ""))


async def _wait(
    prefer: Annotated[
        list[str] | None,
        Header(description=f"`wait=N` holds the answer until the job ends, up to {MAX_WAIT} s."),
    ] = None,
) -> float:
    # RFC 7240: a preference that is not understood is ignored, not refused.
    match = re.search(r'(?:^|,)\s*wait\s*=\s*"?([0-9]+\.?[0-9]*)', ",".join(prefer or ()), re.I)
    return min(float(match[1]), MAX_WAIT) if match else 0


BackendDep = Annotated[Backend, Depends(_backend)]
Wait = Annotated[float, Depends(_wait)]
