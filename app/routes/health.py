"""Routes for supervisors and load balancers."""

from fastapi import APIRouter

from app.problems import Problem
from app.routes.context import BackendDep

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
