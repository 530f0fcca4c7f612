"""A job's arrays, in the format that the extension asks for, and pictures of them."""

from collections.abc import Callable
from typing import Annotated, BinaryIO, Literal

from fastapi import APIRouter, Path, Query, Response

from app.api.openapi import files
from app.api.routes.context import BackendDep
from app.api.routes.sending import spooled
from app.documents.names import as_attachment, download_name
from app.formats import WRITERS
from app.formats.format import Remarks
from app.jobs.service import Service
from app.outputs.export import export, export_output, find_writer
from app.outputs.preview import render_panel, render_preview
from worker.calling import main_input
from worker.catalog import TASKS, offered
from worker.dataset import Dataset
from worker.job import Job

router = APIRouter(prefix="/v1/jobs/{job_id}", tags=["downloads"], default_response_class=Response)

Extension = Annotated[str, Path(json_schema_extra={"enum": [*WRITERS]})]

_PICTURE = files("image/png")
_ANY_FILE = files(*(writer.media_type for writer in WRITERS.values()))


@router.get("/outputs/{name}.{ext}", responses=_ANY_FILE)
async def get_output(job_id: str, name: str, ext: Extension, backend: BackendDep) -> Response:
    """An output. The answer is 409 until the job has succeeded."""
    job, (name, ext) = await backend.job(job_id), _split(name, ext)

    def write(file: BinaryIO) -> Remarks:
        return export_output(file, job, name, backend.service.output(job, name), ext)

    # Scripts rely on the plain names of a solver's downloads.
    filename = download_name(job, name, ext) if job.solver in TASKS else f"{name}.{ext}"
    return await backend.heavy(_attachment, write, filename, ext)


@router.get("/inputs/{name}.{ext}", responses=_ANY_FILE)
async def get_input(job_id: str, name: str, ext: Extension, backend: BackendDep) -> Response:
    """An input, as the service read it."""
    name, ext = _split(name, ext)

    def write(file: BinaryIO) -> Remarks:
        job = backend.service.get(backend.owner, job_id)
        return export(file, name, backend.service.input(job, name), ext)

    return await backend.heavy(_attachment, write, f"{name}.{ext}", ext)


@router.get("/preview.png", responses=_PICTURE)
async def get_preview(job_id: str, backend: BackendDep) -> Response:
    """The data and the result side by side, scaled to be visible."""
    job = await backend.job(job_id)

    def write(file: BinaryIO) -> Remarks:
        file.write(render_preview(*_pair(backend.service, job)))
        return {}

    return await backend.heavy(spooled, write, "image/png")


@router.get("/panels/{side}.png", responses=_PICTURE)
async def get_panel(
    job_id: str,
    side: Literal["before", "after"],
    backend: BackendDep,
    plane: Annotated[
        int | None, Query(ge=0, description="Counts slices, channels and times together.")
    ] = None,
) -> Response:
    """One plane of the data or of the result at full size, on a scale that the two share."""
    job = await backend.job(job_id)

    def write(file: BinaryIO) -> Remarks:
        picture, facts = render_panel(*_pair(backend.service, job), side, plane)
        file.write(picture)
        return facts

    return await backend.heavy(spooled, write, "image/png")


def _split(name: str, ext: str) -> tuple[str, str]:
    """An extension may have two parts, as `zarr.zip` does, and the route splits at the last dot."""
    name, _, ext = f"{name}.{ext}".partition(".")
    return name, ext


def _pair(service: Service, job: Job) -> tuple[Dataset, Dataset, str]:
    method, after = offered()[job.solver], service.output(job, "result")
    before = service.input(job, main_input(method, job.order.inputs))
    return before, after, method.outputs["result"].kind


def _attachment(write: Callable[[BinaryIO], Remarks], filename: str, ext: str) -> Response:
    disposition = {"Content-Disposition": as_attachment(filename)}
    return spooled(lambda file: {**disposition, **write(file)}, find_writer(ext).media_type)
