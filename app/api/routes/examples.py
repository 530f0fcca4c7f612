"""A generated problem for each task, to try the service without a file."""

import functools
import io
from typing import Any

import numpy as np
from fastapi import APIRouter, Response
from pydantic import BaseModel, Field

from app.documents.problems import Problem
from app.inputs.intake import find_method
from solvers.declaration import Example, suggest

router = APIRouter(prefix="/v1/solvers/{solver}/examples/{task}", tags=["solvers"])


class ExampleView(BaseModel):
    """A problem to submit."""

    title: str
    inputs: dict[str, str] = Field(description="The URL of each input's file.")
    params: dict[str, Any]


@router.get("")
def get_example(solver: str, task: str) -> ExampleView:
    """The example of one of a solver's tasks."""
    example = _example(solver, task)
    urls = {name: f"/v1/solvers/{solver}/examples/{task}/{name}.npy" for name in example.inputs}
    return ExampleView(title=example.title, inputs=urls, params=dict(example.params))


@router.get("/{name}.npy", response_class=Response)
def get_example_input(solver: str, task: str, name: str) -> Response:
    """One input of that example."""
    inputs, file = _example(solver, task).inputs, io.BytesIO()
    if name not in inputs:
        raise Problem(
            "input_not_found", f"The example has no {name!r:.80}. {suggest(name, inputs)}", 404
        )
    np.save(file, inputs[name])
    return Response(file.getvalue(), media_type="application/octet-stream")


@functools.cache
def _example(solver: str, name: str) -> Example:
    tasks = {task.name: task for task in find_method(solver).tasks}
    if name not in tasks:
        raise Problem(
            "not_found", f"{solver} has no task {name!r:.80}. {suggest(name, tasks)}", 404
        )
    return tasks[name].example()
