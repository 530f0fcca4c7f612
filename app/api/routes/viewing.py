"""A job's images, as an interactive viewer reads them."""

from typing import Annotated, BinaryIO, Literal

from fastapi import APIRouter, Query, Response

from app.api.openapi import files
from app.api.routes.context import BackendDep
from app.api.routes.sending import spooled
from app.jobs.service import Service
from app.outputs.curves import Curves, Stretch, curves_of
from app.outputs.viewing import Cut, Overview, cut_out, overview
from worker.catalog import offered
from worker.dataset import Dataset
from worker.job import Job

router = APIRouter(prefix="/v1/jobs/{job_id}/views/{role}/{name}", tags=["downloads"])

Role = Literal["inputs", "outputs"]


@router.get("")
async def get_overview(job_id: str, role: Role, name: str, backend: BackendDep) -> Overview:
    """An image's sizes, its channels with their contrast, and its plane with the most signal."""
    job = await backend.job(job_id)
    declared = offered()[job.solver].outputs.get(name) if role == "outputs" else None
    is_components = declared is not None and declared.kind == "components"
    return await backend.heavy(
        lambda: overview(_load(backend.service, job, role, name), is_components)
    )


@router.get(
    "/values",
    response_class=Response,
    responses=files(),
)
async def get_values(
    job_id: str, role: Role, name: str, cut: Annotated[Cut, Query()], backend: BackendDep
) -> Response:
    """Part of a plane, as little-endian float32. `X-Shape` has its channels, rows and columns."""
    job = await backend.job(job_id)

    def write(file: BinaryIO) -> dict[str, str]:
        values = cut_out(_load(backend.service, job, role, name), cut)
        file.write(values.data)
        return {"X-Shape": ",".join(map(str, values.shape))}

    return await backend.heavy(spooled, write, "application/octet-stream")


@router.get("/curves")
async def get_curves(
    job_id: str, role: Role, name: str, stretch: Annotated[Stretch, Query()], backend: BackendDep
) -> Curves:
    """A signal's channels or a matrix's columns, for a plot. A long one keeps its extremes."""
    job = await backend.job(job_id)
    return await backend.heavy(lambda: curves_of(_load(backend.service, job, role, name), stretch))


def _load(service: Service, job: Job, role: Role, name: str) -> Dataset:
    return service.input(job, name) if role == "inputs" else service.output(job, name)
