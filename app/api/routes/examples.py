"""A generated problem for each task, to try the service without a file."""

import functools
import io
from typing import Any

import numpy as np
from fastapi import APIRouter, Response
from pydantic import BaseModel, Field

from app.api.openapi import files
from app.api.routes.context import BackendDep
from app.documents.problems import Problem
from app.inputs.intake import find_method, find_task
from solvers.declaration import Example, suggest
from worker.catalog import offered

router = APIRouter(prefix="/v1")


class ExampleView(BaseModel):
    """A problem to submit."""

    title: str
    inputs: dict[str, str] = Field(description="The URL of each input's file.")
    params: dict[str, Any]


@router.get("/tasks/{task}/example", tags=["tasks"])
def get_task_example(task: str, backend: BackendDep) -> ExampleView:
    """A generated problem for a task."""
    return _view(_example(find_task(task).name, task), f"{backend.root}/v1/tasks/{task}/example")


@router.get(
    "/tasks/{task}/example/{name}.npy", response_class=Response, responses=files(), tags=["tasks"]
)
def get_task_example_input(task: str, name: str) -> Response:
    """One input of that example."""
    return _input(_example(find_task(task).name, task), name)


@router.get("/solvers/{solver}/examples/{task}", tags=["solvers"])
def get_example(solver: str, task: str, backend: BackendDep) -> ExampleView:
    """The example of one of a solver's uses."""
    return _view(
        _example(find_method(solver).name, task),
        f"{backend.root}/v1/solvers/{solver}/examples/{task}",
    )


@router.get(
    "/solvers/{solver}/examples/{task}/{name}.npy",
    response_class=Response,
    responses=files(),
    tags=["solvers"],
)
def get_example_input(solver: str, task: str, name: str) -> Response:
    """One input of that example."""
    return _input(_example(find_method(solver).name, task), name)


def _view(example: Example, path: str) -> ExampleView:
    urls = {name: f"{path}/{name}.npy" for name in example.inputs}
    return ExampleView(title=example.title, inputs=urls, params=dict(example.params))


def _input(example: Example, name: str) -> Response:
    if name not in example.inputs:
        detail = f"The example has no {name!r:.80}. {suggest(name, example.inputs)}"
        raise Problem("input_not_found", detail, 404)
    np.save(file := io.BytesIO(), example.inputs[name])
    return Response(file.getvalue(), media_type="application/octet-stream")


@functools.cache
def _example(solver: str, name: str) -> Example:
    tasks = {task.name: task for task in offered()[solver].tasks}
    if name not in tasks:
        detail = f"{solver} has no task {name!r:.80}. {suggest(name, tasks)}"
        raise Problem("not_found", detail, 404)
    return tasks[name].example()
