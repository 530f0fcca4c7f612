"""The tasks, each of which picks a method, and a submission route for each."""

from fastapi import APIRouter

from app.api.routes.submission import add_submission_route
from app.documents.views import SolverView, TaskCatalog
from app.inputs.intake import find_task
from worker.catalog import TASKS

router = APIRouter(prefix="/v1/tasks", tags=["tasks"])


@router.get("")
async def list_tasks() -> TaskCatalog:
    """Every task, with its inputs, outputs and parameters."""
    return TaskCatalog(tasks=[SolverView.of(task) for task in TASKS.values()])


@router.get("/{task}")
async def get_task(task: str) -> SolverView:
    """One task's inputs, outputs and parameters."""
    return SolverView.of(find_task(task))


for _task in TASKS.values():
    add_submission_route(router, _task)


@router.post("/{task}/jobs", include_in_schema=False)
async def refuse_unknown_task(task: str) -> None:
    """Matches only a name that no route above has, to answer with the names that exist."""
    find_task(task)
