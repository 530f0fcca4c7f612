"""Following, listing, stopping and removing jobs."""

from typing import Annotated, Any

from fastapi import APIRouter, Query
from pydantic import BaseModel, Field, model_validator

from app.api.routes.context import Backend, BackendDep, Wait
from app.documents.views import JobPage, JobView
from app.inputs.intake import find_method
from solvers.compute import allowance
from worker.catalog import TASKS
from worker.job import Status

router = APIRouter(prefix="/v1/jobs", tags=["jobs"])

# A record with a long FITS header for each of its arrays, as text and decoded.
_RECORD_BYTES = 200_000


class JobQuery(BaseModel):
    """Which jobs to list. A field that is left blank counts as absent."""

    status: Status | None = None
    solver: str | None = None
    limit: int = Field(50, ge=1, le=1000)
    cursor: str | None = Field(None, pattern=r"^[0-9]{1,15}$")

    @model_validator(mode="before")
    @classmethod
    def _drop_blanks(cls, query: dict[str, Any]) -> dict[str, Any]:
        return {name: value for name, value in query.items() if value != ""}


@router.get("")
async def list_jobs(query: Annotated[JobQuery, Query()], backend: BackendDep) -> JobPage:
    """Jobs, newest first."""
    if query.solver and query.solver not in TASKS:
        find_method(query.solver, status=422)
    return await backend.heavy(_page, query, backend)


def _page(query: JobQuery, backend: Backend) -> JobPage:
    allowance.borrow(query.limit * _RECORD_BYTES)
    jobs, before = backend.service.store.page(
        backend.owner,
        solver=query.solver,
        status=query.status,
        limit=query.limit,
        before=int(query.cursor) if query.cursor else None,
    )
    next_cursor = None if before is None else str(before)
    return JobPage(jobs=[JobView.of(job, backend.root) for job in jobs], next_cursor=next_cursor)


@router.get("/{job_id}")
async def get_job(job_id: str, backend: BackendDep, wait: Wait) -> JobView:
    """The job as it stands, with live progress."""
    return JobView.of(await backend.job(job_id, wait), backend.root)


@router.post("/{job_id}/cancel")
def cancel_job(job_id: str, backend: BackendDep) -> JobView:
    """Stop the job. One that has already ended stays as it is."""
    return JobView.of(backend.service.cancel(backend.owner, job_id), backend.root)


@router.delete("/{job_id}", status_code=204)
def delete_job(job_id: str, backend: BackendDep) -> None:
    """Stop the job, and remove it with its inputs and outputs."""
    backend.service.delete(backend.owner, job_id)
