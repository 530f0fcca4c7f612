"""Following, listing, stopping and removing jobs."""

from typing import Annotated, Literal

from fastapi import APIRouter, Query

from app.routes.context import BackendDep, Wait
from app.service import find_method
from app.views import JobPage, JobView
from worker.job import Status

router = APIRouter(prefix="/v1/jobs", tags=["jobs"])


@router.get("")
def list_jobs(
    backend: BackendDep,
    status: Status | Literal[""] = "",
    solver: str = "",
    limit: Annotated[int, Query(ge=1, le=1000)] = 50,
    cursor: Annotated[str, Query(pattern=r"^[0-9]{0,15}$")] = "",
) -> JobPage:
    """Jobs, newest first. A filter that is left blank matches every job."""
    jobs, before = backend.service.store.page(
        solver=find_method(solver, status=422).name if solver else None,
        status=status or None,
        limit=limit,
        before=int(cursor) if cursor else None,
    )
    next_cursor = None if before is None else str(before)
    return JobPage(jobs=[JobView.of(job) for job in jobs], next_cursor=next_cursor)


@router.get("/{job_id}")
async def get_job(job_id: str, backend: BackendDep, wait: Wait) -> JobView:
    """The job as it stands, with live progress."""
    return JobView.of(await backend.job(job_id, wait))


@router.post("/{job_id}/cancel")
def cancel_job(job_id: str, backend: BackendDep) -> JobView:
    """Stop the job. One that has already ended stays as it is."""
    return JobView.of(backend.service.cancel(job_id))


@router.delete("/{job_id}", status_code=204)
def delete_job(job_id: str, backend: BackendDep) -> None:
    """Stop the job, and remove it with its inputs and outputs."""
    backend.service.delete(job_id)
