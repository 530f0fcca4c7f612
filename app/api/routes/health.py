"""Routes for supervisors and load balancers."""

from fastapi import APIRouter
from fastapi.responses import PlainTextResponse
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, generate_latest

from app.api.routes.context import BackendDep
from app.documents.problems import Problem

router = APIRouter(tags=["health"])

_COMPLAINTS = {
    "redis": "Redis does not answer.",
    "storage": "Storage is not writable.",
    "worker": "No worker has its kernels compiled yet.",
}


@router.get("/healthz")
async def alive() -> dict[str, str]:
    """The API process answers."""
    return {"status": "ok"}


@router.get("/readyz")
def ready(backend: BackendDep) -> dict[str, str]:
    """Redis, storage and a worker with compiled kernels are all there. Otherwise 503."""
    checks = backend.service.readiness()
    if complaints := [_COMPLAINTS[name] for name, passed in checks.items() if not passed]:
        raise Problem("not_ready", " ".join(complaints), 503, {"Retry-After": "1"})
    return {"status": "ready"}


@router.get("/metrics", response_class=PlainTextResponse)
def metrics(backend: BackendDep) -> PlainTextResponse:
    """The queue, the jobs that have ended and the workers, for Prometheus."""
    return PlainTextResponse(
        generate_latest(backend.service.metrics()), media_type=CONTENT_TYPE_PLAIN_0_0_4
    )
