"""What can be done to all the jobs that have a label."""

from collections.abc import AsyncGenerator
from typing import Annotated

from anyio import to_thread
from fastapi import APIRouter, Depends, Query, Response
from pydantic import BaseModel

from app.api.openapi import files
from app.api.routes.context import Backend, BackendDep, refuse_unknown_parameters
from app.api.routes.sending import Stream
from app.documents.labels import LABEL, MOST_LABELS, parsed_label
from app.documents.names import as_attachment
from app.documents.problems import Problem
from app.formats import WRITERS
from app.outputs.archive import ResultsZip
from app.outputs.export import find_writer
from worker.indexes import Labels

router = APIRouter(
    prefix="/v1/jobs", tags=["batches"], dependencies=[Depends(refuse_unknown_parameters)]
)


async def _labels(
    label: Annotated[list[str], Query(max_length=MOST_LABELS, description=LABEL)],
) -> Labels:
    return list(map(parsed_label, label))


LabelsDep = Annotated[Labels, Depends(_labels)]
Format = Annotated[
    str | None,
    Query(
        description="The extension of every result. By default each has that of its `url`.",
        json_schema_extra={"enum": [*WRITERS]},
    ),
]


class Count(BaseModel):
    """How many jobs the request has changed."""

    count: int


@router.post("/cancel")
def cancel_jobs(labels: LabelsDep, backend: BackendDep) -> Count:
    """Stop every job that has these labels. Those that have ended stay as they are."""
    return Count(count=backend.service.cancel_labelled(backend.owner, labels))


@router.delete("")
def delete_jobs(labels: LabelsDep, backend: BackendDep) -> Count:
    """Stop every job that has these labels, and remove it with its inputs and outputs."""
    return Count(count=backend.service.delete_labelled(backend.owner, labels))


@router.get("/results.zip", response_class=Response, responses=files("application/zip"))
async def get_results(labels: LabelsDep, backend: BackendDep, format: Format = None) -> Response:
    """The result of every job that has these labels, each named after its input.

    The member `no-result.json` lists the jobs that have none, with the cause.
    """
    if format:
        find_writer(format)
    ids = await to_thread.run_sync(backend.service.store.labelled, backend.owner, labels)
    name = "-".join([*(value for _, value in labels if value), "results.zip"])
    headers = {"Content-Disposition": as_attachment(name[-150:])}
    return Stream(_archive(ids[::-1], format, backend), "application/zip", headers)


async def _archive(
    ids: list[str], extension: str | None, backend: Backend
) -> AsyncGenerator[bytes]:
    """One result at a time is encoded, so neither memory nor the disk grows with the batch."""
    service, archive = backend.service, ResultsZip(extension)
    for job_id in ids:
        job = await to_thread.run_sync(service.store.get, job_id)
        if job is None:
            continue
        try:
            file = await backend.heavy(archive.encode, job, service.output)
        except Problem as problem:
            # A zip that breaks off is fetched again, but one that lacks a result is trusted.
            if problem.status >= 500:
                raise
            archive.pass_over(job, problem)
            continue
        with file:
            chunks = archive.add(job, file)
            while (chunk := await to_thread.run_sync(next, chunks, None)) is not None:
                yield chunk
    yield archive.finish()
