"""Reduces a JSON Schema to what it allows, whatever its wording and its use of references."""

LOWER_BOUNDS = ("minimum", "exclusiveMinimum", "minItems", "minLength")
UPPER_BOUNDS = ("maximum", "exclusiveMaximum", "maxItems", "maxLength")


def describe_schema(schema, root, *, is_response=False):
    """The default, and an entry for each type of value. References are looked up in `root`.

    A request may come to need fewer members, and a response may come to have more. The members
    that must be there are therefore listed as `required` in one and as `always` in the other.
    """

    def describe(part):
        described = {"default": part["default"]} if "default" in part else {}
        for choice in _alternatives(part, root):
            name, facts = _type_name(choice), facts_of(choice)
            if "enum" in facts and "enum" in described.get(name, {}):
                described[name]["enum"] += facts["enum"]
                continue
            while name in described:
                name += " (another)"
            described[name] = facts
        return described

    def facts_of(part):
        facts = {key: part[key] for key in (*LOWER_BOUNDS, *UPPER_BOUNDS, "pattern") if key in part}
        if "enum" in part or "const" in part:
            facts["enum"] = list(part.get("enum") or [part["const"]])
        for key in ("items", "additionalProperties"):
            if isinstance(part.get(key), dict):
                facts[key] = describe(part[key])
        if "prefixItems" in part:
            facts["prefixItems"] = {str(i): describe(p) for i, p in enumerate(part["prefixItems"])}
        if "properties" in part:
            facts["members"] = {name: describe(p) for name, p in part["properties"].items()}
            facts["always" if is_response else "required"] = sorted(part.get("required", []))
        return facts

    return describe(schema)


def _alternatives(schema, root):
    if "$ref" in schema:
        target = root
        for step in schema["$ref"].split("/")[1:]:
            target = target[step]
        return _alternatives(target | {k: v for k, v in schema.items() if k != "$ref"}, root)
    if choices := schema.get("anyOf") or schema.get("oneOf"):
        shared = {key: schema[key] for key in (*LOWER_BOUNDS, *UPPER_BOUNDS) if key in schema}
        return [found for choice in choices for found in _alternatives(shared | choice, root)]
    return [schema]


def _type_name(schema):
    """The objects of a union, such as the PSF models, are told apart by their member `type`."""
    tag = schema.get("properties", {}).get("type", {}).get("const")
    return f"object {tag}" if tag else schema.get("type", "any")
