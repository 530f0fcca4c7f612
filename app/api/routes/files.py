"""Says what a file holds, so that a client can ask its user the right questions."""

from fastapi import APIRouter, Request

from app.api.routes.context import BackendDep
from app.inputs.inspection import Contents, inspect_files
from app.inputs.receiving import receive_submission

router = APIRouter(prefix="/v1/files", tags=["files"])

_PARTS = {"type": "object", "properties": {"data": {"type": "string", "format": "binary"}}}
_BODY = {"required": True, "content": {"multipart/form-data": {"schema": _PARTS}}}


@router.post("/inspect", openapi_extra={"requestBody": _BODY})
async def inspect(request: Request, backend: BackendDep) -> dict[str, Contents]:
    """What each part holds. The parts and `read` are those of a submission. Nothing is stored."""
    service = backend.service
    async with receive_submission(request, service.settings, service.sandbox) as parse:
        return await backend.heavy(
            lambda: inspect_files(parse(), service.settings, service.sandbox.read)
        )
