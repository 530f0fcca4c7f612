"""The catalog, and a submission route for each solver in it."""

from typing import Annotated

from fastapi import APIRouter, Header, Query, Request, Response

from app.api.openapi import submission_body
from app.api.routes.context import BackendDep, Wait
from app.documents.views import Catalog, JobView, SolverView, job_path
from app.inputs.intake import find_method
from app.inputs.submission import receive_submission
from app.jobs.service import Terms
from solvers.declaration import Method
from worker.catalog import CATALOG

router = APIRouter(prefix="/v1/solvers", tags=["solvers"])

IdempotencyKey = Annotated[
    str | None, Header(description="Repeating a request with the same key returns the first job.")
]
TimeLimit = Annotated[
    float | None,
    Query(gt=0, description="The seconds that the job may run, within the service's limit."),
]


@router.get("")
async def list_solvers() -> Catalog:
    """Every solver, with its inputs, outputs and parameters."""
    return Catalog(solvers=[SolverView.of(method) for method in CATALOG.values()])


@router.get("/{solver}")
async def get_solver(solver: str) -> SolverView:
    """One solver's inputs, outputs and parameters."""
    return SolverView.of(find_method(solver))


def _add_submission_route(method: Method) -> None:
    @router.post(
        f"/{method.name}/jobs",
        name=f"submit_{method.name.replace('-', '_')}",
        summary=method.title,
        description=method.summary,
        status_code=202,
        response_description="The job is accepted.",
        responses={201: {"model": JobView, "description": "The job ended during the wait."}},
        openapi_extra={"requestBody": submission_body(method)},
    )
    async def submit(
        request: Request,
        response: Response,
        backend: BackendDep,
        wait: Wait,
        idempotency_key: IdempotencyKey = None,
        time_limit: TimeLimit = None,
    ) -> JobView:
        service = backend.service
        async with receive_submission(request, service.settings, service.sandbox) as submission:
            job = await backend.heavy(
                service.submit,
                method,
                submission,
                Terms(backend.owner, idempotency_key, time_limit),
            )
        # Decoded JSON can be large, and the wait long.
        del submission
        if wait:
            job = await backend.job(job.id, wait)
            response.status_code = 201 if job.status.ended else 202
        response.headers["Location"] = job_path(job)
        return JobView.of(job)


for _method in CATALOG.values():
    _add_submission_route(_method)


@router.post("/{solver}/jobs", include_in_schema=False)
async def refuse_unknown_solver(solver: str) -> None:
    """Matches only a name that no route above has, to answer with the names that exist."""
    find_method(solver)
