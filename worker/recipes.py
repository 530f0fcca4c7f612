"""A job's recipe: the one that it runs under, and the one that it gives."""

import json
from collections.abc import Callable, Mapping
from typing import Any

from solvers.declaration.recipes import Recipe
from worker.blobs import Blobs
from worker.catalog import TASKS, offered
from worker.dataset import Dataset
from worker.job import Job, Order


def with_recipe(params: Mapping[str, Any], recipe: Recipe | None) -> dict[str, Any]:
    """Below the API, a recipe travels with the parameters."""
    return {**params, "recipe": recipe} if recipe else dict(params)


def params_of(blobs: Blobs, order: Order) -> dict[str, Any]:
    recipe = Recipe.read(json.loads(blobs.get(order.recipe))) if order.recipe else None
    return with_recipe(order.params, recipe)


def recipe_of(job: Job, output: Callable[[str], Dataset]) -> Recipe:
    """The recipe of a job that has succeeded, under any release. `output` loads one by name."""
    report = job.outcome.report
    assert report is not None
    solver = report.solver if job.solver in TASKS and report.solver else job.solver
    names = job.outcome.outputs.keys() & offered()[solver].inputs.keys()
    given = job.order.params | dict.fromkeys(job.order.inputs, True)
    arrays = {name: output(name).array for name in names}
    return Recipe.of(solver, given, report.chosen, report.metrics, arrays)
