"""The route that takes a job, which every solver and every task has."""

from typing import Annotated

from fastapi import APIRouter, Header, Query, Request, Response

from app.api.openapi import submission_body
from app.api.routes.context import BackendDep, Wait, unknown_parameters
from app.documents.views import JobView, job_path
from app.inputs.receiving import receive_submission
from app.jobs.service import Terms
from solvers.declaration import Method

IdempotencyKey = Annotated[
    str | None, Header(description="Repeating a request with the same key returns the first job.")
]
TimeLimit = Annotated[
    float | None,
    Query(gt=0, description="The seconds that the job may run, within the service's limit."),
]
Tile = Annotated[
    int | None,
    Query(ge=16, description="Spread the job over the workers, in tiles of about this side."),
]


def add_submission_route(router: APIRouter, method: Method) -> None:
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
        tile: Tile = None,
    ) -> JobView:
        service, traces = (
            backend.service,
            (getattr(request.state, "request_id", None), unknown_parameters(request)),
        )
        terms = Terms(backend.owner, idempotency_key, time_limit, tile, *traces)
        async with receive_submission(request, service.settings, service.sandbox) as parse:
            job = await backend.heavy(lambda: service.submit(method, parse(), terms))
        if wait:
            job = await backend.job(job.id, wait)
            response.status_code = 201 if job.status.ended else 202
        response.headers["Location"] = job_path(job, backend.root)
        return JobView.of(job, backend.root)
