"""Following, listing, stopping and removing jobs."""

from typing import Annotated, Any

from fastapi import APIRouter, Query, Request, Response
from fastapi.responses import JSONResponse
from pydantic import BaseModel, Field, model_validator

from app.api.routes.context import Backend, BackendDep, Wait, unknown_parameters
from app.documents.labels import LABEL, MOST_LABELS, parsed_label
from app.documents.problems import Problem
from app.documents.views import JobPage, JobView
from app.inputs.intake import find_method
from app.jobs.endings import ANY
from solvers.compute import allowance
from solvers.declaration.recipes import RecipeDocument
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
    label: list[str] = Field([], max_length=MOST_LABELS, description=LABEL)
    ended_after: str | None = Field(
        None,
        pattern=r"^([0-9]{1,16}|now)$",
        description="Asks for the feed of endings: from the beginning with `0`, from the present "
        "with `now`, or on from an answer's `next_cursor`. `Prefer: wait` waits for the next.",
    )

    @model_validator(mode="before")
    @classmethod
    def _drop_blanks(cls, query: dict[str, Any]) -> dict[str, Any]:
        return {name: value for name, value in query.items() if value not in ("", [""])}


@router.get("")
async def list_jobs(
    request: Request, query: Annotated[JobQuery, Query()], backend: BackendDep, wait: Wait
) -> JobPage:
    """Jobs, newest first; or with `ended_after`, in the order in which they ended."""
    if query.solver and query.solver not in TASKS:
        find_method(query.solver, status=422)
    if query.ended_after and query.cursor:
        detail = (
            "In the feed of endings, `next_cursor` goes into `ended_after`. Leave out `cursor`."
        )
        raise Problem("invalid_request", detail)

    async def fetch() -> JobPage:
        page = await backend.heavy(_page, query, backend)
        # Each look goes on from the last, so that a long wait passes no ending twice.
        query.ended_after = query.ended_after and page.next_cursor
        return page

    seconds = wait if query.ended_after else 0
    page = await backend.endings.wait(ANY, fetch, lambda page: bool(page.jobs), seconds)
    return page.model_copy(update={"warnings": unknown_parameters(request)})


def _page(query: JobQuery, backend: Backend) -> JobPage:
    allowance.borrow(query.limit * _RECORD_BYTES)
    store, owner = backend.service.store, backend.owner
    filters: dict[str, Any] = query.model_dump(include={"solver", "status", "limit"})
    filters["labels"] = list(map(parsed_label, query.label))
    place: int | None
    if query.ended_after:
        after = None if query.ended_after == "now" else int(query.ended_after)
        jobs, place = store.endings(owner, after=after, **filters)
    else:
        jobs, place = store.page(
            owner, before=int(query.cursor) if query.cursor else None, **filters
        )
    views = [JobView.of(job, backend.root) for job in jobs]
    return JobPage(jobs=views, next_cursor=None if place is None else str(place))


@router.get("/{job_id}")
async def get_job(job_id: str, backend: BackendDep, wait: Wait) -> JobView:
    """The job as it stands, with live progress."""
    return JobView.of(await backend.job(job_id, wait), backend.root)


@router.get("/{job_id}/recipe", response_model=RecipeDocument)
async def get_recipe(job_id: str, backend: BackendDep) -> Response:
    """What treats other data as this job's were. The answer is 409 until it has succeeded."""
    job = await backend.job(job_id)
    return await backend.heavy(lambda: JSONResponse(backend.service.recipe(job)))


@router.post("/{job_id}/cancel")
def cancel_job(job_id: str, backend: BackendDep) -> JobView:
    """Stop the job. One that has already ended stays as it is."""
    return JobView.of(backend.service.cancel(backend.owner, job_id), backend.root)


@router.delete("/{job_id}", status_code=204)
def delete_job(job_id: str, backend: BackendDep) -> None:
    """Stop the job, and remove it with its inputs and outputs."""
    backend.service.delete(backend.owner, job_id)
