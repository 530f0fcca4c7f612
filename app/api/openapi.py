"""The parts of the OpenAPI document that FastAPI cannot derive.

Submissions are parsed by hand, so that one route takes both kinds of body. Their schemas come from
the same declarations that check them.
"""

from typing import Any

from fastapi import FastAPI
from pydantic.json_schema import models_json_schema

from app.documents.problems import MEDIA_TYPE, ProblemDocument
from app.inputs.reading import ReadOptions
from solvers.declaration import Method

Schema = dict[str, Any]

_REFERENCE = {"type": "string", "pattern": "^job:[^/]+/((in|out)puts/)?[^/]+$"}
_SHARED = "#/components/schemas/{model}"
_FILE = {"type": "string", "format": "binary"}
_LISTS_OR_REFERENCE = {"anyOf": [{"type": "array", "items": {}, "minItems": 1}, _REFERENCE]}


def problem_responses() -> dict[int | str, Schema]:
    """The errors that any route can answer with."""
    content = {MEDIA_TYPE: {"schema": _shared("ProblemDocument")}}
    return {
        "4XX": {"description": "The request is refused.", "content": content},
        "5XX": {"description": "The service cannot answer now.", "content": content},
    }


def files(*media_types: str) -> dict[int | str, Schema]:
    """The answer of a route that sends a file. Generators take the first type that they know."""
    content = {own: {"schema": _FILE} for own in ("application/octet-stream", *media_types)}
    return {200: {"content": content}}


def complete_document(app: FastAPI, needs_key: bool) -> None:
    """Add the shared schemas and the security scheme, each time that the document is made."""
    derive = app.openapi

    def document() -> Schema:
        derived = derive()
        components = derived["components"]
        if "securitySchemes" not in components:
            components["schemas"] |= _shared_schemas()
            components["securitySchemes"] = {"key": {"type": "http", "scheme": "bearer"}}
            derived["security"] = [{"key": []}] + [{}] * (not needs_key)
        return derived

    app.openapi = document  # type: ignore[method-assign]


def _shared_schemas() -> Schema:
    """Generators name a class after each schema, so each stands once, under a name of its own."""
    modes: list[Any] = [(ProblemDocument, "validation"), (ReadOptions, "validation")]
    return dict(models_json_schema(modes, ref_template=_SHARED)[1]["$defs"])


def submission_body(method: Method) -> Schema:
    """The request body of one solver's submission route."""

    def inputs(schema: Schema) -> Schema:
        return {name: schema | {"description": i.description} for name, i in method.inputs.items()}

    params = method.parameters.model_json_schema()
    # The empty examples keep the interactive page from filling in a made-up value for each field.
    options = {
        "params": _inlined(params, params.pop("$defs", {})) | {"example": {}},
        "read": _object(dict.fromkeys(method.inputs, _shared("ReadOptions"))) | {"example": {}},
        "labels": {"type": "object", "additionalProperties": {"type": "string"}, "example": {}},
        "recipe": {
            "anyOf": [_shared("RecipeDocument"), {"type": "string", "pattern": "^job:"}],
            "description": "A job's recipe, or `job:ID`.",
            "example": "",
        },
    }
    header = {"data_header": _FILE | {"description": "The ENVI header, if `data` is a raw file."}}
    lists = _object(inputs(_LISTS_OR_REFERENCE), *method.required_inputs)
    return {
        "required": True,
        "content": {
            "multipart/form-data": {
                "schema": _object(inputs(_FILE) | header | options, *method.required_inputs),
                "encoding": {name: {"contentType": "application/json"} for name in options},
            },
            "application/json": {"schema": _object({"inputs": lists} | options, "inputs")},
        },
    }


def _object(properties: Schema, *required: str) -> Schema:
    schema = {"type": "object", "properties": properties, "additionalProperties": False}
    return schema | {"required": list(required)} if required else schema


def _shared(name: str) -> Schema:
    return {"$ref": _SHARED.format(model=name)}


def _inlined(schema: Any, definitions: Schema) -> Any:
    """Replace references to `$defs`, which would dangle inside the larger document.

    Titles go too. A generator would name classes after them, and refuse those that come twice.
    """
    if isinstance(schema, list):
        return [_inlined(item, definitions) for item in schema]
    if not isinstance(schema, dict):
        return schema
    target = definitions[schema["$ref"].rpartition("/")[2]] if "$ref" in schema else {}
    members = (target | schema).items()
    dropped = ("$ref", "discriminator", "title")
    return {key: _inlined(value, definitions) for key, value in members if key not in dropped}
