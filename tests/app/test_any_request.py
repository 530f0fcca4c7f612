"""Whatever a method's schema allows, on any data, ends in a finite result or a clear refusal."""

import itertools
import os
import random
import warnings

import numpy as np
import pytest

from app import formats
from app.documents.problems import Problem
from app.inputs.intake import take_in
from app.inputs.sizing import Room
from app.inputs.submission import Submission
from solvers.errors import SolverError
from worker.calling import solve
from worker.catalog import offered
from worker.job import Outcome
from worker.settings import Settings

# A longer search sets this to a larger number.
DRAWS = int(os.getenv("ANY_REQUEST_DRAWS", "60"))
NUMBERS = [0, 1e-300, 1e-40, 1e-6, 0.3, 0.5, 1, 1.5, 2, 7, 1e6, 1e40, 1e300]
COUNTS = [0, 1, 2, 3, 5, 16, 10**9, 10**30]
MEMORY, MOST_REPORTS = 10**9, 60


def value_for(schema, root, chance):
    """Any value that fits, and mostly one at the edge of what is allowed."""
    if "$ref" in schema:
        return value_for(root["$defs"][schema["$ref"].rpartition("/")[2]], root, chance)
    if options := schema.get("anyOf") or schema.get("oneOf"):
        return value_for(chance.choice([o for o in options if o != {"type": "null"}]), root, chance)
    if "enum" in schema or "const" in schema:
        return chance.choice(schema.get("enum") or [schema["const"]])
    match schema.get("type"):
        case "boolean":
            return chance.random() < 0.5
        case "number" | "integer" as kind:
            sizes = NUMBERS if kind == "number" else COUNTS
            ends = [schema[name] for name in ("minimum", "maximum") if name in schema]
            return chance.choice(
                [
                    n
                    for n in (*sizes, *sizes, *(-size for size in sizes), *ends)
                    if schema.get("minimum", n) <= n <= schema.get("maximum", n)
                    and n > schema.get("exclusiveMinimum", -np.inf)
                    and n < schema.get("exclusiveMaximum", np.inf)
                ]
            )
        case "array":
            count = min(schema.get("minItems", 0) + chance.randrange(3), schema.get("maxItems", 9))
            items = schema.get("prefixItems") or [schema.get("items", {})] * count
            return [value_for(item, root, chance) for item in items]
        case "object":
            return {
                name: value_for(member, root, chance)
                for name, member in schema.get("properties", {}).items()
                if name in schema.get("required", ()) or chance.random() < 0.6
            }
    return chance.choice(NUMBERS)


def degenerate(array, chance):
    lone = (np.arange(array.size) == array.size // 2).reshape(array.shape)
    inner = np.pad(np.ones([max(n - 2, 0) for n in array.shape]), 1)[*map(slice, array.shape)]
    return chance.choice(
        [
            lambda: 0 * array,
            lambda: 0 * array + 7,
            lambda: -array,
            lambda: 1e-60 * array,
            lambda: 1e60 * array,
            lambda: 1e300 / np.abs(array).max() * array,
            lambda: array + 1e12,
            lambda: 1.0 * (array > np.median(array)),
            lambda: 1.0 * lone,
            lambda: np.where(lone, 1e30, array),
            lambda: np.where(lone, array, np.nan),
            lambda: np.where(inner, array, -3.4e38),
            lambda: array[..., :1],
            lambda: array[:1],
            lambda: array[*[slice(3)] * array.ndim],
            lambda: np.broadcast_to(array[:1], array.shape),
        ]
    )()


def request_for(name, inputs, seed):
    chance = random.Random(f"{name} {seed}")
    schema = offered()[name].parameters.model_json_schema()
    names = chance.sample(sorted(schema["properties"]), chance.choice([0, 1, 1, 2, 3]))
    params = {own: value_for(schema["properties"][own], schema, chance) for own in names}
    inputs = {role: np.array(array, float) for role, array in inputs.items()}
    if "psf_model" in params or chance.random() < 0.15:
        inputs.pop("psf", None)
    if not params or chance.random() < 0.4:
        role = chance.choice([*inputs, next(iter(inputs))])
        inputs[role] = degenerate(inputs[role], chance)
    return inputs, params


def carry_out(name, inputs, params):
    """The steps that the API and a worker take, with a limit on the iterations."""
    method, room, reports = offered()[name], Room(MEMORY, MEMORY, None), itertools.count()
    with warnings.catch_warnings(action="ignore"):
        intake = take_in(
            method, Submission(inputs, params, {}), Settings(), formats.read, None, room
        )
        if not intake.split:
            outcome, outputs = solve(
                method, intake.inputs, params, lambda _: next(reports) > MOST_REPORTS
            )
            Outcome.model_validate_json(outcome.model_dump_json())
            has_gaps = not (np.abs(inputs.get("data", 0)) < 3.39e38).all()
            assert has_gaps or np.isfinite(outputs["result"].array).all()


def small_inputs(name):
    method = offered()[name]
    return {
        role: array[..., :32, :40]
        if method.inputs[role].kind in ("image", "companion") and role != "psf" and array.ndim > 1
        else array
        for role, array in method.example().inputs.items()
    }


@pytest.mark.parametrize("name", offered())
def test_any_request_gives_a_finite_result_or_a_refusal(name):
    inputs, solved = small_inputs(name), 0
    for seed in range(DRAWS):
        own, params = request_for(name, inputs, seed)
        try:
            carry_out(name, own, params)
            solved += 1
        except (SolverError, Problem):
            continue
        except Exception as error:
            error.add_note(f"Seed {seed}, with the parameters {params}")
            raise
    assert solved > DRAWS / 4
