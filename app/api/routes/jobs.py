"""Following, listing, stopping and removing jobs."""

from typing import Annotated, Any, BinaryIO

from fastapi import APIRouter, Query, Request, Response
from fastapi.responses import JSONResponse
from pydantic import BaseModel, Field, model_validator

from app.api.routes.context import Backend, BackendDep, Wait, unknown_parameters
from app.api.routes.sending import spooled
from app.documents.labels import LABEL, MOST_LABELS, parsed_label
from app.documents.problems import Problem
from app.documents.views import JobPage, JobView
from app.inputs.intake import find_method
from app.jobs.endings import ANY
from solvers.compute import allowance
from solvers.declaration.recipes import RecipeDocument
from worker.catalog import TASKS
from worker.job import Status
from worker.store import FETCHED_AT_ONCE

router = APIRouter(prefix="/v1/jobs", tags=["jobs"])

# A record that has been decoded, and encoded again, takes up to this many times its text.
_DECODED = 40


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


@router.get("", response_model=JobPage)
async def list_jobs(
    request: Request, query: Annotated[JobQuery, Query()], backend: BackendDep, wait: Wait
) -> Response:
    """Jobs, newest first; or with `ended_after`, in the order in which they ended."""
    if query.solver and query.solver not in TASKS:
        find_method(query.solver, status=422)
    if query.ended_after and query.cursor:
        detail = (
            "In the feed of endings, `next_cursor` goes into `ended_after`. Leave out `cursor`."
        )
        raise Problem("invalid_request", detail)

    async def fetch() -> tuple[Response, bool]:
        page = JobPage(jobs=[], next_cursor=None, warnings=unknown_parameters(request))
        response, count = await backend.heavy(_page, query, page, backend)
        # Each look goes on from the last, so that a long wait passes no ending twice.
        query.ended_after = query.ended_after and page.next_cursor
        return response, bool(count)

    seconds = wait if query.ended_after else 0
    return (await backend.endings.wait(ANY, fetch, lambda found: found[1], seconds))[0]


def _page(query: JobQuery, page: JobPage, backend: Backend) -> tuple[Response, int]:
    """The `page` with its cursor and its jobs, which are encoded one by one; and their number."""
    allowance.borrow(_DECODED * FETCHED_AT_ONCE)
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
    page.next_cursor, count = None if place is None else str(place), 0

    def write(file: BinaryIO) -> dict[str, str]:
        nonlocal count
        before, after = page.model_dump_json().encode().split(b"[", 1)
        file.write(before + b"[")
        for count, job in enumerate(jobs, 1):
            file.write(
                b"," * (count > 1) + JobView.of(job, backend.root).model_dump_json().encode()
            )
        file.write(after)
        return {}

    return spooled(write, "application/json", is_mostly_small=True), count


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
