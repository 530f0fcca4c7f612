"""Puts the HTTP application together, and runs it."""

import asyncio
import contextlib
from collections.abc import AsyncIterator
from pathlib import Path

import uvicorn
from fastapi import Depends, FastAPI
from fastapi.responses import FileResponse
from fastapi.staticfiles import StaticFiles
from fastapi_offline import FastAPIOffline

import recon
from app.api.access import Access
from app.api.budget import Budget
from app.api.errors import answer_errors_with_problems
from app.api.lobby import Lobby
from app.api.openapi import complete_document, problem_responses
from app.api.proxy import BehindProxy
from app.api.routes import (
    batches,
    downloads,
    examples,
    files,
    health,
    jobs,
    solvers,
    tasks,
    viewing,
)
from app.api.routes.context import Backend, note_unknown_parameters
from app.api.tracing import Tracing
from app.jobs.endings import Endings
from app.jobs.service import Service
from worker.redis_link import check_server
from worker.settings import Settings

_STATIC = Path(__file__).parents[1] / "static"
_POLICY = "default-src 'self'; img-src 'self' blob:; frame-ancestors 'none'; base-uri 'none'"


def create_app(settings: Settings) -> FastAPI:
    """The application. It starts without Redis, and answers 503 until that is there."""
    service, budget = Service(settings), Budget(settings.api_memory)

    @contextlib.asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[dict[str, Backend]]:
        endings = Endings(settings.require_redis_url())
        with contextlib.closing(service), service.reaper:
            async with asyncio.TaskGroup() as group:
                listener = group.create_task(endings.listen())
                yield {"backend": Backend(service, endings, budget)}
                listener.cancel()

    app = FastAPIOffline(
        title="recon",
        summary="Image and signal reconstruction",
        version=recon.__version__,
        redoc_url=None,
        lifespan=lifespan,
        responses=problem_responses(),
        generate_unique_id_function=lambda route: route.name,
        dependencies=[Depends(note_unknown_parameters)],
    )
    answer_errors_with_problems(app)
    # The last one sees a request first.
    app.add_middleware(Lobby, capacity=budget.lobby)
    app.add_middleware(Access, settings=settings)
    app.add_middleware(BehindProxy, root_path=settings.root_path)
    for routes in (tasks, batches, jobs, solvers, examples, downloads, viewing, files, health):
        app.include_router(routes.router)

    app.mount("/static", StaticFiles(directory=_STATIC))

    @app.get("/", include_in_schema=False)
    async def home() -> FileResponse:
        return FileResponse(_STATIC / "index.html", headers={"Content-Security-Policy": _POLICY})

    complete_document(app, needs_key=bool(settings.api_keys))
    return app


def run_api(settings: Settings) -> None:
    """Serve until told to stop."""
    settings.require_safe_address()
    check_server(settings.require_redis_url())
    uvicorn.run(
        # Outside the application, so that its answer to a bug has an id too.
        Tracing(create_app(settings)),
        host=settings.host,
        port=settings.port,
        # Hosting platforms set WEB_CONCURRENCY, which would multiply the memory budget.
        workers=1,
        log_config=None,
        access_log=False,
        # A request that waits on a job would otherwise hold up a stop for a minute.
        timeout_graceful_shutdown=2,
    )
