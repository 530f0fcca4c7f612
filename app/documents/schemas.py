"""A parameter's JSON Schema in a few words, for help texts and reference pages."""

import json
from collections.abc import Mapping
from typing import Any

Schema = Mapping[str, Any]

_WORDS = {"array": "list", "boolean": "true or false"}
_BOUNDS = {"minimum": ">=", "exclusiveMinimum": ">", "maximum": "<=", "exclusiveMaximum": "<"}


def describe_type(field: Schema, root: Schema) -> str:
    if "$ref" in field:
        return describe_type(root["$defs"][field["$ref"].rpartition("/")[2]], root)
    if "discriminator" in field:
        return f"object of type {', '.join(field['discriminator']['mapping'])}"
    if "anyOf" in field:
        members = [member for member in field["anyOf"] if member.get("type") != "null"]
        return " or ".join(dict.fromkeys(describe_type(member, root) for member in members))
    if "enum" in field:
        return ", ".join(map(str, field["enum"]))
    kind: str = field.get("type", "value")
    limits = [f"{sign} {field[name]:g}" for name, sign in _BOUNDS.items() if name in field]
    return f"{_WORDS.get(kind, kind)} {' and '.join(limits)}".strip()


def describe_default(field: Schema) -> str:
    """Empty if there is none."""
    return "" if field.get("default") is None else json.dumps(field["default"]).strip('"')
