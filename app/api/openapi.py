"""The parts of the OpenAPI document that FastAPI cannot derive.

Submissions are parsed by hand, so that one route takes both kinds of body. Their schemas come from
the same declarations that check them.
"""

from typing import Any

from app.documents.problems import MEDIA_TYPE, ProblemDocument
from app.inputs.reading import ReadOptions
from solvers.declaration import Method

Schema = dict[str, Any]

_REFERENCE = {"type": "string", "pattern": "^job:[^/]+/((in|out)puts/)?[^/]+$"}
_FILE = {"type": "string", "format": "binary"}
_LISTS_OR_REFERENCE = {"anyOf": [{"type": "array", "items": {}, "minItems": 1}, _REFERENCE]}


def problem_responses() -> dict[int | str, Schema]:
    """The errors that any route can answer with."""
    content = {MEDIA_TYPE: {"schema": ProblemDocument.model_json_schema()}}
    return {
        "4XX": {"description": "The request is refused.", "content": content},
        "5XX": {"description": "The service cannot answer now.", "content": content},
    }


def submission_body(method: Method) -> Schema:
    """The request body of one solver's submission route."""

    def inputs(schema: Schema) -> Schema:
        return {name: schema | {"description": i.description} for name, i in method.inputs.items()}

    read = _object(dict.fromkeys(method.inputs, ReadOptions.model_json_schema()))
    params = method.parameters.model_json_schema()
    # The empty examples keep the interactive page from filling in a made-up value for each field.
    options = {
        "params": _inlined(params, params.pop("$defs", {})) | {"example": {}},
        "read": read | {"example": {}},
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


def _inlined(schema: Any, definitions: Schema) -> Any:
    """Replace references to `$defs`, which would dangle inside the larger document."""
    if isinstance(schema, list):
        return [_inlined(item, definitions) for item in schema]
    if not isinstance(schema, dict):
        return schema
    target = definitions[schema["$ref"].rpartition("/")[2]] if "$ref" in schema else {}
    members = (target | schema).items()
    dangling = ("$ref", "discriminator")
    return {key: _inlined(value, definitions) for key, value in members if key not in dangling}
