"""A job's arrays, in the format that the extension asks for."""

import io
from collections.abc import Callable
from typing import Annotated, Any

from fastapi import APIRouter, Path, Response

from app.formats import WRITERS, FormatError, Selection
from app.mosaic import mosaic
from app.preview import render_preview
from app.problems import Problem
from app.routes.context import BackendDep
from app.service import find_method
from worker.calling import main_input
from worker.dataset import Dataset
from worker.job import Job

router = APIRouter(prefix="/v1/jobs/{job_id}", tags=["downloads"], default_response_class=Response)

Extension = Annotated[str, Path(json_schema_extra={"enum": [*WRITERS]})]

_MOST_DENSIFIED_BYTES = 1 << 28

_ANY_FILE: dict[int | str, Any] = {
    200: {"content": {writer.media_type: {} for writer in WRITERS.values()}}
}


@router.get("/outputs/{name}.{ext}", responses=_ANY_FILE)
async def get_output(job_id: str, name: str, ext: Extension, backend: BackendDep) -> Response:
    """An output. The answer is 409 until the job has succeeded."""
    job = await backend.job(job_id)

    def load(job: Job, name: str) -> Dataset:
        dataset = backend.service.output(job, name)
        drawn = ext == "png" and find_method(job.solver).outputs[name].kind == "dictionary"
        provenance = {
            "solver": job.solver,
            "job": job.id,
            "array": name,
            "params": job.order.params,
        }
        provenance["chosen"] = job.outcome.report.chosen if job.outcome.report else {}
        return (mosaic(dataset) if drawn else dataset).described(provenance=provenance)

    return await backend.heavy(_download, load, job, name, ext)


@router.get("/inputs/{name}.{ext}", responses=_ANY_FILE)
async def get_input(job_id: str, name: str, ext: Extension, backend: BackendDep) -> Response:
    """An input, as the service read it."""
    job = await backend.job(job_id)
    return await backend.heavy(_download, backend.service.input, job, name, ext)


@router.get("/preview.png", responses={200: {"content": {"image/png": {}}}})
async def get_preview(job_id: str, backend: BackendDep) -> Response:
    """The data and the result side by side, scaled to be visible."""
    job, service = await backend.job(job_id), backend.service

    def render() -> bytes:
        after = service.output(job, "result")
        before = service.input(job, main_input(job.order.inputs))
        return render_preview(before, after, find_method(job.solver).outputs["result"].kind)

    return Response(await backend.heavy(render), media_type="image/png")


def _download(load: Callable[[Job, str], Dataset], job: Job, name: str, ext: str) -> Response:
    dataset = load(job, name)
    if ext not in WRITERS:
        detail = f"There is no format {ext!r:.40}. Choose from: {', '.join(WRITERS)}."
        raise Problem("unknown_format", detail, 404)
    file = io.BytesIO()
    try:
        writer = WRITERS[ext]
        remarks = writer.write(file, dataset if writer.holds_sparse else _densify(dataset))
    except FormatError as error:
        raise Problem("unsuitable_format", f"{name!r} cannot be sent as {ext}. {error}") from None
    # By now both parts of the file name are known to be ours, not the client's.
    headers = {"Content-Disposition": f'attachment; filename="{name}.{ext}"', **remarks}
    return Response(file.getbuffer(), headers=headers, media_type=writer.media_type)


def _densify(dataset: Dataset) -> Dataset:
    try:
        return Selection(_MOST_DENSIFIED_BYTES).densify(dataset)
    except FormatError:
        raise FormatError("It is sparse, and too large to make dense. Ask for npz.") from None
