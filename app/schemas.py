"""A parameter's JSON Schema in a few words, for help texts and reference pages."""

import json
from collections.abc import Mapping
from typing import Any

Schema = Mapping[str, Any]

_BOUNDS = {"minimum": ">=", "exclusiveMinimum": ">", "maximum": "<=", "exclusiveMaximum": "<"}


def describe_type(field: Schema, root: Schema) -> str:
    if "$ref" in field:
        target = root["$defs"][field["$ref"].rpartition("/")[2]]
        return (
            f"{target['properties']['type']['const']} object"
            if "properties" in target
            else describe_type(target, root)
        )
    if "oneOf" in field:
        return "object of type " + ", ".join(
            describe_type(m, root).removesuffix(" object") for m in field["oneOf"]
        )
    if "anyOf" in field:
        members = (
            describe_type(member, root) for member in field["anyOf"] if member.get("type") != "null"
        )
        return " or ".join(dict.fromkeys(members))
    if "enum" in field:
        return ", ".join(map(str, field["enum"]))
    limits = [f"{sign} {field[name]:g}" for name, sign in _BOUNDS.items() if name in field]
    kind = {"array": "list", "boolean": "true or false"}.get(
        field.get("type", ""), field.get("type", "value")
    )
    return " ".join([kind, " and ".join(limits)]).strip()


def describe_default(field: Schema) -> str:
    default = field.get("default")
    return "automatic or none" if default is None else json.dumps(default).strip('"')
